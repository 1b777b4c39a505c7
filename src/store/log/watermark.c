#include "store/log/watermark.h"

#include "base/memory.h"

static struct watermark *watermark_at(const struct list *entry)
{
    return CONTAINER_OF(entry, struct watermark, entry);
}

const struct record *store_watermark(const struct store *store)
{
    static const struct record none = {.kind = RECORD_WATERMARK};

    return list_is_empty(&store->watermarks.list)
               ? &none
               : &watermark_at(store->watermarks.list.previous)->record;
}

void watermark_remember(struct store *store, const struct record *record)
{
    struct slice value = record->item.value;
    struct watermark *watermark = memory_zeroed(1, sizeof *watermark + value.length);

    slice_write(watermark->value, value);
    watermark->record = (struct record){
        .kind = RECORD_WATERMARK,
        .version = record->version,
        .floor = record->floor,
        .item.value = {watermark->value, value.length},
    };
    list_append(&store->watermarks.list, &watermark->entry);
}

void store_set_floor(struct store *store, uint64_t floor)
{
    atomic_store_explicit(&store->floor, floor, memory_order_release);
    store_update_gate(store);
}

/* A caller may still hold its value, so it is not freed at once. */
static void forget(struct store *store, struct list *entry)
{
    list_remove(entry);
    reclaim_retire(store->volume->reclaim, watermark_at(entry), free);
}

void watermarks_finalize(struct store *store)
{
    struct list *head = &store->watermarks.list;
    uint64_t final = store_final(store);

    if (list_is_empty(head) || watermark_at(head->next)->record.version > final)
        return;
    while (head->next->next != head && watermark_at(head->next->next)->record.version <= final)
        forget(store, head->next);

    const struct record *record = &watermark_at(head->next)->record;
    store->finalized = max_u64(store->finalized, record->version);
    if (record->floor > store->watermarks.final_floor) {
        store->watermarks.final_floor = record->floor;
        for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) {
            if (record->floor > at.segment->header.first)
                at.extent->from = max_u64(at.extent->from, record->floor);
        }
    }
}

void watermarks_truncate(struct store *store, uint64_t version)
{
    while (store_watermark(store)->version > version)
        forget(store, store->watermarks.list.previous);
}

const struct record *watermark_after(const struct store *store, uint64_t version)
{
    const struct record *oldest = NULL;

    for (const struct list *at = store->watermarks.list.previous;
         at != &store->watermarks.list && watermark_at(at)->record.version > version;
         at = at->previous)
        oldest = &watermark_at(at)->record;
    return oldest;
}
