#include "server/client/buffer_pool.h"

enum {
    /* Values tend to be powers of two, and their headers must not push them up a class. */
    HEADROOM_BYTES = 1 * KIB
};

/* Written over the start of a buffer that is not in use. */
struct free_buffer {
    struct free_buffer *next;
    size_t capacity;
};

static size_t class_bytes(size_t rank)
{
    return ((size_t)BUFFER_POOL_SMALLEST_BYTES << rank) + HEADROOM_BYTES;
}

/* The first class that holds `bytes`, or else the last. */
static size_t class_for(size_t bytes)
{
    size_t rank = 0;

    while (rank + 1 < BUFFER_POOL_CLASSES && class_bytes(rank) < bytes)
        rank++;
    return rank;
}

static struct buffer take_free(struct buffer_pool *pool, size_t rank)
{
    struct free_buffer *top = pool->classes[rank].top;

    pool->classes[rank].top = top->next;
    pool->classes[rank].count--;
    pool->classes[rank].unused_count =
        min_size(pool->classes[rank].unused_count, pool->classes[rank].count);
    pool->bytes -= top->capacity;
    return (struct buffer){.memory = (char *)top, .capacity = top->capacity};
}

static struct buffer borrow(struct buffer_pool *pool, size_t bytes)
{
    const struct free_buffer *top = pool->classes[class_for(bytes)].top;

    if (top != NULL && top->capacity >= bytes)
        return take_free(pool, class_for(bytes));

    struct buffer fresh = {0};
    buffer_grow(&fresh, max_size(bytes, class_bytes(class_for(bytes))));
    return fresh;
}

void buffer_pool_grow(struct buffer_pool *pool, struct buffer *buffer, size_t room_bytes)
{
    struct slice contents = buffer_slice(buffer);

    /* Whichever way room is made, as much again can be added before the contents move again. */
    if (buffer->memory != NULL && buffer->start >= contents.length &&
        buffer->capacity - contents.length >= room_bytes) {
        memcpy(buffer->memory, contents.bytes, contents.length);
        buffer->start = 0;
        buffer->end = contents.length;
        return;
    }
    struct buffer larger =
        borrow(pool, contents.length + max_size(room_bytes, contents.length / 2));
    buffer_append(&larger, contents);
    buffer_pool_release(pool, buffer);
    *buffer = larger;
}

void buffer_pool_release(struct buffer_pool *pool, struct buffer *buffer)
{
    if (buffer->memory == NULL)
        return;
    if (buffer->capacity < class_bytes(0) ||
        buffer->capacity > class_bytes(BUFFER_POOL_CLASSES - 1) ||
        pool->bytes + buffer->capacity > pool->max_bytes) {
        buffer_free(buffer);
        return;
    }
    size_t rank = class_for(buffer->capacity);
    if (class_bytes(rank) > buffer->capacity)
        rank--;

    struct free_buffer *top = (void *)buffer->memory;
    *top = (struct free_buffer){pool->classes[rank].top, buffer->capacity};
    pool->classes[rank].top = top;
    pool->classes[rank].count++;
    pool->bytes += buffer->capacity;
    *buffer = (struct buffer){0};
}

static void free_top(struct buffer_pool *pool, size_t rank)
{
    struct buffer buffer = take_free(pool, rank);

    buffer_free(&buffer);
}

void buffer_pool_trim(struct buffer_pool *pool)
{
    for (size_t rank = 0; rank < BUFFER_POOL_CLASSES; rank++) {
        for (size_t left = pool->classes[rank].unused_count; left > 0; left--)
            free_top(pool, rank);
        pool->classes[rank].unused_count = pool->classes[rank].count;
    }
}

void buffer_pool_destroy(struct buffer_pool *pool)
{
    for (size_t rank = 0; rank < BUFFER_POOL_CLASSES; rank++)
        while (pool->classes[rank].top != NULL)
            free_top(pool, rank);
}
