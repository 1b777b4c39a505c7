/* Text for a person at a terminal. */
#pragma once

#include "base/buffer.h"

/* Writes `text` to standard output, and frees it. Returns whether it could. */
bool print_and_free(struct buffer *text);

/* Appends text from a user or a peer with its control bytes escaped. */
void print_quoted(struct buffer *text, const char *words);

struct size_text {
    char text[sizeof "1000 KB"];
};

/* Such as "1.5 GB". */
struct size_text print_size(uint64_t bytes);

/* The ending of a noun, after this count. */
static inline const char *print_plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}
