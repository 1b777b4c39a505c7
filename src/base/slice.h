/* A view of bytes that belong to someone else. */
#pragma once

#include <string.h>

#include "base/util.h"

struct slice {
    const char *bytes; /* may be NULL when the length is 0 */
    size_t length;
};

#define SLICE(literal) ((struct slice){"" literal, sizeof(literal) - 1})

static inline struct slice slice_of_string(const char *text)
{
    return (struct slice){text, strlen(text)};
}

static inline bool slice_equal(struct slice a, struct slice b)
{
    return a.length == b.length && (a.length == 0 || memcmp(a.bytes, b.bytes, a.length) == 0);
}

/* Copies the bytes to `at`, and returns their end. */
static inline char *slice_write(char *at, struct slice slice)
{
    if (slice.length > 0)
        memcpy(at, slice.bytes, slice.length);
    return at + slice.length;
}

/* Copies the bytes to `*at`, moves that past them, and returns the copy. */
static inline struct slice slice_copy(char **at, struct slice slice)
{
    struct slice copy = {*at, slice.length};

    *at = slice_write(*at, slice);
    return copy;
}

/* Removes the first `length` bytes from `slice`, and returns them. */
static inline struct slice slice_take(struct slice *slice, size_t length)
{
    assert(length <= slice->length);
    struct slice taken = {slice->bytes, length};
    if (length > 0) {
        slice->bytes += length;
        slice->length -= length;
    }
    return taken;
}

/* Removes and returns all before the first `end`, or all if there is none. Removes `end` too. */
static inline struct slice slice_take_until(struct slice *slice, char end)
{
    const char *found = slice->length > 0 ? memchr(slice->bytes, end, slice->length) : NULL;
    struct slice taken = slice_take(slice, found ? (size_t)(found - slice->bytes) : slice->length);

    slice_take(slice, found != NULL);
    return taken;
}

/* Removes `prefix` from the front of `slice`, if it is there. */
static inline bool slice_take_prefix(struct slice *slice, struct slice prefix)
{
    if (slice->length < prefix.length ||
        !slice_equal((struct slice){slice->bytes, prefix.length}, prefix))
        return false;
    slice_take(slice, prefix.length);
    return true;
}
