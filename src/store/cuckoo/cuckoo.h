/* A store's index: a directory, by hash prefix, of small cuckoo tables.
 *
 * A table that fills up is rebuilt about a sixth larger, and as two once it is large. That takes a
 * fraction of a millisecond and nothing but the table. Steps vary, so that tables do not all grow
 * at once and the index as a whole is always about 90% full. */
#ifndef FAWND_STORE_CUCKOO_CUCKOO_H
#define FAWND_STORE_CUCKOO_CUCKOO_H

#include "base/reclaim.h"
#include "base/span.h"
#include "store/cuckoo/table.h"

/* What the indexes of a volume share. */
struct index_home {
    struct pool pool;
    struct reclaim *reclaim;
    uint8_t tag_bits;
    uint64_t keys;
    uint64_t rebuilds;
};

struct directory {
    struct span span;
    uint8_t bits;
    _Atomic(struct table *) tables[];
};

struct index {
    _Atomic(struct directory *) directory;
    struct index_home *home;
};

/* Starts with no table: either index_reset() or index_adopt() follows. */
void index_init(struct index *index, struct index_home *home, struct span span);

/* Its memory goes once no reader can see it. */
void index_retire(struct index *index);

/* Empties it. It will know `precision` bits of each hash, and at least as many as cost nothing. */
void index_reset(struct index *index, unsigned precision);

/* Leaves it with no table, as index_init() does. */
void index_clear(struct index *index);

/* Takes a table that lies within the span, and overlaps no other. */
void index_adopt(struct index *index, struct table *table);

/* Adds an entry, whatever is there already. Slots found earlier are then no longer valid. */
void index_insert(struct index *index, uint64_t hash, uint64_t payload);
void index_remove(struct index *index, uint64_t hash, slot_t *slot);
void index_replace(const struct index *index, slot_t *slot, uint64_t payload);

/* table_map() for every table, all at once. */
void index_map(struct index *index, uint64_t (*map)(void *context, uint64_t payload),
               void *context);

/* Rebuilds the table for `hash` smaller, if it is mostly empty. */
void index_shrink(struct index *index, uint64_t hash);

/* Moves the upper half of the span to `upper`, which is not yet initialised. */
void index_split(struct index *index, struct index *upper);

/* Moves all of `upper` into `lower`. It must still be retired. */
void index_merge(struct index *lower, struct index *upper);

/* Both visit every table. */
uint64_t index_count(const struct index *index);
uint64_t index_bytes(const struct index *index);

/* For any thread. NULL if `hash` is outside the span, or has no table yet. */
static inline struct table *index_table(const struct index *index, uint64_t hash)
{
    const struct directory *directory =
        atomic_load_explicit(&index->directory, memory_order_acquire);

    if (!span_has(directory->span, hash))
        return NULL;
    uint64_t position = hash << directory->span.depth >> 1 >> (63 - directory->bits);
    return atomic_load_explicit(&directory->tables[position], memory_order_acquire);
}

#endif
