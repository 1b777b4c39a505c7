/* A program that runs as a child of this process, and ends with it however that ends: it then gets
 * SIGTERM, and SIGKILL 0.3 s later. It inherits no file, signal mask or environment. */
#pragma once

#include "base/error.h"
#include "base/slice.h"

enum { CHILD_LINE_MAX_BYTES = 8192 }; /* a longer line is passed on in parts */

struct child_config {
    char *const *arguments; /* the first is the program's path; both arrays end with NULL */
    char *const *environment;

    /* Takes each line that it prints, on a thread that lasts until the child has ended. */
    void (*on_line)(void *context, struct slice line);
    void *context;
};

struct child;

/* The kernel signals the child when the calling thread ends, so that thread must outlive it. */
struct child *child_start(const struct child_config *config, struct error *error);

bool child_has_ended(struct child *child);

/* Sends a signal unless it is 0, waits up to `wait_ms` for the end, kills the child if need be, and
 * frees it. Says how it ended, such as "exited with status 1". No line comes afterwards. */
struct error child_end(struct child *child, int signal_number, uint32_t wait_ms);
