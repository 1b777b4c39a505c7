/* Memory for the views of fake files. Most of a view lies past the end of its file, so clearing it
 * all would cost more than using it, and so would a new mapping for each. */
#pragma once

#include <stddef.h>

/* Zeroes. */
char *fake_pages_new(size_t length);

/* Only the first `used` bytes have been written. Any later use raises SIGSEGV, in every build, for
 * as long as it takes to free at least 32 more of that size. */
void fake_pages_free(char *bytes, size_t length, size_t used);
