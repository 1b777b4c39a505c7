/* A line on standard error that shows how far a long job has come. On a terminal it is redrawn in
 * place; elsewhere it is a new line every few seconds. */
#pragma once

#include "base/util.h"

struct progress {
    bool is_terminal;
    bool is_shown; /* on the terminal's last line, now */
    uint64_t due_ms;
};

void progress_init(struct progress *progress);

/* Cheap enough to ask for each item. */
bool progress_is_due(const struct progress *progress);

void progress_show(struct progress *progress, const char *format, ...) PRINTF_LIKE(2, 3);

/* Call before printing anything else. */
void progress_clear(struct progress *progress);
