#include "store/index/index.h"

#include "store/index/checkpoint.h"

#include "store/io/residency.h"
#include "store/log/damage.h"
#include "store/log/watermark.h"
#include "store/space/space.h"

enum index_result index_find(struct store *store, struct slice key, uint64_t hash,
                             struct index_entry *entry)
{
    const struct segment_table *segments = &store->volume->segment_table;
    struct index_entry unreadable = {0};
    struct table_probe probe;

    table_probe(cuckoo_table(&store->index, hash), hash, &probe);
    while ((entry->slot = probe_next(&probe, &entry->payload)) != NULL) {
        entry->segment = payload_segment(segments, entry->payload);
        entry->offset = payload_offset(segments, entry->payload);
        if (!fetch_decode(entry->segment, entry->offset, &entry->frame)) {
            damage_report_head(entry->segment, entry->offset);
            unreadable = *entry;
        } else if (slice_equal(entry->frame.record.item.key, key)) {
            return INDEX_FOUND;
        }
    }
    if (unreadable.slot == NULL)
        return INDEX_ABSENT;
    *entry = unreadable;
    return INDEX_UNREADABLE;
}

bool index_warm_payload(const struct segment_table *segments, uint64_t payload, bool whole,
                        struct store_wait *wait)
{
    return residency_warm(payload_segment(segments, payload), payload_offset(segments, payload),
                          payload_bytes_max(payload), whole, wait);
}

bool index_warm(struct store *store, uint64_t hash, bool whole, struct store_wait *wait)
{
    struct table_probe probe;
    uint64_t payload;
    bool is_warm = true;

    if (store->volume->backend->is_memory)
        return true;
    table_probe(cuckoo_table(&store->index, hash), hash, &probe);
    while (probe_next(&probe, &payload) != NULL)
        is_warm &= index_warm_payload(&store->volume->segment_table, payload, whole, wait);
    return is_warm;
}

slot_t *index_slot_of(const struct segment *segment, const struct found *found)
{
    const struct segment_table *segments = &segment->volume->segment_table;
    const struct table *table = cuckoo_table(&found->extent->store->index, found->hash);
    uint64_t wanted =
        payload_make(segments, segment->number, found->offset, 0) >> PAYLOAD_OFFSET_SHIFT;
    struct table_probe probe;
    uint64_t payload;
    slot_t *slot;

    table_probe(table, found->hash, &probe);
    while ((slot = probe_next(&probe, &payload)) != NULL) {
        if (payload >> PAYLOAD_OFFSET_SHIFT == wanted)
            break;
    }
    return slot;
}

void index_note_miss(struct store *store, uint64_t version)
{
    if (version > atomic_load_explicit(&store->miss_depends, memory_order_relaxed))
        atomic_store_explicit(&store->miss_depends, version, memory_order_release);
}

/* Takes a superseded record out of the accounts. */
static void account_superseded(const struct index_entry *old, bool is_readable, uint64_t hash,
                               uint64_t superseder)
{
    struct extent *extent = segment_extent(old->segment, hash);
    struct superseded put = {superseder, old->offset, is_readable ? old->frame.bytes : 0};

    if (extent == NULL)
        return; /* the entry was another key's, and unreadable */
    if (is_readable)
        damage_note_gone(extent->store, old->frame.record.version);
    extent_remove_live(extent, hash, put.bytes);
    extent_note_superseded(old->segment, extent, put,
                           extent->store->volume->space->tracked_puts_max);
}

void index_apply(struct segment *segment, struct extent *extent, const struct record *record,
                 uint64_t hash, uint32_t offset, uint32_t bytes)
{
    struct store *store = extent->store;
    struct index_entry old;
    enum index_result result = index_find(store, record->item.key, hash, &old);

    if (result == INDEX_FOUND && old.frame.record.version >= record->version) {
        if (old.frame.record.version > record->version && record->kind == RECORD_PUT) {
            extent_note_untracked(extent, record->version, old.frame.record.version);
            damage_note_gone(store, record->version);
        }
        return;
    }
    if (result != INDEX_ABSENT)
        account_superseded(&old, result == INDEX_FOUND, hash, record->version);
    if (record->kind == RECORD_DELETE)
        index_note_miss(store, record->version);

    /* While misses are withheld, the delete gets an entry, to show that this key's miss is true. */
    if (record->kind == RECORD_DELETE && !store_is_withholding(store)) {
        if (result != INDEX_ABSENT) {
            cuckoo_remove(&store->index, hash, old.slot);
            store->count.items--;
        }
        return;
    }

    uint64_t payload = payload_make(&store->volume->segment_table, segment->number, offset, bytes);
    if (result == INDEX_ABSENT) {
        cuckoo_insert(&store->index, hash, payload);
        store->count.items++;
    } else {
        cuckoo_replace(&store->index, old.slot, payload);
    }
    extent_add_live(extent, hash, bytes);
    store->indexed_max = max_u64(store->indexed_max, record->version);
}

void index_remove(const struct found *found, slot_t *slot)
{
    struct store *store = found->extent->store;

    assert(store->count.items > 0);
    cuckoo_remove(&store->index, found->hash, slot);
    store->count.items--;
    damage_note_gone(store, found->frame.record.version);
    extent_remove_live(found->extent, found->hash, found->frame.bytes);
}

static void unindex_all(struct store *store)
{
    checkpoint_forget(store);
    cuckoo_reset(&store->index, space_precision(store->volume, store->span));
    store->count.items = 0;
    store->checkpoint.debt = (struct store_count){0};
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) {
        extent_set_live(at.extent, 0);
        at.extent->accounts.live = (struct live_totals){0};
        at.extent->accounts.estimated = false;
        at.extent->sweep = SWEEP_NONE;
        at.extent->index_was_cleared = at.segment == store->volume->compaction_output;
    }
    assert(store->count.bytes == 0);
}

void index_apply_watermark(struct store *store, const struct record *record)
{
    bool was_withholding = store_is_withholding(store);

    watermark_remember(store, record);
    mark_gc_dirty(store->volume);
    if (record->floor <= store_floor(store))
        return;
    index_note_miss(store, record->version);
    store_set_floor(store, record->floor);
    if (record->floor > store->indexed_max && store->count.items > 0) {
        unindex_all(store);
    } else if (was_withholding && !store_is_withholding(store)) {
        /* Its deletes no longer need index entries. The sweep that recounts will remove them. */
        for (struct extent_walk at = {.store = store}; extent_walk_next(&at);)
            at.extent->accounts.estimated |= at.extent->accounts.delete_bytes > 0;
    }
}

void index_forget_segment(struct store *store, const struct segment *segment)
{
    unsigned shift = payload_number_shift(&store->volume->segment_table);

    cuckoo_remove_all(&store->index, UINT64_MAX << shift, (uint64_t)segment->number << shift);
    store->count.items = cuckoo_count(&store->index);
}
