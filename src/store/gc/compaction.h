/* Compaction rewrites a few adjacent segments as one, without their garbage and in version order.
 *
 * The index follows each record as it is copied. The output replaces the inputs once it has been
 * synced, and their files go once the manifest says so. Compaction relies only on records that were
 * final before it began, so nothing that happens to a store meanwhile can force it to roll back. */
#pragma once

#include "store/io/scan.h"

enum { COMPACTION_INPUTS_MAX = 16 };

struct compaction {

    struct segment *inputs[COMPACTION_INPUTS_MAX];
    size_t input_count;
    size_t current;
    struct segment_scan scan;
    uint64_t copied; /* the last version in the output */
    uint64_t purged; /* the last delete left out */
    bool is_stuck;   /* the output cannot be written, so the volume has stalled or failed */
};

/* The inputs are in order, have matching extents, and picker_update() has just found them ready. */
void compaction_start(struct segment *const *inputs, size_t count);

/* Retires a segment that is ready and holds nothing worth keeping, without reading it. */
void compaction_discard(struct segment *segment);

/* Copies one slice, or finishes the compaction. Returns whether it did anything. */
bool compaction_step(struct volume *volume);
