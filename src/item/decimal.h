/* Unsigned decimal numbers, as counters and command lines hold them. */
#pragma once

#include "base/slice.h"

enum { DECIMAL_MAX_BYTES = 20 };

/* As lenient as memcached: white space and a plus sign may come first, and whatever follows white
 * space or a NUL after the digits is ignored. Returns false for anything else, or on overflow. */
bool decimal_parse(struct slice text, uint64_t *number);

/* Writes at most DECIMAL_MAX_BYTES, with no terminator, and returns their end. */
static inline char *decimal_write(char *at, uint64_t number)
{
    size_t length = 1;

    for (uint64_t limit = 10; length < DECIMAL_MAX_BYTES && number >= limit; limit *= 10)
        length++;
    for (size_t i = length; i > 0; i--, number /= 10)
        at[i - 1] = (char)('0' + number % 10);
    return at + length;
}
