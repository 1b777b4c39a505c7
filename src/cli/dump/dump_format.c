#include "cli/dump/dump_format.h"

#include <inttypes.h>

#include "base/codec.h"
#include "base/hash.h"

#define MAGIC SLICE("FAWNDUMP")

enum {
    FORMAT = 1,
    HEADER_BYTES = 20, /* in every format, so that a newer one can be told from damage */
    HEAD_BYTES = 24,
    CHECKSUM_BYTES = 4,
    MARK_STALE = 1,
};

enum kind {
    KIND_ITEM = 1,
    KIND_TRAILER = 2,
};

struct head {
    uint8_t kind;
    uint8_t marks;
    uint16_t key_bytes;
    uint32_t value_bytes;
    uint32_t flags;
    uint32_t deadline;
    uint32_t body_checksum;
};

/* The seed is the offset, so a record that is lost, repeated or moved is noticed. */
static uint32_t checksum(uint64_t offset, const char *bytes, size_t length)
{
    return (uint32_t)hash_checksum(offset, (struct slice){bytes, length});
}

static bool ends_in_its_checksum(uint64_t offset, struct slice bytes)
{
    size_t length = bytes.length - CHECKSUM_BYTES;

    return checksum(offset, bytes.bytes, length) == load_u32(bytes.bytes + length);
}

void dump_encode_header(struct dump_encoder *encoder, struct buffer *output, uint32_t now)
{
    const char *header = buffer_reserve(output, HEADER_BYTES);

    buffer_append(output, MAGIC);
    encode_u32(output, FORMAT);
    encode_u32(output, now);
    encode_u32(output, checksum(0, header, HEADER_BYTES - CHECKSUM_BYTES));
    encoder->offset = HEADER_BYTES;
}

static void encode_record(struct dump_encoder *encoder, struct buffer *output, enum kind kind,
                          const struct item *item)
{
    size_t body_bytes = item->key.length + item->value.length;
    char *head = buffer_reserve(output, HEAD_BYTES + body_bytes);
    char *checksums = head + HEAD_BYTES - 2 * CHECKSUM_BYTES;

    encode_u8(output, (uint8_t)kind);
    encode_u8(output, item->marks & ITEM_STALE ? MARK_STALE : 0);
    encode_u16(output, (uint16_t)item->key.length);
    encode_u32(output, (uint32_t)item->value.length);
    encode_u32(output, item->flags);
    encode_u32(output, item->deadline);
    buffer_commit(output, 2 * (size_t)CHECKSUM_BYTES);
    buffer_append(output, item->key);
    buffer_append(output, item->value);
    store_u32(checksums, checksum(0, head + HEAD_BYTES, body_bytes));
    store_u32(checksums + CHECKSUM_BYTES,
              checksum(encoder->offset, head, HEAD_BYTES - CHECKSUM_BYTES));
    encoder->offset += HEAD_BYTES + body_bytes;
}

void dump_encode_item(struct dump_encoder *encoder, struct buffer *output, const struct item *item)
{
    encode_record(encoder, output, KIND_ITEM, item);
    encoder->items++;
}

void dump_encode_trailer(struct dump_encoder *encoder, struct buffer *output)
{
    char count[sizeof encoder->items];

    store_u64(count, encoder->items);
    encode_record(encoder, output, KIND_TRAILER, &(struct item){.value = {count, sizeof count}});
}

static enum dump_step refuse(struct error *error, const char *cause)
{
    error_set(error, "%s", cause);
    return DUMP_BAD;
}

static enum dump_step parse_header(struct dump_parser *parser, struct slice *input,
                                   struct error *error)
{
    if (input->length < HEADER_BYTES)
        return DUMP_NEEDS_MORE;

    struct slice header = slice_take(input, HEADER_BYTES);
    uint32_t format = load_u32(header.bytes + MAGIC.length);
    if (!ends_in_its_checksum(0, header) || format == 0)
        return refuse(error, "the dump is damaged: its header fails its checksum");
    if (format > FORMAT) {
        error_set(error,
                  "the dump is in format %" PRIu32 ", and this fawnd reads up to format %d: "
                  "load it with a newer fawnd",
                  format, FORMAT);
        return DUMP_BAD;
    }
    parser->stage = DUMP_IN_RECORDS;
    return DUMP_SKIPPED;
}

static bool starts_with(struct slice input, struct slice prefix)
{
    return slice_take_prefix(&input, prefix);
}

static enum dump_step parse_start(struct dump_parser *parser, struct slice *input,
                                  struct error *error)
{
    if (input->length < MAGIC.length)
        return DUMP_NEEDS_MORE;
    if (starts_with(*input, MAGIC))
        return parse_header(parser, input, error);
    if (starts_with(*input, SLICE("add ")) || starts_with(*input, SLICE("set ")) ||
        starts_with(*input, SLICE("Dumping "))) {
        parser->stage = DUMP_IN_COMMANDS;
        return DUMP_SKIPPED;
    }
    if (starts_with(*input, SLICE("\x1f\x8b")) || starts_with(*input, SLICE("BZh")) ||
        starts_with(*input, SLICE("\x28\xb5\x2f\xfd")) || starts_with(*input, SLICE("\3757zXZ")))
        return refuse(error, "it is compressed: unpack it into a pipe, as in "
                             "`zcat FILE | fawnd load SERVER`");
    if (starts_with(*input, SLICE("\xff\xfe")) || starts_with(*input, SLICE("\xfe\xff")) ||
        starts_with(*input, SLICE("\xef\xbb\xbf")))
        return refuse(error, "it starts with a byte-order mark, so an editor or a shell has saved "
                             "it as text, which changes values: make the dump again");
    return refuse(error, "it is not the output of `fawnd dump` or of `memcached-tool dump`");
}

static struct head decode_head(struct slice bytes)
{
    struct decoder in = {.rest = bytes};
    struct head head;

    head.kind = decode_u8(&in);
    head.marks = decode_u8(&in);
    head.key_bytes = decode_u16(&in);
    head.value_bytes = decode_u32(&in);
    head.flags = decode_u32(&in);
    head.deadline = decode_u32(&in);
    head.body_checksum = decode_u32(&in);
    return head;
}

static bool makes_sense(const struct head *head)
{
    if (head->kind == KIND_TRAILER)
        return head->key_bytes == 0 && head->value_bytes == sizeof(uint64_t);
    return head->kind == KIND_ITEM && head->marks <= MARK_STALE && head->key_bytes > 0 &&
           head->key_bytes <= KEY_MAX_BYTES && head->value_bytes <= TRANSFER_VALUE_MAX_BYTES;
}

static enum dump_step parse_record(struct dump_parser *parser, struct slice *input,
                                   struct item *item, struct error *error)
{
    if (input->length < HEAD_BYTES)
        return DUMP_NEEDS_MORE;

    struct slice head_bytes = slice_take(input, HEAD_BYTES);
    struct head head = decode_head(head_bytes);
    if (!ends_in_its_checksum(parser->offset, head_bytes) || !makes_sense(&head))
        return refuse(error, "the dump is damaged: a record's head fails its checksum");

    size_t body_bytes = (size_t)head.key_bytes + head.value_bytes;
    if (input->length < body_bytes)
        return DUMP_NEEDS_MORE;
    if (checksum(0, input->bytes, body_bytes) != head.body_checksum)
        return refuse(error, "the dump is damaged: a key or a value fails its checksum");

    *item = (struct item){.flags = head.flags,
                          .deadline = head.deadline,
                          .marks = head.marks == MARK_STALE ? ITEM_STALE : 0};
    item->key = slice_take(input, head.key_bytes);
    item->value = slice_take(input, head.value_bytes);
    if (head.kind == KIND_ITEM)
        return DUMP_ITEM;
    if (load_u64(item->value.bytes) != parser->items)
        return refuse(error, "the dump is damaged: its trailer counts another number of items");
    parser->stage = DUMP_PAST_TRAILER;
    return DUMP_SKIPPED;
}

static enum dump_step parse_stage(struct dump_parser *parser, struct slice *input,
                                  struct item *item, struct error *error)
{
    if (input->length == 0)
        return DUMP_NEEDS_MORE;
    if (parser->stage == DUMP_AT_START)
        return parse_start(parser, input, error);
    if (parser->stage == DUMP_IN_RECORDS)
        return parse_record(parser, input, item, error);
    if (parser->stage == DUMP_IN_COMMANDS)
        return dump_parse_command(input, parser->now, item, error);
    return refuse(error, "more follows the end of the dump: load one dump at a time");
}

static enum dump_step judge_end(const struct dump_parser *parser, struct slice rest,
                                struct error *error)
{
    if (rest.length > 0)
        return refuse(error, "the dump is cut short, in the middle of a record");
    if (parser->stage == DUMP_AT_START)
        return refuse(error, "it is empty: whatever wrote it has failed, or had no items");
    if (parser->stage == DUMP_IN_RECORDS)
        return refuse(error, "the dump is cut short: its trailer is missing");
    return DUMP_END;
}

enum dump_step dump_parse(struct dump_parser *parser, struct slice *input, bool is_last,
                          struct item *item, struct error *error)
{
    struct slice rest = *input;
    enum dump_step step = parse_stage(parser, &rest, item, error);

    if (step == DUMP_NEEDS_MORE && is_last)
        step = judge_end(parser, *input, error);
    if (step == DUMP_BAD)
        error_wrap(error, "offset %" PRIu64, parser->offset);
    if (step == DUMP_ITEM || step == DUMP_SKIPPED) {
        parser->offset += input->length - rest.length;
        parser->items += step == DUMP_ITEM;
        *input = rest;
    }
    return step;
}
