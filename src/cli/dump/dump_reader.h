/* A dump in a file or a pipe, as a source of items. It holds one item at a time. */
#pragma once

#include "cli/dump/dump_format.h"

struct dump_reader {
    struct source source;
    const char *name;
    int fd;
    bool has_ended;
    struct buffer input;
    struct dump_parser parser;
};

/* `path` is NULL for standard input. Close the reader whatever the result. */
bool dump_reader_open(struct dump_reader *reader, const char *path, struct error *error);
void dump_reader_close(struct dump_reader *reader);
