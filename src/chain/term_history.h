/* A log's term history, which tells how much two logs have in common.
 *
 * Each reconfiguration of a chain starts a term. Two logs that have a term in common are the same
 * up to where that term ends in the one that left it first:
 *
 *     chain:           | term 10: 10 11 12 | term 20: 20 21 |
 *     returning node:  | term 10: 10 11 12 13 14 |              they share up to 12
 */
#pragma once

#include "base/codec.h"

/* A node that has been away for more terms than this copies the range afresh. */
enum { TERM_HISTORY_MAX = 24 };

struct term {
    uint64_t first;    /* the version of its first record, which names the term */
    uint64_t previous; /* where the log ended before it */
};

struct term_history {
    uint64_t generation; /* of the range, when the history began */
    struct term terms[TERM_HISTORY_MAX];
    size_t count;
};

/* The value of a watermark record. A store keeps its newest watermark through every compaction,
 * restart and copy, so this is where a chain keeps what it must never lose. */
struct watermark_value {
    uint32_t flush_at; /* the Unix time of a delayed flush, or 0; the chain only carries it */
    struct term_history history;
};

void watermark_value_encode(struct buffer *out, const struct watermark_value *value);

/* Empty or malformed bytes give a zeroed value. */
struct watermark_value watermark_value_decode(struct slice bytes);

/* A new generation shares nothing with the terms before it. */
void term_history_add(struct term_history *history, uint64_t generation, struct term term);

/* The last version that two logs, which end at `a_last` and `b_last`, have in common; or 0. */
uint64_t term_history_shared(const struct term_history *a, uint64_t a_last,
                             const struct term_history *b, uint64_t b_last);
