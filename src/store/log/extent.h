/* Which of a segment's records count, and for which store.
 *
 * Segments belong to the volume. A record counts only if one of its segment's claims covers its
 * hash and version. So splitting, merging, dropping, truncating and flushing edit claims, and leave
 * the bytes for compaction. For any one hash, the claims of different segments cover versions that
 * do not overlap.
 *
 * A claim also keeps the accounts from which compaction is planned. */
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
struct census {
    uint32_t live_bytes; /* of the records that the index points to */
    struct expiry expiry[EXPIRY_CLASSES];
};

enum sweep_depth {
    SWEEP_NONE,
    SWEEP_FLOOR, /* unindexes what is below the floor */
    SWEEP_ALL,   /* and what has expired, and takes a census */
};

/* What a checkpoint keeps of a claim. To kill a put is to supersede it. */
struct accounts {
    struct census census;
    bool estimated; /* `live_bytes` is a guess */

    uint32_t tomb_bytes; /* of deletes, and of the deletes that expired items will become */
    uint64_t last_tomb;

    uint64_t first_kill; /* no dead put here was killed by a lower version */
    uint64_t last_kill;
};

/* A dead put that must be kept until `version` has settled. */
struct kill {
    uint64_t version;
    uint32_t offset;
    uint32_t bytes;
};

struct claim {
    struct store *store;
    struct span span; /* within the store's */
    uint64_t from;    /* the versions that count, inclusive */
    uint64_t to;

    struct accounts accounts;
    struct buffer kills; /* struct kill, for each one above both `untracked` and what has settled */
    uint32_t killed_bytes;
    uint64_t untracked;

    /* For sweep.c. */
    uint64_t swept; /* the index points to nothing here below this version */
    enum sweep_depth sweep;
    uint64_t sweep_floor;
    struct census recount;

    /* For checkpoints. */
    uint32_t replay_from;  /* where the records start that the checkpoint may lack */
    uint32_t counted_to;   /* where those end that its accounts include */
    int64_t unsaved_bytes; /* how `live_bytes` has changed since each entry was saved */

    /* For agenda.c and compact.c. */
    uint64_t horizon; /* deletes below it hide nothing any more */
    uint64_t settled; /* the store's, when compaction began */
    bool blind;       /* the index has since been emptied, and no longer tells what is dead */
};

static inline bool claim_covers(const struct claim *claim, uint64_t version)
{
    return version >= claim->from && version <= claim->to;
}

/* Adds a claim to every version. Pointers to the segment's other claims are then stale. */
struct claim *claim_add(struct segment *segment, struct store *store, struct span span);

/* Removes all of a store's claims on the segment. Returns whether it had any. */
bool claims_remove(struct segment *segment, struct store *store);

/* The first of a store's claims on the segment, or NULL. */
struct claim *claim_of_store(const struct segment *segment, const struct store *store);

/* Whether any of a store's claims on the segment covers `version`. */
bool claims_cover(const struct segment *segment, const struct store *store, uint64_t version);

/* Shares out the claims of `lower`, which has just given up half of its span to `upper`. */
void claims_split(struct segment *segment, struct store *lower, struct store *upper);

/* Whether the segments claim any hash in common, and whether they claim just the same spans. */
bool claims_overlap(const struct segment *a, const struct segment *b);
bool claims_match(const struct segment *a, const struct segment *b);

/* The highest version in the segment that any claim may cover. */
uint64_t claims_last(const struct segment *segment);

/* Whether the index may still point to records here that are below the floor. */
bool claim_has_flushed_entries(const struct segment *segment, const struct claim *claim);

/* The accounts. */

void claim_reset(struct claim *claim);
void claim_set_live(struct claim *claim, uint32_t bytes);

/* Both are for a change to the index entry of `hash`. */
void claim_add_live(struct claim *claim, uint64_t hash, uint32_t bytes);
void claim_remove_live(struct claim *claim, uint64_t hash, uint32_t bytes);

/* For each record that is added to the segment, whether or not it is indexed. */
void claim_count(struct claim *claim, const struct record *record, uint32_t bytes, uint32_t now);
void census_count_expiry(struct census *census, uint32_t deadline, uint32_t bytes, uint32_t now);

/* Notes that the put at `kill.offset` has left the index. */
void claim_note_kill(struct segment *segment, struct claim *claim, struct kill kill);

/* Notes a dead put of `version` whose killer is known only to be `killer_max` or lower. */
void claim_note_dead(struct claim *claim, uint64_t version, uint64_t killer_max);

/* Gives up knowing which puts died lately. The segment is then not compacted until all of their
 * killers have settled. */
void claim_untrack(struct claim *claim);

/* Forgets the kills up to `settled`. */
void claim_settle(struct claim *claim, uint64_t settled);

/* Passes each kill to segment_spare(). */
void claim_spare_kills(struct segment *segment, struct claim *claim);

#endif
