/* The calls of store.h that append records and write them out. */
#include "store/gc/scheduler.h"
#include "store/index/checkpoint.h"
#include "store/index/index.h"
#include "store/io/writer.h"
#include "store/log/watermark.h"
#include "store/space/excess.h"
#include "store/space/room.h"

size_t store_record_bytes(const struct record *record)
{
    return SEGMENT_HEADER_BYTES + frame_bytes(record);
}

/* Returns the record's offset in the active segment. */
static uint32_t append_frame(struct store *store, const struct record *record, uint32_t bytes)
{
    checkpoint_add_debt(store, bytes);
    room_note_append(store->volume->demand, bytes);
    return writer_append(store, record, bytes);
}

static void append_watermark(struct store *store, struct record record)
{
    assert(record.floor <= record.version && record.item.value.length <= RECORD_NOTE_MAX_BYTES);
    record.floor = max_u64(record.floor, store_floor(store));

    /* This flushes all of the active segment, which can be freed only once it is sealed. */
    if (store->writer.active != NULL && record.floor > store->writer.active->last &&
        store->writer.active->size >= store->volume->space->segment_bytes / 16)
        writer_seal(store);
    append_frame(store, &record, frame_bytes(&record));
    index_apply_watermark(store, &record);

    /* The room of what it flushes comes back only when it is final, so ask for a sync. */
    if (!watermarks_floor_is_final(store))
        writer_owe_sync(store, false);
}

void store_append(struct store *store, const struct record *record, uint64_t hash)
{
    assert(store_is_readable(store) && record->version > store->progress.last);
    if (record->kind == RECORD_WATERMARK) {
        append_watermark(store, *record);
        return;
    }
    assert(span_has(store->span, hash));

    uint32_t bytes = frame_bytes(record);
    uint32_t offset = append_frame(store, record, bytes);
    excess_note_append(store->volume->excess, record, bytes);
    index_apply(store->writer.active, &store->writer.active->extents[0], record, hash, offset,
                bytes);
}

void store_write(struct store *store)
{
    if (writer_write(store))
        gc_note_write(store->volume);
}

void store_write_if_large(struct store *store)
{
    const struct segment *active = store->writer.active;

    if (active == NULL)
        return;
    bool follows_sealed =
        segment_written(active) == 0 && store->flush.unclosed.next != &active->unclosed_entry;
    if (follows_sealed ||
        active->size - segment_written(active) >= store->volume->space->batch_bytes)
        store_write(store);
}

void store_set_stable(struct store *store, uint64_t version)
{
    if (version <= store->stable)
        return;
    store->stable = version;
    mark_final_advanced(store->volume);
}
