/* One worker's spare buffers. A connection borrows one only while it has unfinished input or
 * unsent output, so an idle connection holds none and steady traffic allocates nothing. A buffer
 * for a large value is not kept here, but goes back to the allocator for any thread to use. */
#ifndef FAWND_SERVER_CLIENT_BUFFER_POOL_H
#define FAWND_SERVER_CLIENT_BUFFER_POOL_H

#include "base/buffer.h"

enum {
    SPARES_SMALLEST_BYTES = 2 * KIB, /* each class is twice the one before */
    SPARES_CLASSES = 7,
};

struct spare;

/* A zeroed struct is empty. */
struct spares {
    size_t max_bytes; /* that it keeps; for the owner to set */
    struct {
        struct spare *top; /* the last one returned, which the cache may still hold */
        size_t count;
        size_t unused_count; /* the lowest `count` since the last trim */
    } classes[SPARES_CLASSES];
    size_t bytes;
};

void spares_destroy(struct spares *spares);

/* The slow half of spares_reserve(). */
void spares_grow(struct spares *spares, struct buffer *buffer, size_t room_bytes);

/* Takes the buffer's memory, if it has any, and leaves it zeroed. */
void spares_release(struct spares *spares, struct buffer *buffer);

/* Frees the spares that nobody has borrowed since the last call. */
void spares_trim(struct spares *spares);

/* As buffer_reserve(). The buffer may also grow by the ordinary calls. */
static inline char *spares_reserve(struct spares *spares, struct buffer *buffer, size_t room_bytes)
{
    if (buffer->capacity - buffer->end < room_bytes || buffer->memory == NULL)
        spares_grow(spares, buffer, room_bytes);
    return buffer->memory + buffer->end;
}

static inline void spares_append(struct spares *spares, struct buffer *buffer, struct slice bytes)
{
    if (bytes.length > 0)
        (void)spares_reserve(spares, buffer, bytes.length);
    buffer_append(buffer, bytes);
}

#endif
