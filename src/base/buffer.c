#include "base/buffer.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/blocks.h"

enum { BUFFER_MIN_BYTES = 128 };

void buffer_free(struct buffer *buffer)
{
    block_free(buffer->memory);
    *buffer = (struct buffer){0};
}

void buffer_grow(struct buffer *buffer, size_t room_bytes)
{
    size_t length = buffer_length(buffer);

    /* Sliding pays only once as much was consumed as has to move; otherwise a full queue would
     * be copied for every append. */
    if (buffer->start > 0 && buffer->start >= length) {
        memcpy(buffer->memory, buffer->memory + buffer->start, length);
        buffer->start = 0;
        buffer->end = length;
        if (buffer->capacity - length >= room_bytes)
            return;
    }
    size_t wanted = max_size(buffer->end + room_bytes, buffer->capacity + buffer->capacity / 2);
    buffer->capacity = max_size(wanted, BUFFER_MIN_BYTES);
    buffer->memory = block_grow(buffer->memory, buffer->end, buffer->capacity);
}

void buffer_printf(struct buffer *buffer, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    int length = vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);
    assert(length >= 0);

    size_t room = (size_t)length + 1;
    va_start(arguments, format);
    (void)vsnprintf(buffer_reserve(buffer, room), room, format, arguments);
    va_end(arguments);
    buffer_commit(buffer, (size_t)length);
}
