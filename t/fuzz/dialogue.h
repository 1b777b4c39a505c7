/* A client's conversation with the real parser, item rules and formatter, over a few items in
 * memory and with no socket. For the unit tests and the fuzz targets.
 *
 * The key "down" always times out. The only valid login is "user" with "secret", or SASL data
 * "secret". Administrative commands without a fixed answer echo their arguments in brackets. */
#ifndef FAWND_T_FUZZ_DIALOGUE_H
#define FAWND_T_FUZZ_DIALOGUE_H

#include "proto/counts.h"
#include "proto/proto.h"

enum {
    DIALOGUE_NOW = 1700000000,
    DIALOGUE_VALUE_MAX_BYTES = 300,
    DIALOGUE_ITEMS_MAX = 64, /* beyond which an older one is evicted */
};

struct dialogue {
    struct parser parser;
    struct formatter formatter;
    struct request_counts counts;
    struct buffer input; /* received and not yet consumed */
    struct buffer output;
    struct buffer scratch;
    uint64_t last_version; /* the first record gets 1 */
    struct dialogue_slot {
        struct item item;
        char *memory; /* NULL in a free slot */
    } slots[DIALOGUE_ITEMS_MAX];
};

void dialogue_open(struct dialogue *dialogue, const struct parser_settings *settings);
void dialogue_close(struct dialogue *dialogue);

/* Delivers the bytes in pieces, and adds the answers to `output`. Asserts the parser's contract. */
void dialogue_send(struct dialogue *dialogue, struct slice bytes, size_t piece_bytes);

/* Asserts that the answers do not depend on how the input is cut up. The first byte of `data`
 * picks the settings and the size of the pieces. */
void dialogue_fuzz(enum protocol protocol, struct slice data);

#endif
