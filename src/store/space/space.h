/* Works out a volume's sizes and limits from --store-size, -m and the room on the disk.
 *
 *     |<------------------------------- total_bytes ------------------------------>|
 *     | log ..................... | room | working segments | index or checkpoints |
 *
 * Clients cannot fill the three working segments: one is for compaction's output, one for the items
 * that eviction appends again, and one for deletes. */
#pragma once

#include "store/log/state.h"

enum {
    WORKING_SEGMENTS = 3,
    SPACE_BYTES_MIN = 64 * KIB,
};

struct volume_space {
    uint64_t wanted_bytes;     /* --store-size, or -m without a disk */
    uint64_t wanted_keys;      /* what -m allows */
    uint64_t configured_bytes; /* `wanted_bytes`, or more while there is an excess (excess.h) */
    uint64_t total_bytes;      /* the limit in force: that, or what the file system allows */
    uint64_t capacity_bytes;   /* follows `total_bytes` in steps, for sizes and for reports */

    /* These follow from the limits. */
    uint32_t segment_bytes;
    uint32_t batch_bytes; /* appends are written when they come to this, within a turn too */
    uint64_t keys_max;
    size_t tracked_puts_max; /* how many superseded puts an extent may list */
    bool uses_huge_pages;

    uint64_t rounding_bytes; /* what segments take beyond their sizes, as last counted */
};

/* `a - b`, but not below 0. */
static inline uint64_t minus(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

/* Sets `wanted_bytes`, within what this build can address. space_apply_limits() must follow. */
void space_set_wanted(struct volume *volume, uint64_t bytes);

/* Applies the limits for the first time, and fixes the layout of index entries. `offset_bits` is
 * the least that existing segments need, and `segment_count` is how many there are. */
void space_init(struct volume *volume, unsigned offset_bits, size_t segment_count);

/* Works out the sizes again, after a change of `wanted_bytes`, -m or the ceilings in excess.h. */
void space_apply_limits(struct volume *volume);

/* Sets the limit in force to what the file system allows, or `configured_bytes` if that is less. */
void space_set_limit(struct volume *volume, uint64_t bytes);

/* Brings `rounding_bytes` up to date. */
void space_count_rounding(struct volume *volume);

/* What counts against the limit besides the log: the index or its checkpoints, and the manifest. */
uint64_t space_overhead(const struct volume *volume);

/* The size of the largest segment that there is. */
uint64_t space_largest_segment(const struct volume *volume);

/* How much more the log may take, the working segments included. */
uint64_t space_free(const struct volume *volume);

/* If the limit were `total_bytes`: the size of a segment, the largest record for which room is
 * kept without a volume_demand(), and all the room that is kept free. */
uint64_t space_segment_bytes_for(const struct volume *volume, uint64_t total_bytes);
uint64_t space_record_bytes_for(const struct volume *volume, uint64_t total_bytes);
uint64_t space_kept_free_for(const struct volume *volume, uint64_t total_bytes);

/* How many bits of each hash a new index for this span should know, and how few will do. */
unsigned space_precision(const struct volume *volume, struct span span);
unsigned space_precision_min(const struct volume *volume, struct span span);

/* An upper bound on the size of a checkpoint; and the room that is set aside for checkpoints. */
uint64_t space_checkpoint_bytes(uint64_t index_bytes, size_t stores, size_t extents);
uint64_t space_checkpoint_allowance(const struct volume *volume);
