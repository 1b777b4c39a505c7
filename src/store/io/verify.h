/* Checks a segment's file against its checksums, and repairs it from the page cache. These calls
 * block, and are for a job off the event loop that has pinned the segment.
 *
 * Reads through the page cache prove nothing about the device: the cache hides bytes that have
 * rotted under it, and after a failed sync Linux keeps the pages that were never written, marked
 * clean. So this can read past the cache. */
#pragma once

#include "store/log/state.h"

/* In place of a file's id: read the segment through the page cache. */
enum { VERIFY_CACHE = 0 };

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

    uint64_t file_id; /* of the file to read from the device (this or a copy), or VERIFY_CACHE */
    uint32_t offset;  /* of the next frame, or 0 for the header */
    uint32_t end;     /* of the last frame */
    struct flaw flaw;
};

/* Blocks to check frames until `offset` has reached `stop`, or has just passed a flaw. What the
 * device cannot deliver is a flaw. Returns 0, or -errno if it could not look. */
int verify_until(struct verification *verification, uint32_t stop);

/* The same up to `end`, but returns -EBADMSG for a flaw. */
int verify_all(const struct segment *segment, uint64_t file_id, uint32_t from, uint32_t end);

struct rewrite {
    uint64_t copy_id; /* an unused id, to name the copy */
    uint32_t from;    /* the frames from here on must be intact; 0 takes in the header */
    uint32_t end;     /* of the file */
};

/* Replaces the file from the page cache. Writing in place would not do: after a failed sync, a file
 * system may wrongly take the blocks for allocated. So a copy takes the file's name. Until then the
 * copy's name does not match its header, and a start removes it. Readers may go on, but nothing may
 * be appended. Returns 0, -EBADMSG if the cache lacks the bytes too, or another -errno. */
int rewrite_segment(const struct segment *segment, struct rewrite rewrite);
