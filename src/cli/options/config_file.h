/* The syntax of --config, which is that of Debian's /etc/memcached.conf. */
#pragma once

#include "base/error.h"
#include "base/slice.h"

enum {
    CONFIG_FILE_MAX_BYTES = 256 * 1024,
    CONFIG_LINE_WORDS_MAX = 64,
};

/* A line, shaped like the arguments of main(). `argc` is 1 if it is blank or a comment. */
struct config_line {
    int argc;
    char *argv[1 + CONFIG_LINE_WORDS_MAX + 1];
};

/* The words are put in `room`, which is one byte longer than `text`. */
bool config_split_line(struct config_line *line, struct slice text, char *room,
                       struct error *error);
