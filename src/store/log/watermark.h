/* A store's watermarks, from the newest settled one on. They are kept in memory and in the
 * manifest, so one in the log is needed only until it has been synced. */
#ifndef FAWND_STORE_LOG_WATERMARK_H
#define FAWND_STORE_LOG_WATERMARK_H

#include "base/list.h"
#include "store/store.h"

struct watermark {
    struct list entry;
    struct record record;
    char note[];
};

/* Adds a copy of a watermark above all the others, and changes nothing else. */
void watermark_remember(struct store *store, const struct record *record);

/* Remembers it and raises the floor. */
void watermark_apply(struct store *store, const struct record *record);

/* Once a watermark has settled, forgets those before it and writes its floor into the extents. */
void watermarks_finalize(struct store *store);

/* Forgets those above `version`. The floor is left for the caller to set. */
void watermarks_truncate(struct store *store, uint64_t version);

/* The oldest above `version`, or NULL. */
const struct record *watermark_after(const struct store *store, uint64_t version);

/* Whether the floor is one that cannot be taken back. */
bool watermarks_floor_is_final(const struct store *store);

void store_set_floor(struct store *store, uint64_t floor);

#endif
