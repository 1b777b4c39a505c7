/* Where a volume keeps its segments: in files, or in anonymous memory. src/store/io has both.
 *
 * Checkpoints, the scrub and the disk limit are off unless directory_open() turns them on. */
#pragma once

#include "base/util.h"

struct segment;
struct volume;

struct backend {
    /* A record is written, synced and resident as soon as it is appended, and the log shares -m
     * with the index. This is a flag so that requests pay for no indirect call. */
    bool is_memory;

    /* Each segment costs syncs or a mapping, so in a small volume they are up to
     * `small_segment_factor` times their usual share, but no more than `small_segment_bytes`. */
    unsigned small_segment_factor;
    uint64_t small_segment_bytes;
    /* A young log's segments grow in steps of this size. UINT64_MAX makes all of them full size. */
    uint64_t segment_step_bytes;
    /* A cache that is short of room compacts a segment if one part in this many is garbage. */
    unsigned garbage_share;

    /* Prepares a new segment for `capacity` bytes. */
    void (*create)(struct segment *segment);
    /* Ends the appends to an active segment, which becomes sealed or closed. */
    void (*seal)(struct segment *segment);
    /* Gives back its memory, or its mapping and descriptor. A file stays on the disk. */
    void (*release)(struct segment *segment);
    /* Starts a save of the manifest. */
    void (*save_manifest)(struct volume *volume);
    /* Follows a change of `config.memory_bytes`. */
    void (*apply_memory_limit)(struct volume *volume);
};
