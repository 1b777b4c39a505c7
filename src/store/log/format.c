#include "store/log/format.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/hash.h"

#define SEGMENT_MAGIC "FAWNDSEG"
#define VERSION_MAX ((uint64_t)INT64_MAX)

enum {
    AT_HEAD_CHECK = 0,
    AT_VALUE_CHECK = 4,
    AT_VERSION = 8,
    AT_TIME = 16,
    AT_BITS = 20,
    AT_KEY_LENGTH = 21,
    AT_VALUE_LENGTH = 22,

    BITS_KIND = 0x03,
    BITS_MARKS = 0x1c,
    BITS_MARKS_SHIFT = 2,
    BIT_FLAGS = 0x20,
    BIT_DEADLINE = 0x40,
    BIT_NUMBER = 0x80, /* a put's CAS or a watermark's floor, if it is not the version */

    KIND_SYNC_MARK = 3,
    SYNC_MARK_VALUE_BYTES = 12,
    LONG_VALUE = 0xffff, /* the real length is the first optional field */
    HEADER_CHECKED_BYTES = SEGMENT_HEADER_BYTES - 4,
};

static uint32_t checksum(uint64_t seed, const char *bytes, size_t length)
{
    return (uint32_t)hash_checksum(seed, (struct slice){bytes, length});
}

static uint64_t padded(uint64_t bytes)
{
    return (bytes + FRAME_ALIGNMENT - 1) & ~(uint64_t)(FRAME_ALIGNMENT - 1);
}

static size_t optional_bytes(unsigned bits, bool long_value)
{
    return (long_value ? 4U : 0U) + (bits & BIT_FLAGS ? 4U : 0U) + (bits & BIT_DEADLINE ? 4U : 0U) +
           (bits & BIT_NUMBER ? 8U : 0U);
}

/* The parts of a record that its kind keeps. */
static struct item kept_item(const struct record *record)
{
    if (record->kind == RECORD_PUT)
        return record->item;
    if (record->kind == RECORD_DELETE)
        return (struct item){.key = record->item.key, .cas = record->version};
    return (struct item){.value = record->item.value, .cas = record->floor};
}

static unsigned item_bits(const struct item *item, uint64_t version)
{
    return ((unsigned)item->marks << BITS_MARKS_SHIFT & BITS_MARKS) |
           (item->flags != 0 ? BIT_FLAGS : 0U) | (item->deadline != 0 ? BIT_DEADLINE : 0U) |
           (item->cas != version ? BIT_NUMBER : 0U);
}

uint32_t frame_bytes(const struct record *record)
{
    struct item item = kept_item(record);
    size_t optional =
        optional_bytes(item_bits(&item, record->version), item.value.length >= LONG_VALUE);

    return (uint32_t)padded(FRAME_FIXED_BYTES + optional + item.key.length + item.value.length);
}

static char *put_u32(char *at, uint32_t number)
{
    store_u32(at, number);
    return at + 4;
}

static char *put_u64(char *at, uint64_t number)
{
    store_u64(at, number);
    return at + 8;
}

static void encode(char *to, unsigned kind, uint64_t version, const struct item *item,
                   uint32_t written_at, uint64_t seed)
{
    unsigned bits = kind | item_bits(item, version);
    char *at = to + FRAME_FIXED_BYTES;

    store_u32(to + AT_VALUE_CHECK, checksum(0, item->value.bytes, item->value.length));
    store_u64(to + AT_VERSION, version);
    store_u32(to + AT_TIME, written_at);
    store_u8(to + AT_BITS, (uint8_t)bits);
    store_u8(to + AT_KEY_LENGTH, (uint8_t)item->key.length);
    store_u16(to + AT_VALUE_LENGTH, (uint16_t)min_size(item->value.length, LONG_VALUE));
    if (item->value.length >= LONG_VALUE)
        at = put_u32(at, (uint32_t)item->value.length);
    if (bits & BIT_FLAGS)
        at = put_u32(at, item->flags);
    if (bits & BIT_DEADLINE)
        at = put_u32(at, item->deadline);
    if (bits & BIT_NUMBER)
        at = put_u64(at, item->cas);
    at = slice_write(at, item->key);

    size_t checked = (size_t)(at - to) - AT_VALUE_CHECK;
    at = slice_write(at, item->value);
    while ((at - to) % FRAME_ALIGNMENT != 0)
        *at++ = 0;
    store_u32(to + AT_HEAD_CHECK, checksum(seed, to + AT_VALUE_CHECK, checked));
}

void frame_encode(char *to, const struct record *record, uint32_t written_at, uint64_t seed)
{
    struct item item = kept_item(record);

    assert(item.key.length <= KEY_MAX_BYTES);
    assert(record->version > 0 && record->version <= VERSION_MAX);
    encode(to, record->kind, record->version, &item, written_at, seed);
}

void frame_move(char *to, const struct frame *frame, uint64_t old_seed, uint64_t new_seed)
{
    /* A checksum takes its seed by exclusive or, so the head need not be hashed again. */
    uint32_t check = load_u32(frame->start + AT_HEAD_CHECK) ^ (uint32_t)(old_seed ^ new_seed);

    memcpy(to, frame->start, frame->bytes);
    store_u32(to + AT_HEAD_CHECK, check);
}

/* Reads the optional fields, and returns where the key starts. */
static const char *decode_optional(const char *at, unsigned bits, struct item *item)
{
    if (item->value.length == LONG_VALUE) {
        item->value.length = load_u32(at);
        at += 4;
    }
    if (bits & BIT_FLAGS) {
        item->flags = load_u32(at);
        at += 4;
    }
    if (bits & BIT_DEADLINE) {
        item->deadline = load_u32(at);
        at += 4;
    }
    if (bits & BIT_NUMBER) {
        item->cas = load_u64(at);
        at += 8;
    }
    return at;
}

bool frame_decode(struct slice bytes, uint64_t seed, struct frame *frame)
{
    if (bytes.length < FRAME_FIXED_BYTES)
        return false;

    const char *start = bytes.bytes;
    uint64_t version = load_u64(start + AT_VERSION);
    unsigned bits = load_u8(start + AT_BITS);
    size_t key_length = load_u8(start + AT_KEY_LENGTH);
    size_t short_length = load_u16(start + AT_VALUE_LENGTH);
    size_t head = FRAME_FIXED_BYTES + optional_bytes(bits, short_length == LONG_VALUE) + key_length;
    if (version == 0 || version > VERSION_MAX || key_length > KEY_MAX_BYTES || head > bytes.length)
        return false;
    if (load_u32(start) != checksum(seed, start + AT_VALUE_CHECK, head - AT_VALUE_CHECK))
        return false;

    struct item *item = &frame->record.item;
    item->value = (struct slice){start + head, short_length};
    item->cas = version;
    item->flags = 0;
    item->deadline = 0;
    item->marks = (uint8_t)((bits & BITS_MARKS) >> BITS_MARKS_SHIFT);
    item->key = (struct slice){decode_optional(start + FRAME_FIXED_BYTES, bits, item), key_length};

    uint64_t whole = padded((uint64_t)head + item->value.length);
    frame->is_sync_mark = (bits & BITS_KIND) == KIND_SYNC_MARK;
    frame->record.kind = frame->is_sync_mark ? RECORD_WATERMARK : bits & BITS_KIND;
    frame->record.version = version;
    frame->record.floor = frame->record.kind == RECORD_WATERMARK ? item->cas : 0;
    frame->start = start;
    frame->bytes = (uint32_t)whole;
    frame->written_at = load_u32(start + AT_TIME);
    return whole <= bytes.length;
}

uint32_t frame_value_checksum(const struct frame *frame)
{
    return load_u32(frame->start + AT_VALUE_CHECK);
}

bool frame_value_is_intact(const struct frame *frame)
{
    struct slice value = frame->record.item.value;
    return frame_value_checksum(frame) == checksum(0, value.bytes, value.length);
}

void sync_mark_encode(char *to, const struct sync_mark *mark, uint64_t seed)
{
    char value[SYNC_MARK_VALUE_BYTES];
    struct item item = {.value = {value, sizeof value}, .cas = mark->version};

    put_u32(put_u64(value, mark->segment_id), mark->offset);
    encode(to, KIND_SYNC_MARK, mark->version, &item, 0, seed);
}

bool sync_mark_decode(const struct frame *frame, struct sync_mark *mark)
{
    struct slice value = frame->record.item.value;

    if (!frame->is_sync_mark || value.length != SYNC_MARK_VALUE_BYTES ||
        !frame_value_is_intact(frame))
        return false;
    *mark =
        (struct sync_mark){load_u64(value.bytes), load_u32(value.bytes + 8), frame->record.version};
    return true;
}

void segment_header_encode(char *to, const struct segment_header *header)
{
    memset(to, 0, SEGMENT_HEADER_BYTES);
    char *at = slice_write(to, SLICE(SEGMENT_MAGIC));
    store_u16(at, FORMAT_VERSION);
    store_u16(at + 2, (uint16_t)header->kind);
    at = put_u32(at + 4, header->previous_bytes);
    at = put_u64(at, header->id);
    at = put_u64(at, header->salt);
    at = put_u64(at, header->first);
    at = put_u64(at, header->store_id);
    put_u64(at, header->previous_id);
    store_u32(to + HEADER_CHECKED_BYTES, checksum(0, to, HEADER_CHECKED_BYTES));
}

enum header_result segment_header_decode(const char *bytes, struct segment_header *header)
{
    struct decoder decoder = {.rest = {bytes, SEGMENT_HEADER_BYTES}};

    if (!slice_equal(decode_bytes(&decoder, strlen(SEGMENT_MAGIC)), SLICE(SEGMENT_MAGIC)) ||
        load_u32(bytes + HEADER_CHECKED_BYTES) != checksum(0, bytes, HEADER_CHECKED_BYTES))
        return HEADER_INVALID;

    uint16_t format = decode_u16(&decoder);
    uint16_t kind = decode_u16(&decoder);
    if (format > FORMAT_VERSION || (kind != SEGMENT_LOG && kind != SEGMENT_COMPACTED))
        return HEADER_TOO_NEW;
    header->kind = kind;
    header->previous_bytes = decode_u32(&decoder);
    header->id = decode_u64(&decoder);
    header->salt = decode_u64(&decoder);
    header->first = decode_u64(&decoder);
    header->store_id = decode_u64(&decoder);
    header->previous_id = decode_u64(&decoder);
    return HEADER_VALID;
}

struct file_name file_name_of(enum file_kind kind, uint64_t id)
{
    struct file_name name;

    (void)snprintf(name.text, sizeof name.text, "%012" PRIx64 ".%s", id,
                   kind == FILE_SEGMENT ? "segment" : "index");
    return name;
}

bool file_name_parse(const char *text, enum file_kind *kind, uint64_t *id)
{
    *id = strtoull(text, NULL, 16);
    *kind =
        strcmp(text, file_name_of(FILE_SEGMENT, *id).text) == 0 ? FILE_SEGMENT : FILE_CHECKPOINT;
    return *id <= VERSION_MAX && strcmp(text, file_name_of(*kind, *id).text) == 0;
}
