/* Messages for the operator. A line says what happened and, where there is one, what to do. */
#pragma once

#include "base/util.h"

enum log_level {
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_NOTICE, /* the last level that is shown by default */
    LOG_LEVEL_INFO,   /* -v */
    LOG_LEVEL_DEBUG,  /* -vv */
};

enum {
    LOG_SILENT = LOG_LEVEL_ERROR - LOG_LEVEL_NOTICE - 1
}; /* a verbosity that drops every line */

struct log {
    /* Takes one line, without its newline, from any thread. */
    void (*write)(struct log *log, enum log_level level, const char *line);
    _Atomic int verbosity; /* how many levels past NOTICE are shown */
};

/* Control bytes in the result are escaped, so text from a user or a peer cannot forge a line. */
void log_line(struct log *log, enum log_level level, const char *format, ...) PRINTF_LIKE(3, 4);

#define log_error(log, ...) log_line(log, LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(log, ...) log_line(log, LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_notice(log, ...) log_line(log, LOG_LEVEL_NOTICE, __VA_ARGS__)
#define log_info(log, ...) log_line(log, LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(log, ...) log_line(log, LOG_LEVEL_DEBUG, __VA_ARGS__)

/* A `write` that prints to standard error. */
void log_write_stderr(struct log *log, enum log_level level, const char *line);
