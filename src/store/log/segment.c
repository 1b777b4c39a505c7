#include "store/log/segment.h"

#include "base/blocks.h"
#include "base/memory.h"
#include "store/log/state.h"

enum {
    PENDING_MIN_BYTES = 1 * KIB,
    PENDING_KEPT_BYTES = 64 * KIB,
    RETAINED_UNIT_BYTES = 16, /* less than any frame, so each has a bit of its own */
};

void segment_enlist(struct segment *segment)
{
    struct volume *volume = segment->volume;
    size_t at = volume->segment_count++;

    volume->segments =
        memory_resize(volume->segments, volume->segment_count, sizeof(struct segment *));
    for (; at > 0 && volume->segments[at - 1]->header.first > segment->header.first; at--)
        volume->segments[at] = volume->segments[at - 1];
    volume->segments[at] = segment;
    volume->layout++;
}

void segment_delist(struct segment *segment)
{
    struct volume *volume = segment->volume;
    size_t kept = 0;

    for (size_t i = 0; i < volume->segment_count; i++) {
        if (volume->segments[i] != segment)
            volume->segments[kept++] = volume->segments[i];
    }
    volume->segment_count = kept;
    volume->layout++;
}

void segment_attach(struct segment *segment, struct store *store)
{
    assert(segment->appender == NULL && segment->state != SEGMENT_CLOSED);
    segment->appender = store;
    list_append(&store->flush.unclosed, &segment->unclosed_entry);
}

void segment_detach(struct segment *segment)
{
    segment->appender = NULL;
    list_remove(&segment->unclosed_entry);
}

/* The record being appended may point into the old buffer, so that is not freed at once. */
static void grow_pending(struct segment *segment, size_t used, size_t needed)
{
    char *old = segment->pending;

    segment->pending_capacity = max_size(needed + needed / 2, PENDING_MIN_BYTES);
    segment->pending = block_grow(NULL, 0, segment->pending_capacity);
    if (old != NULL) {
        memcpy(segment->pending, old, used);
        reclaim_retire(segment->volume->reclaim, old, block_free);
    }
}

char *segment_reserve(struct segment *segment, uint32_t bytes)
{
    assert(segment->state == SEGMENT_ACTIVE && bytes <= segment->capacity - segment->size);
    if (segment->volume->backend->is_memory)
        return (char *)segment->view + segment->size;

    size_t used = segment->size - segment_written(segment);
    if (used + bytes > segment->pending_capacity)
        grow_pending(segment, used, used + bytes);
    return segment->pending + used;
}

void segment_commit(struct segment *segment, uint32_t bytes)
{
    segment->size += bytes;
    segment->volume->usage.log_bytes += bytes;
    if (segment->volume->backend->is_memory)
        atomic_store_explicit(&segment->written, segment->size, memory_order_release);
}

void segment_trim(struct segment *segment)
{
    if (segment->pending == NULL || segment_written(segment) < segment->size)
        return;
    if (segment->state != SEGMENT_ACTIVE || segment->pending_capacity > PENDING_KEPT_BYTES) {
        block_free(segment->pending);
        segment->pending = NULL;
        segment->pending_capacity = 0;
    }
}

void segment_retain(struct segment *segment, uint32_t offset)
{
    uint32_t unit = offset / RETAINED_UNIT_BYTES;

    assert(segment->gc.activity == GC_COMPACTING);
    if (segment->gc.retained == NULL)
        segment->gc.retained = memory_zeroed(segment->size / RETAINED_UNIT_BYTES / 8 + 1, 1);
    segment->gc.retained[unit / 8] |= (uint8_t)(1U << unit % 8);
}

bool segment_is_retained(const struct segment *segment, uint32_t offset)
{
    uint32_t unit = offset / RETAINED_UNIT_BYTES;
    return segment->gc.retained != NULL && (segment->gc.retained[unit / 8] >> unit % 8 & 1) != 0;
}
