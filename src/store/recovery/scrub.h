/* Reads the whole log from the device, slowly and for ever, to find damage while other copies of
 * the records still exist.
 *
 * A pass takes the segments that there were when it began, in order of id. The reading and checking
 * are jobs off the event loop, and leave the page cache alone. The file "scrub" says how far it has
 * come, so that a restart goes on from there. */
#pragma once

#include "base/statefile.h"
#include "store/io/verify.h"

struct scrub {
    struct volume *volume;
    enum {
        SCRUB_OFF,
        SCRUB_IDLE,
        SCRUB_READING,
        SCRUB_REWRITING, /* a damaged file, from the page cache */
    } state;

    uint64_t segment_id; /* the pass has come to `offset` in this one */
    uint32_t offset;
    uint64_t end_id;        /* the pass leaves out the segments from this id on */
    uint32_t loaded_offset; /* `offset` as the file had it, until a read has started there; or 0 */
    uint64_t rewritten_id;  /* the last segment that the pass has tried to rewrite */
    bool is_due; /* time has passed or a job has ended, so the next may be able to start */

    double credit_bytes; /* how much it may read now: a token bucket */
    uint64_t credited_ms;

    /* The job under way. */
    struct disk_job job;
    struct segment *segment; /* pinned */
    struct verification verification;
    uint32_t stop;
    uint64_t copy_id;
    int result;

    struct statefile file;
    bool is_unsaved;
    uint64_t saved_ms;
};

/* Turns the scrub on, unless its period is 0. Blocks to load its position, if one was saved. */
void scrub_open(struct volume *volume);

/* Earns credit for the time that has passed. */
void scrub_tick(struct volume *volume);

/* Saves the position if that is due. Returns whether the pace allowed it to start a read. */
bool scrub_step(struct volume *volume);
