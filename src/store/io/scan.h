/* Reads a segment from front to back, in bounded steps that never wait for the device. */
#pragma once

#include "store/log/state.h"

enum {
    SCAN_BATCH_MAX = 32,
    /* A slice of background work ends after about this much. */
    SLICE_RECORDS = 1024,
    SLICE_BYTES = 256 * KIB,
};

struct segment_scan {
    struct segment *segment;
    uint32_t offset;
    bool reads_values;
    uint32_t gap;         /* the offset at which the damage that it is skipping began, or 0 */
    uint32_t resident_to; /* the bytes up to here were lately found in memory */
};

enum scan_step {
    SCAN_FRAME,
    SCAN_GAP,   /* it has just passed unreadable bytes */
    SCAN_AGAIN, /* it has done a step's worth of work, and found nothing yet */
    SCAN_WAIT,  /* volume_work() is due again when the device has answered */
    SCAN_END,
};

/* A frame that a scan has found. */
struct found {
    struct frame frame;
    uint32_t offset;
    /* From scan_batch(), for a put or a delete. `extent` may be NULL, or not cover the version. */
    uint64_t hash;
    struct extent *extent;
};

struct batch {
    struct found found[SCAN_BATCH_MAX];
    size_t count;
};

/* How much of a slice of background work has been used. */
struct effort {
    size_t records;
    size_t bytes;
};

static inline bool effort_is_spent(const struct effort *effort)
{
    return effort->records >= SLICE_RECORDS || effort->bytes >= SLICE_BYTES;
}

/* `offset` is that of a frame, or 0 for the first. */
struct segment_scan scan_at(struct segment *segment, uint32_t offset, bool reads_values);

/* Finds the next frame whose head is intact. For SCAN_GAP, `found->offset` is where the gap starts,
 * and `found->frame.record.version` bounds the versions in it. */
enum scan_step scan_next(struct segment_scan *scan, struct found *found);

/* Finds up to `count_max` records and prefetches their index buckets. Leaves out sync marks, and
 * reports gaps as damage. Returns SCAN_FRAME if it found any, and never SCAN_GAP. */
enum scan_step scan_batch(struct segment_scan *scan, struct batch *batch, size_t count_max,
                          struct effort *effort);
