#include "server/client/buffer_pool.h"

#include "base/memory.h"

enum {
    /* Values tend to be powers of two, and their headers must not push them up a class. */
    HEADROOM_BYTES = 1 * KIB
};

/* Written over the start of a buffer that is not in use. */
struct spare {
    struct spare *next;
    size_t capacity;
};

static size_t class_bytes(size_t rank)
{
    return ((size_t)SPARES_SMALLEST_BYTES << rank) + HEADROOM_BYTES;
}

/* The first class that holds `bytes`, or else the last. */
static size_t class_for(size_t bytes)
{
    size_t rank = 0;

    while (rank + 1 < SPARES_CLASSES && class_bytes(rank) < bytes)
        rank++;
    return rank;
}

static struct buffer take_spare(struct spares *spares, size_t rank)
{
    struct spare *spare = spares->classes[rank].top;

    spares->classes[rank].top = spare->next;
    spares->classes[rank].count--;
    spares->classes[rank].unused_count =
        min_size(spares->classes[rank].unused_count, spares->classes[rank].count);
    spares->bytes -= spare->capacity;
    return (struct buffer){.memory = (char *)spare, .capacity = spare->capacity};
}

static struct buffer borrow(struct spares *spares, size_t bytes)
{
    const struct spare *spare = spares->classes[class_for(bytes)].top;

    if (spare != NULL && spare->capacity >= bytes)
        return take_spare(spares, class_for(bytes));

    size_t capacity = max_size(bytes, class_bytes(class_for(bytes)));
    return (struct buffer){.memory = memory_resize(NULL, capacity, 1), .capacity = capacity};
}

void spares_grow(struct spares *spares, struct buffer *buffer, size_t room_bytes)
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
        borrow(spares, contents.length + max_size(room_bytes, contents.length / 2));
    buffer_append(&larger, contents);
    spares_release(spares, buffer);
    *buffer = larger;
}

void spares_release(struct spares *spares, struct buffer *buffer)
{
    if (buffer->memory == NULL)
        return;
    if (buffer->capacity < class_bytes(0) || buffer->capacity > class_bytes(SPARES_CLASSES - 1) ||
        spares->bytes + buffer->capacity > spares->max_bytes) {
        buffer_free(buffer);
        return;
    }
    size_t rank = class_for(buffer->capacity);
    if (class_bytes(rank) > buffer->capacity)
        rank--;

    struct spare *spare = (void *)buffer->memory;
    *spare = (struct spare){spares->classes[rank].top, buffer->capacity};
    spares->classes[rank].top = spare;
    spares->classes[rank].count++;
    spares->bytes += buffer->capacity;
    *buffer = (struct buffer){0};
}

void spares_trim(struct spares *spares)
{
    for (size_t rank = 0; rank < SPARES_CLASSES; rank++) {
        for (size_t left = spares->classes[rank].unused_count; left > 0; left--)
            free(take_spare(spares, rank).memory);
        spares->classes[rank].unused_count = spares->classes[rank].count;
    }
}

void spares_destroy(struct spares *spares)
{
    for (size_t rank = 0; rank < SPARES_CLASSES; rank++)
        while (spares->classes[rank].top != NULL)
            free(take_spare(spares, rank).memory);
}
