/* Reads a small file that a person made, perhaps with a Windows editor or by pasting. */
#pragma once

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

/* The length of the space that starts `text`, or 0. Unicode's no-break and zero-width spaces count:
 * they come along with pasted text, and an editor does not show them. */
size_t textfile_space_length(struct slice text);

/* The same for a quotation mark, straight or curly. */
size_t textfile_quote_length(struct slice text);

/* Whether one of those spaces ends `text`. */
bool textfile_ends_in_space(struct slice text);

/* False for text in a legacy code page, unless it is all ASCII. */
bool textfile_is_utf8(struct slice text);

/* Finds what its author is unlikely to have meant as part of a secret or a password. Returns a
 * phrase such as "has quotes around it", or NULL, as it does for random bytes. */
const char *textfile_find_slip(struct slice secret);
