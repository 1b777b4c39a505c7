/* How a volume's disk and memory are shared out.
 *
 *     | log ............................ | room | reserve | index, or its checkpoints | overhead |
 *
 * The reserve is three segments: one for compaction's output, one for items that eviction appends
 * again, and one for deletes. */
#ifndef FAWND_STORE_SPACE_SPACE_H
#define FAWND_STORE_SPACE_SPACE_H

#include "base/error.h"
#include "base/span.h"

struct volume;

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
    size_t tracked_puts_max; /* for each extent */
    bool uses_huge_pages;

    uint64_t log_bytes;
    uint64_t leaving_bytes; /* of those, in segments that have been retired */
    uint64_t checkpoint_bytes;
    uint64_t rounding_bytes; /* what segments take beyond their sizes, as last counted */

    uint64_t
        overdraft_bytes; /* what deletes may take the log to, while it is over its limit; or 0 */
    uint64_t demand_bytes;
    uint64_t demand_until_ms;
};

/* Sets the sizes, and the layout of index entries. `offset_bits` is the least that existing
 * segments need, and `segment_count` is how many there are. */
bool space_init(struct volume *volume, uint64_t disk_bytes, unsigned offset_bits,
                size_t segment_count, struct error *error);

/* Follows a change of the ceilings in excess.h. */
void space_apply_ceilings(struct volume *volume);

/* What the limit has to allow for besides the log and the room kept free. */
uint64_t space_overhead(const struct volume *volume);

/* Says how much the file system allows. */
void space_set_limit(struct volume *volume, uint64_t bytes);

/* The size of a segment, and the room kept free, if the limit were `total_bytes`. */
uint64_t space_segment_bytes_for(const struct volume *volume, uint64_t total_bytes);
uint64_t space_kept_free_for(const struct volume *volume, uint64_t total_bytes);

/* How many bits of each hash a new index for this span should know, and how few will do. */
unsigned space_precision(const struct volume *volume, struct span span);
unsigned space_precision_min(const struct volume *volume, struct span span);

/* How much more the log may take, with the reserve. */
uint64_t space_free(const struct volume *volume);

/* Counts `rounding_bytes`. */
void space_count_rounding(struct volume *volume);

/* The room below which compaction, or else eviction, should be at work. */
uint64_t space_headroom(const struct volume *volume);

/* The size of a checkpoint, at most, and how much checkpoints may take without costing room. */
uint64_t space_checkpoint_bytes(uint64_t index_bytes, size_t stores, size_t extents);
uint64_t space_checkpoint_allowance(const struct volume *volume);

/* Lets a log with no reserve left take the deletes that will shrink it. Under -M, once it has no
 * garbage, it may also take one more record that replaces another, as that of a touch does. */
void space_review_overdraft(struct volume *volume, bool is_growing);

/* Whether there are so many segments that small ones should be joined. */
bool space_is_fragmented(const struct volume *volume);

#endif
