#include "store/io/lifetime.h"

#include "base/memory.h"
#include "store/io/trash.h"
#include "store/log/state.h"

static struct segment *segment_new(struct volume *volume, const struct segment_header *header,
                                   uint32_t capacity)
{
    struct segment *segment = memory_aligned(sizeof *segment);

    segment->volume = volume;
    segment->header = *header;
    segment->last = header->first;
    segment->origin_id = header->id;
    segment->capacity = capacity;
    segment->file = -1;
    segment->pins = 1; /* released when it has been retired and no reader can see it */
    list_init(&segment->unclosed_entry);
    list_append(&volume->allocated, &segment->entry);
    volume->backend->create(segment);
    segment->number = segment_table_take(&volume->segment_table, segment);
    return segment;
}

struct segment *segment_create(struct volume *volume, struct segment_header header,
                               uint32_t capacity)
{
    header.id = volume->next_id++;
    header.salt = random_next(&volume->env->random) ^ header.id << 16;

    struct segment *segment = segment_new(volume, &header, capacity);
    segment->surveyed = true;
    segment_header_encode(segment_reserve(segment, SEGMENT_HEADER_BYTES), &header);
    segment_commit(segment, SEGMENT_HEADER_BYTES);
    return segment;
}

struct segment *segment_adopt(struct volume *volume, const struct segment_header *header, int file,
                              uint32_t size, int *result)
{
    const char *view = NULL;

    *result = volume->disk->map(volume->disk, file, size, &view);
    if (*result < 0)
        return NULL;

    struct segment *segment = segment_new(volume, header, size);
    segment->view = view;
    segment->file = file;
    segment->flush.has_extra_block = volume->disk->has_extra_block(volume->disk, file);
    segment->size = segment->flush.writeback_from = size;
    segment->state = SEGMENT_SEALED;
    atomic_store(&segment->written, size);
    volume->usage.log_bytes += size;
    return segment;
}

static void release_number(void *object)
{
    struct segment *segment = object;

    segment_table_release(&segment->volume->segment_table, segment->number);
    segment_unpin(segment);
}

void segment_retire(struct segment *segment)
{
    struct volume *volume = segment->volume;

    assert(segment->unlisted_by == 0 && segment->gc.activity == GC_UNTOUCHED);
    while (segment->extent_count > 0)
        extents_remove(segment, segment->extents[0].store);
    if (segment->appender != NULL && segment->appender->writer.active == segment)
        segment->appender->writer.active = NULL;
    segment_detach(segment);
    segment->flush.wants_sync = false;
    segment_delist(segment);
    segment->unlisted_by = mark_manifest_dirty(volume);
    volume->usage.leaving_bytes += segment->size;
    reclaim_retire(volume->reclaim, segment, release_number);
}

void segment_pin(struct segment *segment)
{
    assert(segment->pins > 0);
    segment->pins++;
}

void segment_unpin(struct segment *segment)
{
    if (--segment->pins > 0)
        return;
    assert(segment->unlisted_by != 0);
    trash_segment(segment);
    segment_free(segment);
}

void segment_free(struct segment *segment)
{
    segment->volume->backend->release(segment);
    for (size_t i = 0; i < segment->extent_count; i++)
        buffer_free(&segment->extents[i].superseded);
    list_remove(&segment->entry);
    free(segment->extents);
    free(segment->pending);
    free(segment->gc.retained);
    free(segment);
}
