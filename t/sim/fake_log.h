/* A log that a test can read back. It needs no freeing, and is for one thread. */
#pragma once

#include "base/log.h"

enum { FAKE_LOG_BYTES = 16384 };

struct fake_log {
    struct log log;
    unsigned lines[LOG_LEVEL_DEBUG + 1]; /* how many, by level */
    size_t length;
    char text[FAKE_LOG_BYTES]; /* the latest lines, each with its newline, and a NUL */
};

/* Also empties a log that is in use. */
void fake_log_init(struct fake_log *fake);

bool fake_log_has(const struct fake_log *fake, const char *text);
