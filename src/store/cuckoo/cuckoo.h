/* The hash table behind a store's index: a directory, by hash prefix, of small cuckoo tables. It
 * maps hashes to payloads of a few dozen bits, and knows nothing of keys or of the log.
 *
 * A table that fills up is rebuilt about a sixth larger, and as two once it is large. That takes a
 * fraction of a millisecond and nothing but the table. Steps vary, so that tables do not all grow
 * at once and the index as a whole is always about 90% full. */
#pragma once

#include "base/reclaim.h"
#include "base/span.h"
#include "store/cuckoo/table.h"

/* What the indexes of a volume share. */
struct cuckoo_shared {
    struct pool pool;
    struct reclaim *reclaim;
    uint8_t tag_bits;
    uint64_t keys;
    bool has_grown; /* set when a full table is rebuilt; its reader clears it */
};

struct directory {
    struct span span;
    uint8_t bits;
    _Atomic(struct table *) tables[];
};

struct cuckoo {
    _Atomic(struct directory *) directory;
    struct cuckoo_shared *shared;
};

/* Starts with no table: either cuckoo_reset() or cuckoo_adopt() follows. */
void cuckoo_init(struct cuckoo *index, struct cuckoo_shared *shared, struct span span);

/* Frees the index, once no reader can see it. */
void cuckoo_retire(struct cuckoo *index);

/* Empties it. It will know `precision` bits of each hash, and at least as many as cost nothing. */
void cuckoo_reset(struct cuckoo *index, unsigned precision);

/* Leaves it with no table, as cuckoo_init() does. */
void cuckoo_clear(struct cuckoo *index);

/* Takes a table that lies within the span, and overlaps no other. */
void cuckoo_adopt(struct cuckoo *index, struct table *table);

/* Adds an entry, whatever is there already. Slots found earlier are then no longer valid. */
void cuckoo_insert(struct cuckoo *index, uint64_t hash, uint64_t payload);
void cuckoo_remove(struct cuckoo *index, uint64_t hash, slot_t *slot);
void cuckoo_replace(const struct cuckoo *index, slot_t *slot, uint64_t payload);

/* table_remove_all() for every table, all at once. */
void cuckoo_remove_all(struct cuckoo *index, uint64_t mask, uint64_t bits);

/* Rebuilds the table for `hash` smaller, if it is mostly empty. */
void cuckoo_shrink(struct cuckoo *index, uint64_t hash);

/* Moves the upper half of the span to `upper`, which is not yet initialised. */
void cuckoo_split(struct cuckoo *index, struct cuckoo *upper);

/* Moves all the tables of `upper` into `lower`. The caller still has to retire `upper`. */
void cuckoo_merge(struct cuckoo *lower, struct cuckoo *upper);

/* The number of entries, and the memory of the tables. Both visit every table. */
uint64_t cuckoo_count(const struct cuckoo *index);
uint64_t cuckoo_bytes(const struct cuckoo *index);

/* For any thread. NULL if `hash` is outside the span, or has no table yet. */
static inline struct table *cuckoo_table(const struct cuckoo *index, uint64_t hash)
{
    const struct directory *directory =
        atomic_load_explicit(&index->directory, memory_order_acquire);

    if (!span_has(directory->span, hash))
        return NULL;
    uint64_t position = hash << directory->span.depth >> 1 >> (63 - directory->bits);
    return atomic_load_explicit(&directory->tables[position], memory_order_acquire);
}
