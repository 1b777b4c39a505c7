/* The compaction picker estimates, from the extents' accounts alone, what compacting each segment
 * would free. picker_update() makes the estimates, and the other calls only read them. */
#pragma once

#include "store/log/state.h"

enum { SCORE_WHOLE = 1024 };

/* What GC knows of one store. */
struct store_gc {
    /* Written by the scheduler, mostly at each tick. */
    uint64_t last_seen;
    uint64_t stable_seen;
    unsigned quiet_ticks;    /* for which nothing has been appended */
    unsigned unstable_ticks; /* for which synced records have not become stable */
    bool is_stuck;           /* that has gone on so long that waiting for its chain will not help */
    bool is_frozen;          /* its chain cannot append a watermark now, so it cannot evict */
    uint64_t shrink_hash;    /* the next table of the index to trim */

    /* Gathered by picker_update() as it goes through the segments, oldest first. */
    uint64_t first_superseder; /* the lowest `accounts.first_superseder` in older segments */
    uint64_t cursors_horizon;
    uint64_t blocked_bytes;   /* of deletes that must stay because older segments have their puts */
    uint64_t blocked_version; /* the newest of those */
};

struct compaction_option {
    struct segment *segment; /* NULL if nothing would be freed */
    uint64_t score;          /* bytes freed for each byte read, out of SCORE_WHOLE */
};

struct compaction_options {
    struct compaction_option now;
    struct compaction_option later; /* once all that has been appended is sealed and final */
    struct segment *at_rest;        /* worth compacting even with room to spare, now or later */
    uint64_t flushed_bytes;         /* of segments wholly below floors, which need no compaction */
};

/* Sets each extent's purge horizon, forgets the superseded puts that have become garbage, and sets
 * each segment's readiness and gain. Compaction may start only right after this. */
void picker_update(struct volume *volume);

/* The best segments to compact. */
struct compaction_options picker_options(const struct volume *volume);

/* The best blocker: a segment whose few superseded puts keep many deletes from being purged. The
 * score counts those deletes. `*is_ready` says whether compacting it now would unblock them. */
struct compaction_option picker_blocker(const struct volume *volume, bool *is_ready);

/* Fills `inputs` with a segment that is ready and those neighbours that are cheap to take along.
 * Returns how many there are, at most COMPACTION_INPUTS_MAX. */
size_t picker_gather(struct segment *chosen, struct segment **inputs);

/* The same with the two smallest neighbours that can be joined, or with none. */
size_t picker_fragments(const struct volume *volume, struct segment **inputs);

/* Whether the segment holds nothing that compaction would need to look at. */
bool picker_is_all_garbage(const struct segment *segment);
