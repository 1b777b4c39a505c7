/* Saves the manifest: the one file that lists the stores, segments and extents. Replacing it makes
 * a change of shape, a compaction or a checkpoint durable. recovery/directory.c reads it. */
#pragma once

#include "base/statefile.h"
#include "store/log/state.h"

enum manifest_flag {
    LISTED_OPEN = 1 << 0, /* the listed size is what had been synced, and the file may go on */
    LISTED_DAMAGED = 1 << 1,
    LISTED_DISOWNED = 1 << 2,
};

struct manifest {
    struct volume *volume;
    struct statefile file;
    bool is_failing;     /* the last save failed */
    uint64_t started_ms; /* when the last save began */
};

void manifest_init(struct volume *volume);

/* Whether a save must wait for the detached segments of a reshaped store to close. */
bool manifest_is_blocked(const struct volume *volume);

/* If a save is due, counts it as started and returns true. The back-end must then make it. */
bool manifest_begin_save(struct volume *volume);

/* Marks a lagging manifest dirty, every few seconds. */
void manifest_tick(struct volume *volume);

/* Writes the file: off the event loop; or now, blocking until it would survive a power cut. */
void manifest_save_later(struct volume *volume);
bool manifest_save(struct volume *volume, struct error *error);
