/* The one file that says which stores and segments there are. Replacing it is the atomic switch of
 * every change of shape, compaction and checkpoint. Saves are numbered from 1. */
#ifndef FAWND_STORE_IO_MANIFEST_H
#define FAWND_STORE_IO_MANIFEST_H

#include "base/statefile.h"

struct volume;

enum manifest_flag {
    LISTED_OPEN = 1 << 0, /* its size is what had been synced, and the file may go on */
    LISTED_DAMAGED = 1 << 1,
    LISTED_DISOWNED = 1 << 2,
};

struct manifest {
    struct statefile file;
    bool is_stale;  /* it must be saved */
    bool is_behind; /* more has been synced than it says, which can wait */
    bool is_failing;
    uint64_t started;
    uint64_t saved;
    uint64_t started_ms;
    size_t bytes;
};

void manifest_init(struct volume *volume);

/* Asks for a save, and returns the number of the first that will have today's state. */
uint64_t mark_manifest_dirty(struct volume *volume);

/* Whether a save must wait for the log of a store that is changing shape. */
bool manifest_is_blocked(const struct volume *volume);

/* Starts a save if one is due. Returns whether it did. */
bool manifest_step(struct volume *volume);

void manifest_tick(struct volume *volume);

/* Saves it now, and blocks until that would survive a power cut. */
bool manifest_save(struct volume *volume, struct error *error);

#endif
