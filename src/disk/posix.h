/* A real data directory. */
#pragma once

#include "base/disk.h"
#include "base/error.h"

struct disk_posix_config {
    const char *path;
    bool read_only;   /* for inspection: the directory must exist, and nothing in it changes */
    bool no_io_uring; /* fetch with threads even where io_uring works */
};

/* Creates the directory if need be, checks that it is writable, and locks it against other
 * processes. Starts threads, so fork first. */
struct disk *disk_posix_open(const struct disk_posix_config *config, struct error *error);

/* The disk must have been drained. */
void disk_posix_close(struct disk *disk);

/* Becomes readable when poll() has something to finish, and stays so until it has been called. */
int disk_posix_event_fd(struct disk *disk);

/* "io_uring" or "threads". */
const char *disk_posix_read_engine(struct disk *disk);
