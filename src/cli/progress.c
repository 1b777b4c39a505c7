#include "cli/progress.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"

enum {
    TERMINAL_INTERVAL_MS = 100,
    LOGGED_INTERVAL_MS = 5000,
    LINE_MAX_BYTES = 80, /* a line that wraps cannot be redrawn */
};

#define ERASE_LINE "\r\033[K"

void progress_init(struct progress *progress)
{
    *progress = (struct progress){.is_terminal = isatty(STDERR_FILENO) == 1};
}

bool progress_is_due(const struct progress *progress)
{
    return clock_steady_ms(&clock_system) >= progress->due_ms;
}

void progress_show(struct progress *progress, const char *format, ...)
{
    char line[LINE_MAX_BYTES];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    (void)fprintf(stderr, progress->is_terminal ? ERASE_LINE "%s" : "%s\n", line);
    progress->is_shown = progress->is_terminal;
    progress->due_ms = clock_steady_ms(&clock_system) +
                       (progress->is_terminal ? TERMINAL_INTERVAL_MS : LOGGED_INTERVAL_MS);
}

void progress_clear(struct progress *progress)
{
    if (progress->is_shown)
        (void)fputs(ERASE_LINE, stderr);
    progress->is_shown = false;
}
