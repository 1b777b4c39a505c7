/* The insides of a volume and its stores, for the files of this directory alone. doc/store.md says
 * how the parts fit together. */
#ifndef FAWND_STORE_LOG_STATE_H
#define FAWND_STORE_LOG_STATE_H

#include "store/cuckoo/cuckoo.h"
#include "store/gc/compaction.h"
#include "store/gc/scheduler.h"
#include "store/gc/sweep.h"
#include "store/index/checkpoint.h"
#include "store/io/fetch.h"
#include "store/io/manifest.h"
#include "store/io/memory_backend.h"
#include "store/io/residency.h"
#include "store/io/trash.h"
#include "store/log/segment_table.h"
#include "store/recovery/scrub.h"
#include "store/recovery/stall.h"
#include "store/space/disk_limit.h"
#include "store/space/excess.h"
#include "store/space/space.h"
#include "store/store.h"

struct store {
    /* For any thread. */
    _Atomic uint32_t gate; /* odd while store_peek() must leave it to the owner */
    struct cuckoo index;
    struct volume *volume;
    _Atomic uint64_t floor;
    _Atomic uint64_t miss_depends;

    _Alignas(CACHE_LINE_BYTES) struct span span;
    uint64_t id; /* new with each change of shape and each start */
    struct store_progress progress;
    struct store_count count;
    uint64_t stable;
    uint64_t finalized;     /* compaction has taken the records up to it for final */
    uint64_t merged;        /* `last` at its latest merge */
    uint64_t indexed_max;   /* no index entry has a higher version */
    struct list watermarks; /* the newest that has settled, and all after it */
    uint64_t settled_floor; /* which its extents have taken in */
    struct list cursors;

    /* Both count only while they are not below the floor. */
    uint64_t damaged; /* the newest record that may be damaged */
    uint64_t lost;    /* the newest that may be damaged past telling whose it was */

    bool ready;
    bool failed;           /* for good */
    bool is_merging;       /* its halves' old floors are still being swept */
    uint64_t awaited_save; /* of the manifest, which makes its shape durable; then 0 */
    uint64_t shaped_last;  /* `last` in that shape, all synced before the manifest can be saved */
    struct loader *loader;

    /* For write.c. */
    struct segment *active;
    struct list tail;   /* its segments that are not closed, oldest first */
    uint64_t closed_id; /* of the segment before those, or 0 */
    uint64_t previous_id;
    uint32_t previous_bytes;
    uint64_t sync_wanted; /* a sync up to it has been started */
    uint64_t sync_owed;   /* one up to it is to follow the next write */

    /* For checkpoint.c. */
    struct checkpoint checkpoint;
    struct store_count debt; /* what a start would have to replay */
    bool saving;
    uint64_t saved_hash; /* the checkpoint being written has the entries up to it */

    /* For agenda.c. */
    struct outlook outlook;
    bool frozen;
};

/* Hears of damage in place of the log. A volume that has one changes no file when it is opened. */
struct inspector {
    void (*damage)(struct inspector *inspector, const char *file, uint64_t offset,
                   const char *what);
};

struct volume {
    struct segment_table segment_table; /* starts with what other threads read */

    bool due; /* volume_work() may have something to do */
    uint64_t next_tick_ms;
    uint64_t now_ms;
    uint32_t now; /* Unix time, as of the last volume_work() */
    unsigned turn;

    struct volume_config config;
    struct env *env;
    struct disk *disk;
    struct reclaim *reclaim;
    struct inspector *inspector;
    bool is_stopping;
    bool may_evict;          /* just now */
    uint64_t salvage_before; /* every segment with a lower id is to be rewritten; usually 0 */
    uint64_t next_id;        /* for stores, segments and checkpoints alike */

    struct store **stores; /* in ring order */
    size_t store_count;
    struct segment **segments; /* in order of first version */
    size_t segment_count;
    uint64_t layout;       /* changes with `segments` */
    struct list allocated; /* every segment, in whatever stage of life */
    struct segment vacant;
    struct fetches fetches;
    struct list trash;

    struct cuckoo_shared indexes;
    struct volume_space space;
    struct excess excess;
    struct disk_limit disk_limit;
    struct stall stall;
    struct backing backing;
    struct manifest manifest;
    struct gc_scheduler scheduler;
    struct sweep sweep;
    struct compaction compaction;
    struct checkpoint_writer writer;
    struct checkpoint_reader reader;
    struct survey survey;
    struct scrub scrub;
    struct load_progress {
        struct store_wait wait; /* for the keys that records being replayed may supersede */
        uint64_t total_bytes;
        uint64_t done_bytes;
        uint64_t next_report_ms;
        bool has_reported;
    } load;
    uint32_t expired_until; /* no sweep has unindexed an item with a later deadline */
    uint64_t rebuilds_seen;
    struct volume_stats stats;
};

static inline uint64_t store_floor(const struct store *store)
{
    return atomic_load_explicit(&store->floor, memory_order_acquire);
}

/* No version below this counts for the extent, whether or not the store's floor has settled. */
static inline uint64_t extent_floor(const struct extent *extent)
{
    return max_u64(extent->from, store_floor(extent->store));
}

/* A record has settled when it can no longer be taken back or lost, and so makes garbage. */
static inline uint64_t store_final(const struct store *store)
{
    return max_u64(store->finalized, min_u64(store->stable, store->progress.synced));
}

static inline bool store_is_withholding(const struct store *store)
{
    return store->lost != 0 && store->lost >= store_floor(store);
}

static inline bool store_is_damaged(const struct store *store)
{
    return store->damaged != 0 && store->damaged >= store_floor(store);
}

static inline bool store_is_reshaping(const struct store *store)
{
    return store->awaited_save > store->volume->manifest.saved;
}

/* Has the agenda drawn up again, in the next slice of work. */
static inline void mark_gc_dirty(struct volume *volume)
{
    volume->scheduler.is_due = volume->due = true;
}

/* In shape.c. */

/* Adds a store that is LOADING, and whose index has no table yet. */
struct store *store_new(struct volume *volume, struct span span);

/* Gives the store a new identity, durable once its log is closed and the manifest saved. */
void store_reshape(struct store *store);

/* Makes the store READY if nothing stands in the way. Returns whether it did. */
bool store_try_ready(struct store *store);

void store_update_gate(struct store *store);
void store_fail(struct store *store);

/* Frees it at once, with no thought for its data. */
void store_free(struct store *store);

/* Visits each of a store's extents, those on compaction's output too. */
void store_each_extent(struct store *store,
                       void (*visit)(struct segment *segment, struct extent *extent,
                                     uint64_t argument),
                       uint64_t argument);

/* In volume.c. */

/* volume_open(), but no store starts loading. `inspector` may be NULL. */
struct volume *volume_open_for(const struct volume_config *config, struct inspector *inspector,
                               struct error *error);

bool volume_is_loading(const struct volume *volume);

/* Fails every store. */
void volume_fail(struct volume *volume);

/* One slice of work, which waits for the device. Returns false when there is none left. */
bool volume_work_blocking(struct volume *volume);

#endif
