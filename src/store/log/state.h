/* The in-memory state of a volume and its stores, private to src/store. The folders are layers:
 *
 *     cuckoo < log < space < io < index < gc < recovery < the public calls at the top
 *
 * Calls and includes only point down. This layer holds the state that all share. A higher module
 * keeps its own behind a pointer, and a lower one that needs it to act marks it dirty. */
#pragma once

#include "store/check.h"
#include "store/cuckoo/cuckoo.h"
#include "store/log/backend.h"
#include "store/log/segment_table.h"
#include "store/store.h"

/* The phases from PHASE_READ_ONLY on answer reads. store_set_phase() has the legal changes. */
enum store_phase {
    PHASE_RESHAPING,  /* its new shape waits for a save of the manifest */
    PHASE_REBUILDING, /* its index is being loaded from the checkpoint and the log */
    PHASE_MERGING,    /* as RESHAPING, and records below the halves' old floors are still indexed */
    PHASE_GONE,       /* dropped, though other threads may still hold a pointer to it */
    PHASE_READ_ONLY,  /* its shape cannot be saved, because the disk is full or has failed */
    PHASE_SERVING,
};

/* A checkpoint file, as the manifest names it. */
struct checkpoint {
    uint64_t id; /* 0 for none */
    uint64_t bytes;
    uint64_t summary_offset;
    uint64_t version; /* the store's last version when the checkpoint ended */
};

struct store {
    /* Any thread may read these. */
    _Atomic uint32_t gate; /* a sequence count: odd while store_peek() must not answer */
    struct cuckoo index;
    struct volume *volume;
    _Atomic uint64_t floor;        /* every record below this version is flushed or evicted */
    _Atomic uint64_t miss_depends; /* the newest version that has removed a key */

    _Alignas(CACHE_LINE_BYTES) struct span span;
    enum store_phase phase;
    bool failed; /* a write or sync has failed, so it takes no records until a restart */
    struct store_progress progress;
    uint64_t stable;    /* see store_set_stable() */
    uint64_t finalized; /* GC has treated the records up to here as final, so none can be undone */
    struct store_count count;
    uint64_t indexed_max; /* no index entry has a higher version */
    struct list cursors;  /* struct cursor_position */

    /* Apart from a start, split, merge or truncation, each part has one module that writes it. */

    struct {                   /* recovery/lifecycle.c */
        uint64_t id;           /* new at each start and each change of shape */
        uint64_t awaited_save; /* the save of the manifest that makes this shape durable */
        uint64_t last;         /* `progress.last` at that change; the save waits for its sync */
        uint64_t merged;       /* `progress.last` at the latest merge */
    } shape;

    struct {                  /* log/watermark.c */
        struct list list;     /* the newest final watermark, and all after it */
        uint64_t final_floor; /* the floor that has been written into the extents */
    } watermarks;

    struct {             /* log/damage.c; a version below the floor no longer counts */
        uint64_t newest; /* the newest record that may be damaged, or 0 */
        uint64_t lost;   /* the newest that may be damaged so that its key is unknown, or 0 */
    } damage;

    struct store_writer {       /* io/writer.c */
        struct segment *active; /* takes the appends; NULL until the next one */
        uint64_t previous_id;   /* the last sealed segment, for the header of the next */
        uint32_t previous_bytes;
        uint64_t sync_started; /* a sync up to this version has been started */
        uint64_t sync_owed;    /* a sync up to this version is to follow the next write */
    } writer;

    struct {                  /* io/flush.c */
        struct list unclosed; /* the segments it has appended to that are not closed, in order */
        uint64_t closed_id;   /* the segment before those, or 0 */
    } flush;

    struct {                     /* index/checkpoint.c */
        struct checkpoint saved; /* the one that a start would load */
        struct store_count debt; /* the records that it would then replay */
        bool has_saved_tables;   /* a new one is being written, */
        uint64_t saved_hash;     /* and has the entries up to this hash */
    } checkpoint;

    struct store_gc *gc;
    struct loader *loader; /* in PHASE_REBUILDING */
};

/* The part of a cursor that GC must respect. */
struct cursor_position {
    struct list entry;
    enum store_scan scan;
    uint64_t after; /* the last version that the cursor has returned */
};

/* What the volume's files take, or its segments in memory. */
struct usage {
    uint64_t log_bytes;
    uint64_t leaving_bytes; /* the part of `log_bytes` in retired segments */
    uint64_t checkpoint_bytes;
    uint64_t unwritten_checkpoint_bytes; /* the part of `checkpoint_bytes` that is only booked */
    uint64_t manifest_bytes;
    size_t trash_files;    /* files that wait to be removed */
    size_t removing_files; /* those of them whose removal has started */
};

/* Work that has been asked of a higher layer, which clears the mark when it does the work. */
struct dirty {
    bool any; /* volume_work() may have something to do */
    bool gc;  /* the GC scheduler's plan is out of date */
    enum {
        MANIFEST_CLEAN,
        MANIFEST_LAGGING, /* more has been synced than it says, and a save can wait */
        MANIFEST_DIRTY,
    } manifest;
    uint64_t saves_started; /* saves of the manifest are numbered from 1 */
    uint64_t saves_done;

    /* Who is to be woken when more records become final. */
    bool gc_awaits_final;
    bool checkpoint_awaits_final;
};

/* The state of the higher layers, lowest first, as X(struct, member). The volume has a pointer to
 * each. Only the module that defines a struct writes it, and lower layers cannot see into it. */
#define VOLUME_PARTS(X)                                                                            \
    X(volume_space, space)                                                                         \
    X(excess, excess)                                                                              \
    X(disk_limit, disk_limit)                                                                      \
    X(room_demand, demand)                                                                         \
    X(spare_memory, spare_memory)                                                                  \
    X(fetches, fetches)                                                                            \
    X(survey, survey)                                                                              \
    X(manifest, manifest)                                                                          \
    X(list, trash)                                                                                 \
    X(checkpoint_writer, checkpointer)                                                             \
    X(sweep, sweep)                                                                                \
    X(compaction, compaction)                                                                      \
    X(gc_scheduler, scheduler)                                                                     \
    X(checkpoint_reader, restore)                                                                  \
    X(load_progress, load)                                                                         \
    X(scrub, scrub)
#define PART_POINTER(tag, name) struct tag *name;

struct volume {
    struct segment_table segment_table; /* its first cache line is read by every thread */

    /* Set when the volume is opened. */
    struct volume_config config;
    const struct backend *backend;
    const char *path; /* for messages */
    struct env *env;
    struct disk *disk; /* NULL with the memory back-end */
    struct reclaim *reclaim;
    struct check_observer
        *observer;           /* offline only: hears of damage, and opening changes no file */
    uint64_t salvage_before; /* offline only: rewrite every segment with a lower id */

    uint64_t now_ms; /* steady time, as of the last volume_work() */
    uint32_t now;    /* Unix time, likewise */
    uint64_t next_tick_ms;
    unsigned turn; /* the background task that ran last */
    bool is_stopping;
    bool is_stalled;         /* see recovery/stall.h */
    uint64_t stall_tried_ms; /* when the stall began, or was last retried */
    uint64_t next_id;        /* for stores, segments and checkpoints alike */
    uint32_t expired_until;  /* no sweep has unindexed an item with a later deadline */
    struct dirty dirty;
    struct usage usage;
    struct volume_stats stats;

    struct store **stores; /* in ring order */
    size_t store_count;
    struct cuckoo_shared indexes;

    struct segment **segments; /* the listed segments, in order of first version */
    size_t segment_count;
    uint64_t layout;                   /* changes whenever `segments` does */
    struct segment *compaction_output; /* has extents, but is not listed yet; or NULL */
    struct list allocated;             /* every segment until it is freed, in order of creation */

    VOLUME_PARTS(PART_POINTER)
};

/* These visit a volume's stores and listed segments. The body must not add or remove any. */
#define EACH_STORE(at, volume) EACH_POINTER(store, at, (volume)->stores, (volume)->store_count)
#define EACH_SEGMENT(at, volume)                                                                   \
    EACH_POINTER(segment, at, (volume)->segments, (volume)->segment_count)
#define EACH_POINTER(tag, at, array, count)                                                        \
    for (struct tag * (at) = NULL, *const *at##_next = (array),                                    \
                      *const *at##_end = (count) == 0 ? at##_next : at##_next + (count);           \
         at##_next != at##_end && ((at) = *at##_next++, true);)

static inline bool store_is_readable(const struct store *store)
{
    return store->phase >= PHASE_READ_ONLY;
}

static inline bool store_is_rebuilding(const struct store *store)
{
    return store->phase == PHASE_REBUILDING;
}

static inline bool store_shape_is_saved(const struct store *store)
{
    return store->shape.awaited_save <= store->volume->dirty.saves_done;
}

static inline uint64_t store_floor(const struct store *store)
{
    return atomic_load_explicit(&store->floor, memory_order_acquire);
}

/* No version below this counts for the extent, whether or not the store's floor is final. */
static inline uint64_t extent_floor(const struct extent *extent)
{
    return max_u64(extent->from, store_floor(extent->store));
}

/* The last final version. A record is final once it can be neither lost nor taken back. Only a
 * final record turns the one that it supersedes into garbage. */
static inline uint64_t store_final(const struct store *store)
{
    return max_u64(store->finalized, min_u64(store->stable, store->progress.synced));
}

/* Whether it has lost a record of unknown key, and so withholds misses and older items. */
static inline bool store_is_withholding(const struct store *store)
{
    return store->damage.lost != 0 && store->damage.lost >= store_floor(store);
}

static inline bool store_is_damaged(const struct store *store)
{
    return store->damage.newest != 0 && store->damage.newest >= store_floor(store);
}

static inline void volume_wake(struct volume *volume)
{
    volume->dirty.any = true;
}

static inline void mark_gc_dirty(struct volume *volume)
{
    volume->dirty.gc = volume->dirty.any = true;
}

/* Asks for a save. Returns the number of the first save that will hold the present state. */
uint64_t mark_manifest_dirty(struct volume *volume);

/* Call when store_final() may have risen. */
void mark_final_advanced(struct volume *volume);

/* Both keep the gate shut exactly while the store is unreadable or withholding. */
void store_set_phase(struct store *store, enum store_phase phase);
void store_update_gate(struct store *store);

/* The lowest version that some STORE_SCAN_LOG cursor has yet to pass, or UINT64_MAX. */
uint64_t store_cursors_horizon(const struct store *store);

/* Fails one store, or all of them, until a restart. */
void store_fail(struct store *store);
void volume_fail(struct volume *volume);

/* Refuses writes until the disk has room, and logs `cause`. Harmless if it has already stalled. */
void volume_stall(struct volume *volume, const char *cause);

/* Whether any store is unreadable; whether any is in PHASE_REBUILDING. */
bool volume_is_loading(const struct volume *volume);
bool volume_is_rebuilding(const struct volume *volume);
