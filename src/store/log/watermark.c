#include "store/log/watermark.h"

#include "base/memory.h"
#include "store/index/index.h"
#include "store/log/state.h"

static struct watermark *watermark_at(const struct list *entry)
{
    return CONTAINER_OF(entry, struct watermark, entry);
}

const struct record *store_watermark(const struct store *store)
{
    static const struct record none = {.kind = RECORD_WATERMARK};

    return list_is_empty(&store->watermarks) ? &none
                                             : &watermark_at(store->watermarks.previous)->record;
}

void watermark_remember(struct store *store, const struct record *record)
{
    struct slice note = record->item.value;
    struct watermark *watermark = memory_zeroed(1, sizeof *watermark + note.length);

    slice_write(watermark->note, note);
    watermark->record = (struct record){
        .kind = RECORD_WATERMARK,
        .version = record->version,
        .floor = record->floor,
        .item.value = {watermark->note, note.length},
    };
    list_append(&store->watermarks, &watermark->entry);
}

void store_set_floor(struct store *store, uint64_t floor)
{
    atomic_store_explicit(&store->floor, floor, memory_order_release);
    store_update_gate(store);
}

/* Its deletes no longer need entries, and a census removes them. */
static void ask_for_recount(struct segment *segment, struct extent *extent, uint64_t unused)
{
    (void)segment;
    (void)unused;
    extent->accounts.estimated |= extent->accounts.delete_bytes > 0;
}

void watermark_apply(struct store *store, const struct record *record)
{
    bool was_withholding = store_is_withholding(store);

    watermark_remember(store, record);
    mark_gc_dirty(store->volume);
    if (record->floor <= store_floor(store))
        return;
    index_note_miss(store, record->version);
    store_set_floor(store, record->floor);
    if (record->floor > store->indexed_max && store->count.items > 0)
        index_clear(store);
    else if (was_withholding && !store_is_withholding(store))
        store_each_extent(store, ask_for_recount, 0);
}

/* Its note may be in a caller's hands. */
static void forget(struct store *store, struct list *entry)
{
    list_remove(entry);
    reclaim_retire(store->volume->reclaim, watermark_at(entry), free);
}

static void raise_from(struct segment *segment, struct extent *extent, uint64_t floor)
{
    if (floor > segment->header.first)
        extent->from = max_u64(extent->from, floor);
}

void watermarks_finalize(struct store *store)
{
    struct list *head = &store->watermarks;
    uint64_t settled = store_final(store);

    if (list_is_empty(head) || watermark_at(head->next)->record.version > settled)
        return;
    while (head->next->next != head && watermark_at(head->next->next)->record.version <= settled)
        forget(store, head->next);

    const struct record *record = &watermark_at(head->next)->record;
    store->finalized = max_u64(store->finalized, record->version);
    if (record->floor > store->settled_floor) {
        store->settled_floor = record->floor;
        store_each_extent(store, raise_from, record->floor);
    }
}

void watermarks_truncate(struct store *store, uint64_t version)
{
    while (store_watermark(store)->version > version)
        forget(store, store->watermarks.previous);
}

const struct record *watermark_after(const struct store *store, uint64_t version)
{
    const struct record *oldest = NULL;

    for (const struct list *at = store->watermarks.previous;
         at != &store->watermarks && watermark_at(at)->record.version > version; at = at->previous)
        oldest = &watermark_at(at)->record;
    return oldest;
}

bool watermarks_floor_is_final(const struct store *store)
{
    return store_floor(store) <= store->settled_floor;
}
