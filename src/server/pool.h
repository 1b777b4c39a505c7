/* One worker's spare buffers. A connection borrows one only while it has unfinished input or
 * unsent output, so an idle connection holds none and steady traffic allocates nothing. */
#ifndef FAWND_SERVER_POOL_H
#define FAWND_SERVER_POOL_H

#include "base/buffer.h"

enum {
    POOL_SMALLEST_BYTES = 2 * KIB, /* each class is twice the one before */
    POOL_CLASSES = 20,
    POOL_SPARE_MAX_BYTES = 64 * MIB,
};

struct pool_spare;

/* A zeroed pool is empty. */
struct pool {
    struct {
        struct pool_spare *top; /* the last one returned, which the cache may still hold */
        size_t count;
        size_t unused_count; /* the lowest `count` since the last trim */
    } classes[POOL_CLASSES];
    size_t spare_bytes;
};

void pool_destroy(struct pool *pool);

/* The slow half of pool_reserve(). */
void pool_grow(struct pool *pool, struct buffer *buffer, size_t room_bytes);

/* Takes the buffer's memory, if it has any, and leaves it zeroed. */
void pool_release(struct pool *pool, struct buffer *buffer);

/* Whether a buffer of this size can be lent without allocating. */
bool pool_has_spare(const struct pool *pool, size_t bytes);

/* Frees the spares that nobody has borrowed since the last call. */
void pool_trim(struct pool *pool);

/* As buffer_reserve(). The buffer may also grow by the ordinary calls. */
static inline char *pool_reserve(struct pool *pool, struct buffer *buffer, size_t room_bytes)
{
    if (buffer->capacity - buffer->end < room_bytes || buffer->memory == NULL)
        pool_grow(pool, buffer, room_bytes);
    return buffer->memory + buffer->end;
}

static inline void pool_append(struct pool *pool, struct buffer *buffer, struct slice bytes)
{
    if (bytes.length > 0)
        (void)pool_reserve(pool, buffer, bytes.length);
    buffer_append(buffer, bytes);
}

#endif
