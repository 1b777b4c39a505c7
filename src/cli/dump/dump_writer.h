/* A dump in a file or a pipe, as a sink for items.
 *
 * A file is written under another name and renamed when it is whole, so a failure leaves the one
 * that was there. What a pipe gets from a failed dump has no trailer. */
#pragma once

#include <limits.h>

#include "cli/dump/dump_format.h"

struct dump_writer {
    struct sink sink;
    const char *name;
    int fd;
    char path[PATH_MAX];      /* with links followed */
    char temporary[PATH_MAX]; /* empty unless there is one to rename or remove */
    struct buffer output;
    struct dump_encoder encoder;
};

/* `path` is NULL for standard output. A process has one writer at a time, since it takes over the
 * signals that end it. Close the writer whatever the result. */
bool dump_writer_open(struct dump_writer *writer, const char *path, struct error *error);

/* Writes the trailer, syncs, and gives the file its name. */
bool dump_writer_finish(struct dump_writer *writer, struct error *error);

/* Removes a file that was not finished. */
void dump_writer_close(struct dump_writer *writer);
