/* One worker's pool of buffers. A connection borrows one only while it has unfinished input or
 * unsent output, so an idle connection holds none and steady traffic allocates nothing. A buffer
 * for a large value is not kept here, but among the blocks (base/blocks.h), for any thread to use.
 */
#pragma once

#include "base/buffer.h"

enum {
    BUFFER_POOL_SMALLEST_BYTES = 2 * KIB, /* each class is twice the one before */
    BUFFER_POOL_CLASSES = 7,
};

struct free_buffer;

/* A zeroed struct is empty. */
struct buffer_pool {
    size_t max_bytes; /* that it keeps; for the owner to set */
    struct {
        struct free_buffer *top; /* the last one returned, which the cache may still hold */
        size_t count;
        size_t unused_count; /* the lowest `count` since the last trim */
    } classes[BUFFER_POOL_CLASSES];
    size_t bytes;
};

void buffer_pool_destroy(struct buffer_pool *pool);

/* The slow half of buffer_pool_reserve(). */
void buffer_pool_grow(struct buffer_pool *pool, struct buffer *buffer, size_t room_bytes);

/* Takes the buffer's memory, if it has any, and leaves it zeroed. */
void buffer_pool_release(struct buffer_pool *pool, struct buffer *buffer);

/* Frees the buffers that nobody has borrowed since the last call. */
void buffer_pool_trim(struct buffer_pool *pool);

/* As buffer_reserve(). The buffer may also grow by the ordinary calls. */
static inline char *buffer_pool_reserve(struct buffer_pool *pool, struct buffer *buffer,
                                        size_t room_bytes)
{
    if (buffer->capacity - buffer->end < room_bytes || buffer->memory == NULL)
        buffer_pool_grow(pool, buffer, room_bytes);
    return buffer->memory + buffer->end;
}

static inline void buffer_pool_append(struct buffer_pool *pool, struct buffer *buffer,
                                      struct slice bytes)
{
    if (bytes.length > 0)
        (void)buffer_pool_reserve(pool, buffer, bytes.length);
    buffer_append(buffer, bytes);
}
