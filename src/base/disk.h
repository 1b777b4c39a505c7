/* The data directory, behind one table of calls so that tests can lose, garble and fail them.
 *
 * Names are plain file names. Calls return 0 (or a file number) on success and -errno on failure.
 * They block, and may be made from the owner or from a job's `work`. */
#pragma once

#include <errno.h>

#include "base/list.h"
#include "base/slice.h"

enum { DISK_PAGE_BYTES = 4096 };

enum disk_open_mode {
    DISK_OPEN_EXISTING,
    DISK_OPEN_EMPTY, /* creates the file, or empties it */
};

/* Blocking work that is kept off the event loop. The caller owns the struct until `done`. */
struct disk_job {
    void (*work)(struct disk_job *job); /* on another thread; jobs run in no particular order */
    void (*done)(struct disk_job *job); /* from poll() */
    struct list entry;                  /* the disk's */
};

/* Brings part of a file into the page cache with one read. It never waits behind a job. It may
 * reach past the end of the file, which stays open until `done`. */
struct disk_fetch {
    int file;
    uint64_t offset;
    size_t length;
    char *copy; /* where to put the bytes as well, or NULL; past the end it is left as it was */
    void (*done)(struct disk_fetch *fetch, int result); /* from poll() */
    struct list entry;                                  /* the disk's */
    int result;                                         /* the disk's */
};

struct disk {
    const char *path;        /* for messages */
    struct reserve *reserve; /* see base/reserve.h; NULL if there is none */

    int (*open)(struct disk *disk, const char *name, enum disk_open_mode mode);
    /* Makes an open file's number stand for the file that has this name. */
    int (*reopen)(struct disk *disk, int file, const char *name);
    void (*close)(struct disk *disk, int file);
    int (*size)(struct disk *disk, int file, uint64_t *bytes);
    /* Whether the file system has given the file a block beyond its contents, to map them. */
    bool (*has_extra_block)(struct disk *disk, int file);
    /* All of the bytes, or an error: reading past the end is -ENODATA. */
    int (*read)(struct disk *disk, int file, uint64_t offset, void *bytes, size_t length);
    /* Reads what the device has, and neither uses nor fills the page cache. `offset`, `length` and
     * the address of `bytes` are multiples of DISK_PAGE_BYTES. Past the end there are zeroes. */
    int (*read_device)(struct disk *disk, const char *name, uint64_t offset, void *bytes,
                       size_t length);
    int (*write)(struct disk *disk, int file, uint64_t offset, struct slice bytes);
    /* Makes the file at least this long, with room on the device for all of it. */
    int (*allocate)(struct disk *disk, int file, uint64_t bytes);
    int (*truncate)(struct disk *disk, int file, uint64_t bytes);
    int (*sync)(struct disk *disk, int file);
    /* Starts writing dirty pages out. It promises nothing. */
    void (*start_writeback)(struct disk *disk, int file, uint64_t offset, uint64_t length);

    /* A new, renamed or removed name survives a power cut only after sync_directory(). */
    int (*rename)(struct disk *disk, const char *from, const char *to);
    int (*remove)(struct disk *disk, const char *name);
    int (*sync_directory)(struct disk *disk);
    int (*list)(struct disk *disk, void (*visit)(void *context, const char *name), void *context);
    int (*free_bytes)(struct disk *disk, uint64_t *bytes);

    /* A read-only view of the first `length` bytes, which follows later writes and outlives
     * close(). It may reach past the end of the file. Bytes that the device cannot deliver read
     * as zeroes, which no checksum accepts. A cold page is read alone, so a scan fetches ahead. */
    int (*map)(struct disk *disk, int file, size_t length, const char **view);
    void (*unmap)(struct disk *disk, const char *view, size_t length);
    /* Maps part of a view anew from `file`, while other threads go on reading it. That frees the
     * part's page tables. It may take in more of the view, on either side. */
    int (*remap)(struct disk *disk, int file, const char *view, size_t offset, size_t length);
    /* Sets the low bit of one byte for each page of a view that can be read without the device.
     * `from` is a multiple of DISK_PAGE_BYTES into the view. */
    int (*resident)(struct disk *disk, const char *from, size_t length, unsigned char *pages);

    /* The rest are the owner's alone. */
    void (*submit)(struct disk *disk, struct disk_job *job);
    void (*fetch)(struct disk *disk, struct disk_fetch *fetch);
    /* Starts the fetches asked for so far and runs `done` for whatever has finished. Makes no
     * system call when there is neither. */
    void (*poll)(struct disk *disk);
    /* Polls until no job or fetch is left, including those that `done` starts. */
    void (*drain)(struct disk *disk);
};

/* Whether a call failed only because the file system, or the user's quota on it, is full. */
static inline bool disk_lacks_room(int result)
{
    return result == -ENOSPC || result == -EDQUOT;
}
