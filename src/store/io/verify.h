/* Checks a segment's file against its checksums, for a job off the event loop.
 *
 * Reads through the page cache prove nothing about the device: the cache hides bytes that have
 * rotted under it, and after a failed sync Linux keeps the pages that were never written, marked
 * clean. So this can read past the cache. */
#ifndef FAWND_STORE_IO_VERIFY_H
#define FAWND_STORE_IO_VERIFY_H

#include "store/log/segment.h"

enum verify_source {
    VERIFY_DEVICE,
    VERIFY_CACHE,
};

struct flaw {
    enum {
        FLAW_NONE,
        FLAW_HEADER,
        FLAW_GAP, /* bytes that do not decode as a frame */
        FLAW_VALUE,
    } kind;
    uint32_t offset;
    uint64_t version; /* the record's; for a gap, a bound on those in it, or 0 if it has none */
    uint64_t hash;    /* of the key whose value it is */
};

struct verification {
    const struct segment *segment; /* pinned; only fields that never change are used */
    enum verify_source source;
    uint64_t file_id; /* in the name that VERIFY_DEVICE reads: the segment's, or a copy's */
    uint32_t offset;  /* of the next frame, or 0 for the header */
    uint32_t end;     /* of the last frame */
    struct flaw flaw;
};

/* Blocks to check frames until `offset` has reached `stop`, or has just passed a flaw. What the
 * device cannot deliver is a flaw. Returns 0, or -errno if it could not look. */
int verify_until(struct verification *verification, uint32_t stop);

/* The same up to `end`, but returns -EBADMSG for a flaw. */
int verify_all(struct verification verification);

#endif
