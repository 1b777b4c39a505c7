/* All of a node's stores, and the memory and disk that they share.
 *
 * A volume has one owner at a time, which makes every call in this header and in store.h, except
 * where a call says otherwise. None of them waits for the device unless it says so. */
#pragma once

#include "base/env.h"
#include "base/error.h"
#include "base/reclaim.h"
#include "base/span.h"

struct volume;
struct store;

struct volume_config {
    struct env *env;         /* without a disk, segments are anonymous memory */
    struct reclaim *reclaim; /* guards what store_peek() reads; the owner collects */
    uint64_t hash_secret;
    uint64_t memory_bytes; /* -m */
    uint64_t disk_bytes;   /* --store-size; 0 keeps the last one, or takes 80% of free space */
    size_t value_max_bytes;
    uint64_t scrub_period_ms; /* the whole log is read from the device in this time; 0 for never */
    bool evicts;              /* false under -M */
    bool keeps_excess;        /* even a slight cut of a limit evicts only as records are appended */
    bool must_exist;          /* the directory has held a volume: its absence is damage */
    bool takes_stored_secret; /* for offline tools: `hash_secret` is ignored */
};

/* What can be appended now, without the working segments that deletes and GC need. */
struct room {
    uint64_t bytes;
    uint64_t keys;          /* how many more keys the index can take */
    uint64_t spare_bytes;   /* `bytes`, and the part of the working segments that deletes may use */
    uint64_t largest_bytes; /* `bytes` can reach this, if all else is evicted or deleted */
    /* The room for a copy of a store of the same size. Under -M that store may be quite full, and
     * no two logs have the same overhead, so these reach into the working segments. */
    uint64_t copy_bytes;
    uint64_t copy_keys;
    bool growing; /* volume_work() will make more, once the stores' records are stable */
};

/* What the live records and their index may come to. */
struct volume_limit {
    uint64_t bytes;
    uint64_t keys;
    bool is_exceeded; /* since the start: a limit was lowered, and the data has not fitted yet */
};

enum volume_pressure {
    VOLUME_HAS_ROOM,
    VOLUME_IS_SHORT, /* and is making more */
    VOLUME_IS_FULL,  /* and can make no more */
};

struct scrub_stats {
    uint64_t pass_bytes; /* that the pass under way covers */
    uint64_t done_bytes; /* of those */
    uint64_t ended_at;   /* Unix time at which the last whole pass ended, in any run; or 0 */

    /* Since the start. */
    uint64_t read_bytes;
    uint64_t passes;
    uint64_t damages; /* places that failed their checksums */
    uint64_t repairs; /* of those, the ones that the page cache could put right */
};

struct volume_stats {
    uint64_t configured_bytes; /* --store-size, or -m without a disk */
    uint64_t capacity_bytes;   /* the limit in force, to within 1/32: less if the disk is short */
    uint64_t reserve_bytes;    /* held on the disk */
    uint64_t log_bytes;
    uint64_t index_bytes;
    uint64_t appended_bytes;  /* by store_append(), since the start */
    uint64_t compacted_bytes; /* rewritten by compaction */
    uint64_t checkpoint_bytes;
    uint64_t compactions;
    uint64_t checkpoints;
    uint64_t device_reads; /* for single records; scans are not counted */
    uint64_t syncs;
    uint64_t expired_items; /* reclaimed in the background */
    bool index_is_growing;
    bool is_stalled; /* the disk is full, reserve and all, so nothing can be written for now */
    struct scrub_stats scrub;
};

/* Blocks, but only to learn which stores there are: they load in volume_work(). If the disk has a
 * reserve, the volume keeps it filled, and follows the room on the file system. */
struct volume *volume_open(const struct volume_config *config, struct error *error);

/* Blocks to write, sync and checkpoint everything, so that the next start is quick. Returns whether
 * every record is now known to be on the device. */
bool volume_shut_down(struct volume *volume);

/* Writes nothing. The disk has been drained, or will never finish its jobs. No cursor is open, and
 * no thread is inside reclaim_enter(). */
void volume_free(struct volume *volume);

/* One slice of loading, sweeping, compaction or checkpointing, of well under a millisecond.
 * Returns whether another slice could run at once. Call it after appends and disk completions,
 * and ten times a second. Room is freed only as the owner also calls reclaim_collect(). */
bool volume_work(struct volume *volume);

/* The stores, in ring order. Their spans do not overlap. */
size_t volume_store_count(const struct volume *volume);
struct store *volume_store_at(const struct volume *volume, size_t position);

/* The highest version in any store. While they load, as of the last save of the manifest. */
uint64_t volume_last_version(const struct volume *volume);

/* Cheap enough for every write. */
struct room volume_room(const struct volume *volume);

/* Call before volume_room() for a write of this size. If it is more than the disk's reserve could
 * take, this asks the file system afresh how much is free. */
void volume_expect(struct volume *volume, uint64_t bytes);

/* Says that a write of this size is waiting for room. Otherwise the volume keeps room only for
 * values up to a 32nd of its capacity. The demand lapses when it is met, or after two seconds. */
void volume_demand(struct volume *volume, uint64_t bytes);

/* Says what to evict: the items of `*store` below version `*floor`. It does so from shortly before
 * room runs out, if there is too little garbage to compact. The answer stays the same until a
 * watermark covers it. Returns false when nothing needs to go. */
bool volume_victim(const struct volume *volume, struct store **store, uint64_t *floor);

/* While eviction is not allowed, the volume names no victim, and compacts as under -M. */
void volume_allow_eviction(struct volume *volume, bool is_allowed);
enum volume_pressure volume_pressure(const struct volume *volume);

struct volume_limit volume_limit(const struct volume *volume);
uint64_t volume_index_bytes_for(uint64_t keys);

void volume_set_memory_limit(struct volume *volume, uint64_t memory_bytes);
void volume_get_stats(const struct volume *volume, struct volume_stats *stats);
