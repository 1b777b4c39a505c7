/* A sweep scans one segment to unindex what has been flushed or has expired, and to recount the
 * accounts where they are estimates. It writes nothing. */
#pragma once

#include "store/io/scan.h"

/* In rising order of urgency. */
enum sweep_need {
    SWEEP_NEEDLESS,
    SWEEP_TIDY,    /* a few items have expired, or the accounts are estimates */
    SWEEP_EXPIRED, /* a good part of the segment has expired */
    SWEEP_FLUSHED, /* the index points to records below the floor */
};

struct sweep {
    struct segment_scan scan; /* has no segment between sweeps */
    enum sweep_need need;
    uint32_t expired_until; /* it unindexes items with deadlines up to this */
    uint64_t end_version;   /* it can stop at this version */
};

/* Starts the most urgent sweep, unless one is under way. */
void sweep_schedule(struct volume *volume);

/* Scans one slice. Returns whether it did anything. */
bool sweep_step(struct volume *volume);

/* Ends the sweep of this segment, if there is one. */
void sweep_stop(struct segment *segment);

/* Whether the store's index may still point to records that its extents no longer cover. */
bool sweep_is_owed(const struct store *store);
