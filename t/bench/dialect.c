#include "bench/dialect.h"

#include <endian.h>

enum {
    DIGITS_MAX = 20,
    BINARY_REQUEST = 0x80,
    BINARY_GET = 0x00,
    BINARY_SET = 0x01,
    BINARY_GETQ = 0x09,
    BINARY_NOOP = 0x0a,
    BINARY_NOT_FOUND = 1,
    BINARY_SET_EXTRAS_BYTES = 8,
};

/* Numbers are big-endian. */
struct binary_header {
    uint8_t magic;
    uint8_t opcode;
    uint16_t key_bytes;
    uint8_t extras_bytes;
    uint8_t data_type;
    uint16_t status;
    uint32_t body_bytes;
    uint32_t opaque;
    uint64_t cas;
};

static void append_key(struct buffer *output, struct slice before, const struct key *key)
{
    buffer_append(output, before);
    buffer_append(output, (struct slice){key->bytes, KEY_BYTES});
}

static char *append_room(struct buffer *output, size_t bytes)
{
    char *room = buffer_reserve(output, bytes);
    buffer_commit(output, bytes);
    return room;
}

/* The end of a text or meta set: the length, and room for the value. */
static char *append_block(struct buffer *output, size_t value_bytes)
{
    char digits[DIGITS_MAX];
    size_t first = sizeof digits;

    for (size_t rest = value_bytes; rest > 0; rest /= 10)
        digits[--first] = (char)('0' + rest % 10);
    buffer_append(output, (struct slice){digits + first, sizeof digits - first});
    buffer_append(output, SLICE("\r\n"));

    char *value = append_room(output, value_bytes + 2);
    value[value_bytes] = '\r';
    value[value_bytes + 1] = '\n';
    return value;
}

static void text_get(struct buffer *output, const struct key *keys, size_t count)
{
    buffer_append(output, SLICE("get"));
    for (size_t i = 0; i < count; i++)
        append_key(output, SLICE(" "), &keys[i]);
    buffer_append(output, SLICE("\r\n"));
}

static char *text_set(struct buffer *output, const struct key *key, size_t value_bytes)
{
    append_key(output, SLICE("set "), key);
    buffer_append(output, SLICE(" 0 0 "));
    return append_block(output, value_bytes);
}

static void meta_get(struct buffer *output, const struct key *keys, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        append_key(output, SLICE("mg "), &keys[i]);
        buffer_append(output, count == 1 ? SLICE(" v\r\n") : SLICE(" v q\r\n"));
    }
    if (count > 1)
        buffer_append(output, SLICE("mn\r\n"));
}

static char *meta_set(struct buffer *output, const struct key *key, size_t value_bytes)
{
    append_key(output, SLICE("ms "), key);
    buffer_append(output, SLICE(" "));
    return append_block(output, value_bytes);
}

/* Both "VALUE key flags length" and "VA length" end in the length. */
static size_t last_number(struct slice line)
{
    size_t number = 0, scale = 1;

    for (size_t i = line.length; i > 0 && line.bytes[i - 1] != ' '; i--, scale *= 10)
        number += scale * (size_t)(line.bytes[i - 1] - '0');
    return number;
}

static size_t parse_line(struct slice input, struct answer *answer)
{
    const char *newline = memchr(input.bytes, '\n', input.length);
    if (newline == NULL)
        return 0;
    size_t line_bytes = (size_t)(newline - input.bytes) + 1;
    struct slice line = {input.bytes, line_bytes - min_size(line_bytes, 2)};

    answer->kind = ANSWER_ERROR;
    if (input.bytes[0] == 'V') {
        answer->value = (struct slice){newline + 1, last_number(line)};
        size_t bytes = line_bytes + answer->value.length + 2;
        if (bytes > input.length)
            return 0;
        if (memcmp(input.bytes + bytes - 2, "\r\n", 2) == 0)
            answer->kind = ANSWER_HIT;
        return bytes;
    }
    if (slice_equal(line, SLICE("END")) || slice_equal(line, SLICE("EN")) ||
        slice_equal(line, SLICE("MN")))
        answer->kind = ANSWER_END;
    else if (slice_equal(line, SLICE("STORED")) || slice_equal(line, SLICE("HD")))
        answer->kind = ANSWER_STORED;
    return line_bytes;
}

static void append_header(struct buffer *output, uint8_t opcode, uint8_t extras_bytes,
                          uint16_t key_bytes, size_t value_bytes)
{
    struct binary_header header = {
        .magic = BINARY_REQUEST,
        .opcode = opcode,
        .key_bytes = htobe16(key_bytes),
        .extras_bytes = extras_bytes,
        .body_bytes = htobe32((uint32_t)(value_bytes + extras_bytes + key_bytes)),
    };
    buffer_append(output, (struct slice){(const char *)&header, sizeof header});
}

static void binary_get(struct buffer *output, const struct key *keys, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        append_header(output, count == 1 ? BINARY_GET : BINARY_GETQ, 0, KEY_BYTES, 0);
        append_key(output, SLICE(""), &keys[i]);
    }
    if (count > 1)
        append_header(output, BINARY_NOOP, 0, 0, 0);
}

static char *binary_set(struct buffer *output, const struct key *key, size_t value_bytes)
{
    static const char no_flags_or_deadline[BINARY_SET_EXTRAS_BYTES];

    append_header(output, BINARY_SET, BINARY_SET_EXTRAS_BYTES, KEY_BYTES, value_bytes);
    append_key(output, (struct slice){no_flags_or_deadline, BINARY_SET_EXTRAS_BYTES}, key);
    return append_room(output, value_bytes);
}

static size_t parse_binary(struct slice input, struct answer *answer)
{
    struct binary_header header;

    if (input.length < sizeof header)
        return 0;
    memcpy(&header, slice_take(&input, sizeof header).bytes, sizeof header);
    size_t body_bytes = be32toh(header.body_bytes);
    if (input.length < body_bytes)
        return 0;
    answer->value = slice_take(&input, body_bytes);
    slice_take(&answer->value, min_size(header.extras_bytes, body_bytes));

    uint16_t status = be16toh(header.status);
    if (header.opcode == BINARY_NOOP || (header.opcode == BINARY_GET && status == BINARY_NOT_FOUND))
        answer->kind = ANSWER_END;
    else if (status != 0)
        answer->kind = ANSWER_ERROR;
    else
        answer->kind = header.opcode == BINARY_SET ? ANSWER_STORED : ANSWER_HIT;
    return sizeof header + body_bytes;
}

const struct dialect *dialect_named(const char *name)
{
    static const struct dialect dialects[] = {
        {"text", false, text_get, text_set, parse_line},
        {"meta", true, meta_get, meta_set, parse_line},
        {"binary", true, binary_get, binary_set, parse_binary},
    };

    for (size_t i = 0; i < COUNT_OF(dialects); i++) {
        if (strcmp(dialects[i].name, name) == 0)
            return &dialects[i];
    }
    return NULL;
}
