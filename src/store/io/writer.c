#include "store/io/writer.h"

#include "store/io/flush.h"
#include "store/io/lifetime.h"
#include "store/space/space.h"

enum { SEGMENT_SHARE_MAX = 4 };

static struct segment *segment_at(const struct list *entry)
{
    return CONTAINER_OF(entry, struct segment, unclosed_entry);
}

void writer_seal(struct store *store)
{
    struct segment *segment = store->writer.active;

    if (segment == NULL)
        return;
    store->writer.active = NULL;
    store->writer.previous_id = segment->header.id;
    store->writer.previous_bytes = segment->size;
    store->volume->backend->seal(segment);
    if (segment_written(segment) == segment->size && !store->failed)
        segment_sync(segment);
}

/* No more than a quarter of the log so far, in the back-end's steps. */
static uint64_t new_segment_bytes(const struct volume *volume)
{
    uint64_t step_bytes = volume->backend->segment_step_bytes;
    uint64_t bytes = max_u64(volume->usage.log_bytes / SEGMENT_SHARE_MAX, step_bytes);

    return min_u64(bytes - bytes % step_bytes, volume->space->segment_bytes);
}

/* Returns an active segment with room for the frame. A record too large for any gets its own. */
static struct segment *segment_with_room(struct store *store, uint64_t version, uint32_t bytes)
{
    struct volume *volume = store->volume;
    struct segment *segment = store->writer.active;

    if (segment != NULL && bytes <= segment->capacity - segment->size)
        return segment;
    writer_seal(store);

    struct segment_header header = {
        .kind = SEGMENT_LOG,
        .first = version,
        .store_id = store->shape.id,
        .previous_id = store->writer.previous_id,
        .previous_bytes = store->writer.previous_bytes,
    };
    uint64_t capacity = max_u64(new_segment_bytes(volume), SEGMENT_HEADER_BYTES + bytes);
    segment = segment_create(volume, header, (uint32_t)capacity);
    extent_add(segment, store, store->span);
    segment_enlist(segment);
    segment_attach(segment, store);
    mark_gc_dirty(volume);
    return store->writer.active = segment;
}

uint32_t writer_append(struct store *store, const struct record *record, uint32_t bytes)
{
    struct volume *volume = store->volume;
    struct segment *segment = segment_with_room(store, record->version, bytes);
    uint32_t offset = segment->size;

    frame_encode(segment_reserve(segment, bytes), record, volume->now,
                 segment_seed_at(segment, offset));
    segment_commit(segment, bytes);
    segment->last = store->progress.last = record->version;
    extent_count(&segment->extents[0], record, bytes, volume->now);
    volume->stats.appended_bytes += bytes;
    return offset;
}

static bool write_segments(struct store *store)
{
    /* A change of shape has detached the records, and store_try_ready() will count them. */
    if (list_is_empty(&store->flush.unclosed))
        return false;
    LIST_EACH(at, &store->flush.unclosed) {
        struct segment *segment = segment_at(at);
        if (segment_written(segment) == segment->size)
            continue;
        if (!segment_write(segment))
            return false;
        if (segment->state != SEGMENT_ACTIVE)
            segment_sync(segment);
    }
    return true;
}

bool writer_write(struct store *store)
{
    if (store->failed || store->progress.written == store->progress.last)
        return false;
    if (store->volume->backend->is_memory)
        store->progress.synced = store->progress.last;
    else if (!write_segments(store))
        return false;
    store->progress.written = store->progress.last;
    if (store->writer.sync_started < store->writer.sync_owed)
        store_sync(store);
    return true;
}

void store_sync(struct store *store)
{
    uint64_t written = store->progress.written;

    if (store->failed || written <= max_u64(store->writer.sync_started, store->progress.synced))
        return;
    store->writer.sync_started = written;
    LIST_EACH(at, &store->flush.unclosed) {
        struct segment *segment = segment_at(at);
        if (segment->flush.written_version > segment->flush.synced_version)
            segment_sync(segment);
    }
}

void writer_owe_sync(struct store *store, bool syncs_now)
{
    store->writer.sync_owed = store->progress.last;
    if (syncs_now && store_is_readable(store))
        store_sync(store);
}

void writer_detach(struct store *store)
{
    writer_write(store);
    writer_seal(store);
    LIST_EACH(at, &store->flush.unclosed) {
        segment_detach(segment_at(at));
        segment_sync(segment_at(at));
    }
    store->flush.closed_id = 0;
    store->writer = (struct store_writer){0};
}
