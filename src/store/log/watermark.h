/* A watermark is a record that raises its store's floor, and so flushes or evicts all below it.
 *
 * A store keeps its watermarks, from the newest final one on, in memory and in the manifest. So
 * compaction need not copy them. */
#pragma once

#include "store/log/state.h"

struct watermark {
    struct list entry;
    struct record record;
    char value[];
};

/* Adds a copy of a watermark that is newer than all the others. Leaves the floor as it is. */
void watermark_remember(struct store *store, const struct record *record);

/* Writes the floor of the newest final watermark into the extents, and forgets older ones. */
void watermarks_finalize(struct store *store);

/* Forgets the watermarks above `version`. Leaves the floor as it is. */
void watermarks_truncate(struct store *store, uint64_t version);

/* The oldest watermark above `version`, or NULL. */
const struct record *watermark_after(const struct store *store, uint64_t version);

/* Whether watermarks_finalize() has caught up with the floor, which then cannot be taken back. */
static inline bool watermarks_floor_is_final(const struct store *store)
{
    return store_floor(store) <= store->watermarks.final_floor;
}

/* Publishes the floor to the readers. */
void store_set_floor(struct store *store, uint64_t floor);
