/* A growable queue of bytes: append at the back, consume from the front.
 *
 *     memory          start              end          capacity
 *       | consumed      | contents        | room         |
 *
 * A zeroed struct is an empty buffer. A buffer keeps its memory when emptied, so steady use does
 * not allocate. Its owner bounds its length. Appending may move the contents. */
#pragma once

#include "base/slice.h"

enum { BUFFER_KEPT_BYTES = 128 * KIB };

struct buffer {
    char *memory;
    size_t start;
    size_t end;
    size_t capacity;
};

/* Releases the memory and leaves an empty buffer. */
void buffer_free(struct buffer *buffer);

/* The slow half of buffer_reserve(). */
void buffer_grow(struct buffer *buffer, size_t room_bytes);

/* Not for the path of a request. */
void buffer_printf(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2, 3);

static inline size_t buffer_length(const struct buffer *buffer)
{
    return buffer->end - buffer->start;
}

static inline struct slice buffer_slice(const struct buffer *buffer)
{
    return (struct slice){buffer->memory == NULL ? NULL : buffer->memory + buffer->start,
                          buffer_length(buffer)};
}

/* Returns room for at least `bytes` at the back. buffer_commit() adds what was written there. */
static inline char *buffer_reserve(struct buffer *buffer, size_t bytes)
{
    if (buffer->capacity - buffer->end < bytes || buffer->memory == NULL)
        buffer_grow(buffer, bytes);
    return buffer->memory + buffer->end;
}

static inline void buffer_commit(struct buffer *buffer, size_t bytes)
{
    buffer->end += bytes;
}

static inline void buffer_append(struct buffer *buffer, struct slice slice)
{
    if (slice.length == 0)
        return;
    memcpy(buffer_reserve(buffer, slice.length), slice.bytes, slice.length);
    buffer_commit(buffer, slice.length);
}

/* The contents as a C string, which lasts until the buffer changes. */
static inline const char *buffer_string(struct buffer *buffer)
{
    *buffer_reserve(buffer, 1) = '\0';
    return buffer->memory + buffer->start;
}

static inline void buffer_clear(struct buffer *buffer)
{
    buffer->start = buffer->end = 0;
}

/* For a buffer that is seldom large: frees its memory if it is empty, and has grown past what
 * steady traffic of small messages needs. */
static inline void buffer_trim(struct buffer *buffer)
{
    if (buffer->capacity > BUFFER_KEPT_BYTES && buffer_length(buffer) == 0)
        buffer_free(buffer);
}

static inline void buffer_consume(struct buffer *buffer, size_t bytes)
{
    assert(bytes <= buffer_length(buffer));
    buffer->start += bytes;
    if (buffer->start == buffer->end)
        buffer_clear(buffer);
}
