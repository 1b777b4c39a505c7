/* A client's conversation with the real parser, item rules and formatter, over a few items in
 * memory and with no socket. For the unit tests and the fuzz targets.
 *
 * The key "down" always times out. The only valid login is "user" with "secret", or SASL data
 * "secret". Administrative commands without a fixed answer echo their arguments in brackets. */
#pragma once

#include "proto/counts.h"
#include "proto/proto.h"

enum {
    CONVERSATION_NOW = 1700000000,
    CONVERSATION_VALUE_MAX_BYTES = 300,
    CONVERSATION_ITEMS_MAX = 64, /* beyond which an older one is evicted */
};

struct conversation {
    struct parser parser;
    struct formatter formatter;
    _Atomic uint64_t counts[REQUEST_COUNT_KINDS];
    struct buffer input; /* received and not yet consumed */
    struct buffer output;
    struct buffer scratch;
    uint64_t last_version; /* the first record gets 1 */
    struct conversation_slot {
        struct item item;
        char *memory; /* NULL in a free slot */
    } slots[CONVERSATION_ITEMS_MAX];
};

void conversation_open(struct conversation *conversation, const struct parser_settings *settings);
void conversation_close(struct conversation *conversation);

/* Delivers the bytes in pieces, and adds the answers to `output`. Asserts the parser's contract. */
void conversation_send(struct conversation *conversation, struct slice bytes, size_t piece_bytes);

/* Asserts that the answers do not depend on how the input is cut up. The first byte of `data`
 * picks the settings and the size of the pieces. */
void conversation_fuzz(enum protocol protocol, struct slice data);
