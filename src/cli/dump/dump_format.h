/* The bytes of a dump: fawnd's own format, which doc/formats.md specifies, and the commands that
 * memcached-tool prints. This sees bytes, not files. */
#pragma once

#include "base/buffer.h"
#include "cli/dump/transfer.h"

/* Each of these starts zeroed. */
struct dump_encoder {
    uint64_t offset;
    uint64_t items;
};

void dump_encode_header(struct dump_encoder *encoder, struct buffer *output, uint32_t now);
void dump_encode_item(struct dump_encoder *encoder, struct buffer *output, const struct item *item);
void dump_encode_trailer(struct dump_encoder *encoder, struct buffer *output);

enum dump_stage {
    DUMP_AT_START,
    DUMP_IN_RECORDS,
    DUMP_IN_COMMANDS,
    DUMP_PAST_TRAILER,
};

struct dump_parser {
    uint32_t now; /* for the caller to set: a command's TTL may count from it */
    enum dump_stage stage;
    uint64_t offset; /* of the first byte that has not been accepted */
    uint64_t items;
};

enum dump_step {
    DUMP_ITEM,
    DUMP_SKIPPED, /* bytes that hold no item */
    DUMP_NEEDS_MORE,
    DUMP_END,
    DUMP_BAD, /* the error has the offset and the cause */
};

/* Removes what it accepts from `input`, into which the item points. With `is_last`, which says that
 * no more input will come, it never needs more. */
enum dump_step dump_parse(struct dump_parser *parser, struct slice *input, bool is_last,
                          struct item *item, struct error *error);

/* The part of it for memcached-tool's commands, whose error lacks the offset. */
enum dump_step dump_parse_command(struct slice *input, uint32_t now, struct item *item,
                                  struct error *error);
