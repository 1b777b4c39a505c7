/* An extent says which of a segment's records count, and for which store: those in a span of hashes
 * and a range of versions. It also keeps the accounts from which GC is planned.
 *
 * Segments belong to the volume, so a split, merge, drop, truncation or flush only edits extents,
 * and leaves the bytes to compaction. For any one hash, the extents of different segments cover
 * versions that do not overlap.
 *
 * A put is live while the index points to it. A later put or delete of its key supersedes it. */
#pragma once

#include "base/span.h"
#include "store/log/format.h"

struct segment;
struct store;

enum { EXPIRY_CLASSES = 5 };

/* The deadlines of records whose lifetimes are of one order of magnitude. */
struct expiry {
    uint32_t earliest;
    uint32_t latest;
    uint32_t bytes;
};

/* The totals of the live records, which a sweep can count afresh. */
struct live_totals {
    uint32_t bytes;
    struct expiry expiry[EXPIRY_CLASSES];
};

/* The accounts that a checkpoint saves. */
struct accounts {
    struct live_totals live;
    bool estimated; /* `live.bytes` is a guess, until a sweep has recounted it */

    uint32_t delete_bytes; /* of deletes, and of the deletes that expired items will become */
    uint64_t last_delete;  /* the version of the newest of those */

    /* Bounds on the versions of the records that have superseded puts in this extent. */
    uint64_t first_superseder;
    uint64_t last_superseder;
};

/* A superseded put. It must be kept until its superseder, of `version`, is final. */
struct superseded {
    uint64_t version;
    uint32_t offset;
    uint32_t bytes;
};

struct extent {
    struct store *store;
    struct span span; /* within the store's */
    uint64_t from;    /* the versions that count, inclusive */
    uint64_t to;

    struct accounts accounts;
    struct buffer superseded;  /* struct superseded, oldest first */
    uint32_t superseded_bytes; /* the sum of their sizes */
    uint64_t untracked;        /* puts superseded up to this version may be missing from the list */

    /* For gc/sweep.c. */
    uint64_t swept; /* the index points to nothing here below this version */
    enum {
        SWEEP_NONE,
        SWEEP_FLOOR, /* the sweep under way unindexes what is below `sweep_floor` */
        SWEEP_ALL,   /* and what has expired, and counts the rest in `recount` */
    } sweep;
    uint64_t sweep_floor;
    struct live_totals recount;

    /* For checkpoints. */
    uint32_t replay_from;  /* the offset of the first record that the checkpoint may lack */
    uint32_t counted_to;   /* the checkpoint's accounts include the records before this offset */
    int64_t unsaved_bytes; /* how `live.bytes` has changed in tables that were already saved */

    /* For gc/picker.c. Deletes below this version hide no put any more, and may be purged. */
    uint64_t purge_horizon;

    /* In compaction's output. */
    uint64_t final_at_start; /* store_final() when the compaction began */
    bool index_was_cleared;  /* since then, so a put that is not indexed may still be needed */
};

/* Visits each of a segment's extents. The body must not add or remove any. */
#define EACH_EXTENT(at, segment)                                                                   \
    for (struct extent * (at) = (segment)->extents,                                                \
                         *at##_end = (at) == NULL ? NULL : (at) + (segment)->extent_count;         \
         (at) != at##_end; (at)++)

/* Visits a store's extents, those in compaction's output too:
 *
 *     for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) */
struct extent_walk {
    const struct store *store;
    struct segment *segment;
    struct extent *extent;
    size_t next_segment;
    size_t next_extent;
};

bool extent_walk_next(struct extent_walk *walk);

static inline bool extent_covers(const struct extent *extent, uint64_t version)
{
    return version >= extent->from && version <= extent->to;
}

/* Adds an extent that covers every version. Pointers to the segment's others are then stale. */
struct extent *extent_add(struct segment *segment, struct store *store, struct span span);

/* Removes all of a store's extents from the segment. Returns whether it had any. */
bool extents_remove(struct segment *segment, struct store *store);

/* The first of a store's extents in the segment, or NULL. */
struct extent *extent_of_store(const struct segment *segment, const struct store *store);

/* Whether any of a store's extents in the segment covers `version`. */
bool extents_cover(const struct segment *segment, const struct store *store, uint64_t version);

/* Shares out the extents of `lower`, which has just given up half of its span to `upper`. */
void extents_split(struct segment *segment, struct store *lower, struct store *upper);

/* Whether the segments' extents have any hash in common; whether they have just the same spans. */
bool extents_overlap(const struct segment *a, const struct segment *b);
bool extents_match(const struct segment *a, const struct segment *b);

/* The highest version in the segment that any extent may cover. */
uint64_t extents_last(const struct segment *segment);

/* Whether the index may still point to records of the extent that are below the floor. */
bool extent_has_flushed_entries(const struct segment *segment, const struct extent *extent);

/* Empties the accounts. This and the next three keep the store's `count.bytes` in step. */
void extent_reset(struct extent *extent);
void extent_set_live(struct extent *extent, uint32_t bytes);

/* The index entry for `hash` now points into the extent, or no longer does. */
void extent_add_live(struct extent *extent, uint64_t hash, uint32_t bytes);
void extent_remove_live(struct extent *extent, uint64_t hash, uint32_t bytes);

/* Counts the deadline of a put, or the size of a delete, that has been added to the segment. */
void extent_count(struct extent *extent, const struct record *record, uint32_t bytes, uint32_t now);
void live_totals_add_expiry(struct live_totals *live, uint32_t deadline, uint32_t bytes,
                            uint32_t now);

/* Notes that a put has been superseded. Past `tracked_max` of them, the oldest is untracked. */
void extent_note_superseded(struct segment *segment, struct extent *extent, struct superseded put,
                            size_t tracked_max);

/* Notes, without listing it, a put of `version` whose superseder is `superseder_max` or lower. */
void extent_note_untracked(struct extent *extent, uint64_t version, uint64_t superseder_max);

/* Empties the list of superseded puts. Compaction then waits until their superseders are final. */
void extent_untrack(struct extent *extent);

/* Drops from the list the puts whose superseders are `final` or lower: they are garbage. */
void extent_forget_final(struct extent *extent, uint64_t final);

/* Passes each put in the list to segment_retain(). */
void extent_retain_superseded(struct segment *segment, struct extent *extent);
