/* Which of a segment's records count, and for which store.
 *
 * Segments belong to the volume. A record counts only if one of its segment's extents covers its
 * hash and version. So splitting, merging, dropping, truncating and flushing edit extents, and
 * leave the bytes for compaction. For any one hash, the extents of different segments cover
 * versions that do not overlap.
 *
 * An extent also keeps the accounts from which compaction is planned. */
#ifndef FAWND_STORE_LOG_EXTENT_H
#define FAWND_STORE_LOG_EXTENT_H

#include "base/span.h"
#include "store/log/format.h"

struct segment;
struct store;

enum { EXPIRY_CLASSES = 5 };

/* Records whose lifetimes are of one order of magnitude. */
struct expiry {
    uint32_t earliest;
    uint32_t latest;
    uint32_t bytes;
};

/* What a sweep can count afresh. */
struct live_totals {
    uint32_t bytes; /* of the records that the index points to */
    struct expiry expiry[EXPIRY_CLASSES];
};

enum sweep_depth {
    SWEEP_NONE,
    SWEEP_FLOOR, /* unindexes what is below the floor */
    SWEEP_ALL,   /* and what has expired, and takes a census */
};

/* What a checkpoint keeps of an extent. To put a put is to supersede it. */
struct accounts {
    struct live_totals live;
    bool estimated; /* `live_bytes` is a guess */

    uint32_t delete_bytes; /* of deletes, and of the deletes that expired items will become */
    uint64_t last_delete;

    uint64_t first_superseder; /* no dead put here was killed by a lower version */
    uint64_t last_superseder;
};

/* A dead put that must be kept until `version` has settled. */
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
    struct buffer superseded; /* struct superseded, for each one above both `untracked` and what has
                                 settled */
    uint32_t superseded_bytes;
    uint64_t untracked;

    /* For sweep.c. */
    uint64_t swept; /* the index points to nothing here below this version */
    enum sweep_depth sweep;
    uint64_t sweep_floor;
    struct live_totals recount;

    /* For checkpoints. */
    uint32_t replay_from;  /* where the records start that the checkpoint may lack */
    uint32_t counted_to;   /* where those end that its accounts include */
    int64_t unsaved_bytes; /* how `live_bytes` has changed since each entry was saved */

    /* For agenda.c and compact.c. */
    uint64_t horizon;       /* deletes below it hide nothing any more */
    uint64_t settled;       /* the store's, when compaction began */
    bool index_was_cleared; /* the index has since been emptied, and no longer tells what is dead */
};

static inline bool extent_covers(const struct extent *extent, uint64_t version)
{
    return version >= extent->from && version <= extent->to;
}

/* Adds an extent to every version. Pointers to the segment's other extents are then stale. */
struct extent *extent_add(struct segment *segment, struct store *store, struct span span);

/* Removes all of a store's extents on the segment. Returns whether it had any. */
bool extents_remove(struct segment *segment, struct store *store);

/* The first of a store's extents on the segment, or NULL. */
struct extent *extent_of_store(const struct segment *segment, const struct store *store);

/* Whether any of a store's extents on the segment covers `version`. */
bool extents_cover(const struct segment *segment, const struct store *store, uint64_t version);

/* Shares out the extents of `lower`, which has just given up half of its span to `upper`. */
void extents_split(struct segment *segment, struct store *lower, struct store *upper);

/* Whether the segments extent any hash in common, and whether they extent just the same spans. */
bool extents_overlap(const struct segment *a, const struct segment *b);
bool extents_match(const struct segment *a, const struct segment *b);

/* The highest version in the segment that any extent may cover. */
uint64_t extents_last(const struct segment *segment);

/* Whether the index may still point to records here that are below the floor. */
bool extent_has_flushed_entries(const struct segment *segment, const struct extent *extent);

/* The accounts. */

void extent_reset(struct extent *extent);
void extent_set_live(struct extent *extent, uint32_t bytes);

/* Both are for a change to the index entry of `hash`. */
void extent_add_live(struct extent *extent, uint64_t hash, uint32_t bytes);
void extent_remove_live(struct extent *extent, uint64_t hash, uint32_t bytes);

/* For each record that is added to the segment, whether or not it is indexed. */
void extent_count(struct extent *extent, const struct record *record, uint32_t bytes, uint32_t now);
void live_totals_add_expiry(struct live_totals *live, uint32_t deadline, uint32_t bytes,
                            uint32_t now);

/* Notes that the put at `put.offset` has left the index. */
void extent_note_superseded(struct segment *segment, struct extent *extent, struct superseded put);

/* Notes a dead put of `version` whose superseder is known only to be `superseder_max` or lower. */
void extent_note_untracked(struct extent *extent, uint64_t version, uint64_t superseder_max);

/* Gives up knowing which puts died lately. The segment is then not compacted until all of their
 * killers have settled. */
void extent_untrack(struct extent *extent);

/* Forgets the superseded up to `settled`. */
void extent_forget_final(struct extent *extent, uint64_t settled);

/* Passes each put to segment_retain(). */
void extent_retain_superseded(struct segment *segment, struct extent *extent);

#endif
