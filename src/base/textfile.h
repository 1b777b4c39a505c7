/* Reads a small file of secrets that a person made, perhaps with a Windows editor. */
#ifndef FAWND_BASE_TEXTFILE_H
#define FAWND_BASE_TEXTFILE_H

#include "base/error.h"
#include "base/slice.h"

struct textfile {
    struct slice text; /* without a UTF-8 byte-order mark */
    char *memory;
    size_t memory_bytes;
};

/* The error does not name the file. Call textfile_free() whatever the result. */
bool textfile_read(struct textfile *file, const char *path, size_t max_bytes, struct error *error);

/* Wipes the memory first. */
void textfile_free(struct textfile *file);

/* Removes the first line from `text`, and returns it without its LF, CRLF or CR. */
struct slice textfile_take_line(struct slice *text);

#endif
