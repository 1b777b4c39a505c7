/* What a chain writes into each watermark record, and so finds again after any restart or copy: a
 * delayed flush that is pending, and the log's lineage.
 *
 * Each time a chain forms it starts a term. Two logs that have a term in common are the same up to
 * where that term ends in the one that left it first:
 *
 *     chain:           | term 10: 10 11 12 | term 20: 20 21 |
 *     returning node:  | term 10: 10 11 12 13 14 |              they share up to 12
 */
#ifndef FAWND_CHAIN_TERM_HISTORY_H
#define FAWND_CHAIN_TERM_HISTORY_H

#include "base/codec.h"
#include "store/record.h"

/* A node that has been away for more terms than this copies the range afresh. */
enum { NOTE_TERMS_MAX = 24 };

struct term {
    uint64_t first;    /* version, which names the term */
    uint64_t previous; /* where the log ended before it */
};

struct note {
    uint32_t flush_at;   /* Unix time, or 0 */
    uint64_t generation; /* of the range, when the lineage began */
    struct term terms[NOTE_TERMS_MAX];
    size_t term_count;
};

void note_encode(struct buffer *out, const struct note *note);

/* Empty or malformed bytes give an empty note. */
struct note note_decode(struct slice bytes);

/* A new generation shares nothing with the terms before it. */
void note_add_term(struct note *note, uint64_t generation, struct term term);

/* The last version that two logs have in common, or 0. */
uint64_t note_shared_version(const struct note *a, uint64_t a_last, const struct note *b,
                             uint64_t b_last);

#endif
