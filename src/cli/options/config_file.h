/* The syntax of --config, which is that of Debian's /etc/memcached.conf. */
#pragma once

#include "base/error.h"

enum {
    CONFIG_FILE_MAX_BYTES = 256 * 1024,
    CONFIG_LINE_WORDS_MAX = 64,
};

/* A line that is not blank or a comment, shaped like the arguments of main(). */
struct config_line {
    unsigned number;
    int argc;
    char *argv[1 + CONFIG_LINE_WORDS_MAX + 1];
};

/* The line and its words last only for the call. */
typedef bool config_line_handler(void *context, struct config_line *line, struct error *error);

/* Stops at the first error, its own or the handler's, and puts the file and the line before it. */
bool config_file_read(const char *path, config_line_handler *handler, void *context,
                      struct error *error);
