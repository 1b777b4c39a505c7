/* Errors as text. A function that can fail returns false or NULL and fills a `struct error`; each
 * layer on the way up may put its own context in front. */
#pragma once

#include "base/util.h"

struct error {
    char text[512];
};

/* Both return false, so that a caller can `return error_set(...)`. */
bool error_set(struct error *error, const char *format, ...) PRINTF_LIKE(2, 3);

/* Turns "cause" into "context: cause". */
bool error_wrap(struct error *error, const char *format, ...) PRINTF_LIKE(2, 3);
