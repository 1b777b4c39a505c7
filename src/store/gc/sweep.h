/* Scans one segment at a time to unindex what has been flushed or has expired, and to correct the
 * accounts where they are estimates. A sweep writes nothing. */
#ifndef FAWND_STORE_GC_SWEEP_H
#define FAWND_STORE_GC_SWEEP_H

#include "store/io/scan.h"

enum sweep_need {
    SWEEP_NEEDLESS,
    SWEEP_TIDY,    /* little will come of it */
    SWEEP_EXPIRED, /* a good part of the segment has expired */
    SWEEP_FLUSHED,
};

struct sweep {
    struct segment_scan scan; /* has no segment between sweeps */
    enum sweep_need need;
    uint32_t expired_until;
    uint64_t end_version;
};

/* Starts the most needed sweep, unless one is under way. */
void sweep_choose(struct volume *volume);

/* Returns whether it did anything. */
bool sweep_step(struct volume *volume);

/* For a record that leaves the index by other means. */
void sweep_note_kill(const struct segment *segment, struct extent *extent, uint32_t offset,
                     uint32_t bytes);

/* Ends the sweep of a segment that is going away, if there is one. */
void sweep_forget(struct volume *volume, const struct segment *segment);

/* Whether the store's index may still point to records that its extents no longer cover. */
bool sweep_is_owed(const struct store *store);

#endif
