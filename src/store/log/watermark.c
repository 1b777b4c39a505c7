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
static void ask_for_census(struct segment *segment, struct claim *claim, uint64_t unused)
{
    (void)segment;
    (void)unused;
    claim->accounts.estimated |= claim->accounts.tomb_bytes > 0;
}

void watermark_apply(struct store *store, const struct record *record)
{
    bool was_hiding = store_is_hiding(store);

    watermark_remember(store, record);
    agenda_touch(store->volume);
    if (record->floor <= store_floor(store))
        return;
    ledger_note_miss(store, record->version);
    store_set_floor(store, record->floor);
    if (record->floor > store->indexed_max && store->count.items > 0)
        ledger_clear(store);
    else if (was_hiding && !store_is_hiding(store))
        store_each_claim(store, ask_for_census, 0);
}

/* Its note may be in a caller's hands. */
static void forget(struct store *store, struct list *entry)
{
    list_remove(entry);
    reclaim_retire(store->volume->reclaim, watermark_at(entry), free);
}

static void raise_from(struct segment *segment, struct claim *claim, uint64_t floor)
{
    if (floor > segment->header.first)
        claim->from = max_u64(claim->from, floor);
}

void watermarks_settle(struct store *store)
{
    struct list *head = &store->watermarks;
    uint64_t settled = store_settled(store);

    if (list_is_empty(head) || watermark_at(head->next)->record.version > settled)
        return;
    while (head->next->next != head && watermark_at(head->next->next)->record.version <= settled)
        forget(store, head->next);

    const struct record *record = &watermark_at(head->next)->record;
    store->relied = max_u64(store->relied, record->version);
    if (record->floor > store->settled_floor) {
        store->settled_floor = record->floor;
        store_each_claim(store, raise_from, record->floor);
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

bool watermarks_floor_is_settled(const struct store *store)
{
    return store_floor(store) <= store->settled_floor;
}
