#include "base/log.h"

#include <stdarg.h>
#include <stdio.h>

enum { LINE_MAX_BYTES = 1024, ESCAPE_BYTES = 4 };

static void escape_controls(char *out, const char *text)
{
    for (const unsigned char *at = (const unsigned char *)text; *at != '\0'; at++) {
        if (*at < ' ' || *at == 0x7f)
            out += snprintf(out, ESCAPE_BYTES + 1, "\\x%02x", *at);
        else
            *out++ = (char)*at;
    }
    *out = '\0';
}

void log_line(struct log *log, enum log_level level, const char *format, ...)
{
    char line[LINE_MAX_BYTES];
    char escaped[LINE_MAX_BYTES * ESCAPE_BYTES];
    va_list arguments;

    if ((int)level - LOG_LEVEL_NOTICE > log->verbosity)
        return;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    escape_controls(escaped, line);
    log->write(log, level, escaped);
}

void log_write_stderr(struct log *log, enum log_level level, const char *line)
{
    (void)log;
    (void)fprintf(stderr, "fawnd: %s%s\n", level == LOG_LEVEL_WARNING ? "warning: " : "", line);
}
