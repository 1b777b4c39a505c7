/* A checkpoint's file: checksummed blocks, each read or written by one job off the event loop.
 *
 *     | length u32 | checksum u64 | body | length ... */
#pragma once

#include "store/log/state.h"

struct blockfile {
    uint64_t id;     /* 0 while it is closed */
    uint64_t offset; /* of the next block */
    bool is_busy;    /* nothing here may be touched until it is false again */
    int result;      /* 0 or -errno; -EBADMSG for a block that fails its checksum */
    struct buffer block;

    /* The rest is private. */
    struct disk_job job;
    struct volume *volume;
    int file;
    bool is_last;
};

/* The file itself is opened by the first job. */
void blockfile_open(struct blockfile *file, struct volume *volume, uint64_t id);
void blockfile_close(struct blockfile *file);

/* Returns the buffer in which to build the body of the next block. */
struct buffer *blockfile_begin(struct blockfile *file);

/* Starts writing that block. After the last, the file and its name are synced. */
void blockfile_write(struct blockfile *file, bool is_last);

/* Starts reading the block at `offset`. Once it is no longer busy, blockfile_body() has that. */
void blockfile_read(struct blockfile *file);
struct slice blockfile_body(const struct blockfile *file);

/* A failed read's `result`, in words. */
const char *blockfile_problem(const struct blockfile *file);
