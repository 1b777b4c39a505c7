/* The GC scheduler decides what the volume does to keep room free: which segment to sweep or
 * compact, what to evict, and when to write a checkpoint. It plans afresh whenever it is marked
 * dirty. It also implements the calls of volume.h that report or steer this. */
#pragma once

#include "store/log/state.h"

struct gc_scheduler {
    bool may_evict;       /* see volume_allow_eviction() */
    struct store *victim; /* its items below `victim_floor` should be evicted; or NULL */
    uint64_t victim_floor;

    struct gc_plan {
        bool is_short;           /* of bytes or of keys */
        bool is_growing;         /* work that is under way will make more room */
        uint64_t appended_bytes; /* the volume's statistic when the plan was made */
        uint64_t free_bytes_min; /* a write that leaves fewer bytes free ends the plan, */
        uint64_t keys_max;       /* and so does one that leaves more keys */
    } plan;
};

/* Makes a new plan and starts its work, if the scheduler is dirty. Returns whether it was. */
bool gc_step(struct volume *volume);

/* Notes each store's progress, trims its index, and marks the scheduler dirty. */
void gc_tick(struct volume *volume);

/* Call after a write. Marks the scheduler dirty if the volume has outgrown the plan. */
void gc_note_write(struct volume *volume);

/* Drops any plan to evict from the store, and marks the scheduler dirty. */
void gc_forget_store(struct store *store);

/* Retires a listed segment that has no extents left, unless compaction is reading it. */
void gc_retire_if_unused(struct segment *segment);
