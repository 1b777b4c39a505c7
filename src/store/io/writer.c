#include "store/io/writer.h"

#include "store/index/index.h"
#include "store/log/state.h"
#include "store/log/watermark.h"

enum {
    FIRST_SEGMENT_BYTES = 2 * MIB,
    SEGMENT_SHARE_MAX = 4,
};

static struct segment *tail_segment(const struct list *entry)
{
    return CONTAINER_OF(entry, struct segment, tail_entry);
}

size_t store_record_bytes(const struct record *record)
{
    return SEGMENT_HEADER_BYTES + frame_bytes(record);
}

void writer_seal(struct store *store)
{
    struct segment *segment = store->active;

    if (segment == NULL)
        return;
    store->active = NULL;
    store->previous_id = segment->header.id;
    store->previous_bytes = segment->size;
    segment_seal(segment);
    if (segment_written(segment) == segment->size && !store->failed)
        segment_sync(segment);
}

/* Room is freed a segment at a time. So that a disk which fills early does not cost a log all that
 * it has, its segments start small and grow with it. */
static uint64_t new_segment_bytes(const struct volume *volume)
{
    uint64_t bytes = max_u64(volume->space.log_bytes / SEGMENT_SHARE_MAX, FIRST_SEGMENT_BYTES);

    bytes = volume->disk == NULL ? UINT64_MAX : bytes - bytes % FIRST_SEGMENT_BYTES;
    return min_u64(bytes, volume->space.segment_bytes);
}

/* Makes sure that the active segment has room. A record too large for any gets its own. */
static struct segment *make_way(struct store *store, uint64_t version, uint32_t bytes)
{
    struct volume *volume = store->volume;

    if (store->active != NULL && bytes <= store->active->capacity - store->active->size)
        return store->active;
    writer_seal(store);

    struct segment_header header = {
        .kind = SEGMENT_LOG,
        .first = version,
        .store_id = store->id,
        .previous_id = store->previous_id,
        .previous_bytes = store->previous_bytes,
    };
    uint64_t capacity = max_u64(new_segment_bytes(volume), SEGMENT_HEADER_BYTES + bytes);
    struct segment *segment = segment_create(volume, header, (uint32_t)capacity);
    extent_add(segment, store, store->span);
    segment_enlist(segment);
    if (volume->disk != NULL) {
        segment->writer = store;
        list_append(&store->tail, &segment->tail_entry);
    }
    mark_gc_dirty(volume);
    return store->active = segment;
}

/* Adds the record to the log, and returns its offset in the active segment. */
static uint32_t append_frame(struct store *store, const struct record *record, uint32_t bytes)
{
    struct volume *volume = store->volume;
    struct segment *segment = make_way(store, record->version, bytes);
    uint32_t offset = segment->size;

    frame_encode(segment_reserve(segment, bytes), record, volume->now,
                 segment_seed_at(segment, offset));
    segment_commit(segment, bytes);
    segment->last = store->progress.last = record->version;
    extent_count(&segment->extents[0], record, bytes, volume->now);
    store->debt.items++;
    store->debt.bytes += bytes;
    volume->stats.appended_bytes += bytes;
    if (bytes + SEGMENT_HEADER_BYTES + FRAME_HEAD_MAX_BYTES >= volume->space.demand_bytes)
        volume->space.demand_bytes = 0; /* it has been met */
    return offset;
}

static void append_watermark(struct store *store, struct record record)
{
    assert(record.floor <= record.version && record.item.value.length <= RECORD_NOTE_MAX_BYTES);
    record.floor = max_u64(record.floor, store_floor(store));

    /* A segment can be let go only when it has been sealed. */
    if (store->active != NULL && record.floor > store->active->last &&
        store->active->size >= store->volume->space.segment_bytes / 16)
        writer_seal(store);
    append_frame(store, &record, frame_bytes(&record));
    watermark_apply(store, &record);

    /* What it flushes gives its room back only when it has settled. */
    if (!watermarks_floor_is_final(store))
        store->sync_owed = record.version;
}

void store_append(struct store *store, const struct record *record, uint64_t hash)
{
    assert(store->ready && record->version > store->progress.last);
    if (record->kind == RECORD_WATERMARK) {
        append_watermark(store, *record);
        return;
    }
    assert(span_has(store->span, hash));

    uint32_t bytes = frame_bytes(record);
    uint32_t offset = append_frame(store, record, bytes);
    excess_note_append(&store->volume->excess, record, bytes);
    index_apply(store->active, &store->active->extents[0], record, hash, offset, bytes);
}

void store_write(struct store *store)
{
    if (store->failed || store->progress.written == store->progress.last)
        return;
    /* A change of shape has detached the records, and store_try_ready() will count them. */
    if (store->volume->disk != NULL && list_is_empty(&store->tail))
        return;
    LIST_EACH(at, &store->tail) {
        struct segment *segment = tail_segment(at);
        if (segment_written(segment) == segment->size)
            continue;
        if (!segment_write(segment))
            return;
        if (segment->sealed)
            segment_sync(segment);
    }
    store->progress.written = store->progress.last;
    if (store->volume->disk == NULL)
        store->progress.synced = store->progress.last;
    if (store->sync_wanted < store->sync_owed)
        store_sync(store);
    gc_note_write(store->volume);
}

void store_write_if_large(struct store *store)
{
    const struct segment *active = store->active;

    if (active == NULL || store->volume->disk == NULL)
        return;
    bool follows_sealed = segment_written(active) == 0 && store->tail.next != &active->tail_entry;
    if (follows_sealed ||
        active->size - segment_written(active) >= store->volume->space.batch_bytes)
        store_write(store);
}

void store_sync(struct store *store)
{
    uint64_t written = store->progress.written;

    if (store->failed || written <= max_u64(store->sync_wanted, store->progress.synced))
        return;
    store->sync_wanted = written;
    LIST_EACH(at, &store->tail) {
        struct segment *segment = tail_segment(at);
        if (segment->written_version > segment->synced_version)
            segment_sync(segment);
    }
}

void writer_sync_soon(struct store *store)
{
    store->sync_owed = store->progress.last;
    if (store->ready)
        store_sync(store);
}

void store_set_stable(struct store *store, uint64_t version)
{
    if (version <= store->stable)
        return;
    store->stable = version;
    mark_final_advanced(store->volume);
}

/* Lets recovery tell damage before this point from a torn tail. The mark needs no sync of its own:
 * without it, recovery merely knows less. */
static void leave_mark(struct store *store, struct sync_mark mark)
{
    struct segment *active = store->active;

    if (active == NULL || active->capacity - active->size < SYNC_MARK_BYTES) {
        mark_manifest_dirty(store->volume);
        return;
    }
    sync_mark_encode(segment_reserve(active, SYNC_MARK_BYTES), &mark,
                     segment_seed_at(active, active->size));
    segment_commit(active, SYNC_MARK_BYTES);
    if (store->progress.written == store->progress.last)
        segment_write(active);
}

void write_note_synced(struct store *store)
{
    struct sync_mark mark = {0};

    if (store->failed)
        return;
    LIST_EACH(at, &store->tail) {
        struct segment *segment = tail_segment(at);
        if (segment->synced == 0)
            break;
        mark = (struct sync_mark){segment->header.id, segment->synced, segment->synced_version};
        if (!segment->sealed || segment->synced < segment->size)
            break;
        segment->closed = true;
        segment->writer = NULL;
        list_remove(at);
        store->closed_id = segment->header.id;
        mark_manifest_dirty(store->volume);
        mark_gc_dirty(store->volume);
    }
    if (mark.version <= store->progress.synced)
        return;
    store->progress.synced = mark.version;
    store->volume->manifest.is_behind = true;
    mark_final_advanced(store->volume);
    leave_mark(store, mark);
}

void writer_detach(struct store *store)
{
    store_write(store);
    writer_seal(store);
    for (struct list *at; (at = list_pop(&store->tail)) != NULL;) {
        tail_segment(at)->writer = NULL;
        segment_sync(tail_segment(at));
    }
    store->closed_id = store->previous_id = store->sync_wanted = store->sync_owed = 0;
    store->previous_bytes = 0;
}
