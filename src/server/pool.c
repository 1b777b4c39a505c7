#include "server/pool.h"

#include "base/memory.h"

enum {
    /* Values tend to be powers of two, and their headers must not push them up a class. */
    HEADROOM_BYTES = 1 * KIB
};

/* Written over the start of a buffer that is not in use. */
struct pool_spare {
    struct pool_spare *next;
    size_t capacity;
};

static size_t class_bytes(size_t rank)
{
    return ((size_t)POOL_SMALLEST_BYTES << rank) + HEADROOM_BYTES;
}

/* The first class that holds `bytes`, or else the last. */
static size_t class_for(size_t bytes)
{
    size_t rank = 0;

    while (rank + 1 < POOL_CLASSES && class_bytes(rank) < bytes)
        rank++;
    return rank;
}

static struct buffer take_spare(struct pool *pool, size_t rank)
{
    struct pool_spare *spare = pool->classes[rank].top;

    pool->classes[rank].top = spare->next;
    pool->classes[rank].count--;
    pool->classes[rank].unused_count =
        min_size(pool->classes[rank].unused_count, pool->classes[rank].count);
    pool->spare_bytes -= spare->capacity;
    return (struct buffer){.memory = (char *)spare, .capacity = spare->capacity};
}

bool pool_has_spare(const struct pool *pool, size_t bytes)
{
    const struct pool_spare *spare = pool->classes[class_for(bytes)].top;

    return spare != NULL && spare->capacity >= bytes;
}

static struct buffer borrow(struct pool *pool, size_t bytes)
{
    if (pool_has_spare(pool, bytes))
        return take_spare(pool, class_for(bytes));

    size_t capacity = max_size(bytes, class_bytes(class_for(bytes)));
    return (struct buffer){.memory = memory_resize(NULL, capacity, 1), .capacity = capacity};
}

void pool_grow(struct pool *pool, struct buffer *buffer, size_t room_bytes)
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
    pool_release(pool, buffer);
    *buffer = larger;
}

void pool_release(struct pool *pool, struct buffer *buffer)
{
    if (buffer->memory == NULL)
        return;
    if (buffer->capacity < class_bytes(0) ||
        pool->spare_bytes + buffer->capacity > POOL_SPARE_MAX_BYTES) {
        buffer_free(buffer);
        return;
    }
    size_t rank = class_for(buffer->capacity);
    if (class_bytes(rank) > buffer->capacity)
        rank--;

    struct pool_spare *spare = (void *)buffer->memory;
    *spare = (struct pool_spare){pool->classes[rank].top, buffer->capacity};
    pool->classes[rank].top = spare;
    pool->classes[rank].count++;
    pool->spare_bytes += buffer->capacity;
    *buffer = (struct buffer){0};
}

void pool_trim(struct pool *pool)
{
    for (size_t rank = 0; rank < POOL_CLASSES; rank++) {
        for (size_t left = pool->classes[rank].unused_count; left > 0; left--)
            free(take_spare(pool, rank).memory);
        pool->classes[rank].unused_count = pool->classes[rank].count;
    }
}

void pool_destroy(struct pool *pool)
{
    for (size_t rank = 0; rank < POOL_CLASSES; rank++)
        while (pool->classes[rank].top != NULL)
            free(take_spare(pool, rank).memory);
}
