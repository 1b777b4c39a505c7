/* A small file that is only ever replaced whole: checksummed, versioned and atomic. */
#pragma once

#include "base/buffer.h"
#include "base/disk.h"
#include "base/error.h"

enum statefile_result {
    STATEFILE_LOADED,
    STATEFILE_ABSENT,
    STATEFILE_FAILED, /* unreadable, damaged or of a newer format: the error names which */
};

struct statefile {
    struct disk *disk;
    const char *name;
    uint16_t format; /* written with the file; a higher one is refused */

    /* Tells how statefile_save_later() ended; `error` is NULL on success. */
    void (*saved)(struct statefile *file, const struct error *error);
    bool lacked_room; /* the last save failed only because the disk is full, reserve and all */

    /* The rest is private, and starts zeroed. */
    bool saving;
    int result;
    struct disk_job job;
    struct buffer contents;
};

/* Appends the file's contents to `contents`. What it returns would survive a power cut. */
enum statefile_result statefile_load(const struct statefile *file, struct buffer *contents,
                                     struct error *error);

/* Blocks until the new contents would survive a power cut. */
bool statefile_save(struct statefile *file, struct slice contents, struct error *error);

/* The same, off the event loop, with a copy of `contents`. One at a time: `saving` is true until
 * just before `saved` is called. */
void statefile_save_later(struct statefile *file, struct slice contents);

/* Releases what a save that will never finish still holds. Harmless at any other time. */
void statefile_abandon(struct statefile *file);
