/* Where a server's log goes: to standard error, a file or syslog. */
#pragma once

#include "base/error.h"
#include "base/log.h"

struct logger {
    struct log log;
    const char *path; /* NULL without a file */
    int fd;
    bool has_created_file;
    _Atomic bool is_behind_rotation; /* `fd` is a file that was rotated, and the log has said so */
    _Atomic bool is_detached;        /* standard error is gone */
};

/* Starts with standard error. */
void logger_init(struct logger *logger);

/* Appends to this file from now on, and follows its name when it is rotated. Errors still go to
 * standard error too. Call it before any thread starts; `path` outlives the logger. */
bool logger_open_file(struct logger *logger, const char *path, struct error *error);

void logger_close(struct logger *logger);
