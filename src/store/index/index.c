#include "store/index/index.h"

#include "store/log/damage.h"
#include "store/log/state.h"

enum index_result index_find(struct store *store, struct slice key, uint64_t hash,
                             struct index_entry *entry)
{
    const struct segment_table *slots = &store->volume->segment_table;
    struct index_entry unreadable = {0};
    struct table_probe probe;

    table_probe(cuckoo_table(&store->index, hash), hash, &probe);
    while ((entry->slot = probe_next(&probe, &entry->payload)) != NULL) {
        entry->segment = payload_segment(slots, entry->payload);
        entry->offset = payload_offset(slots, entry->payload);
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

bool index_warm_payload(const struct segment_table *slots, uint64_t payload, bool whole,
                        struct store_wait *wait)
{
    return residency_warm(payload_segment(slots, payload), payload_offset(slots, payload),
                          payload_bytes_max(payload), whole, wait);
}

bool index_warm(struct store *store, uint64_t hash, bool whole, struct store_wait *wait)
{
    struct table_probe probe;
    uint64_t payload;
    bool is_warm = true;

    if (store->volume->disk == NULL)
        return true;
    table_probe(cuckoo_table(&store->index, hash), hash, &probe);
    while (probe_next(&probe, &payload) != NULL)
        is_warm &= index_warm_payload(&store->volume->segment_table, payload, whole, wait);
    return is_warm;
}

slot_t *index_slot_of(const struct segment *segment, const struct found *found)
{
    const struct segment_table *slots = &segment->volume->segment_table;
    const struct table *table = cuckoo_table(&found->extent->store->index, found->hash);
    uint64_t wanted =
        payload_make(slots, segment->number, found->offset, 0) >> PAYLOAD_OFFSET_SHIFT;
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
    uint32_t bytes = is_readable ? old->frame.bytes : 0;

    if (extent == NULL)
        return; /* the entry was another key's, and unreadable */
    if (is_readable)
        damage_note_gone(extent->store, old->frame.record.version);
    extent_remove_live(extent, hash, bytes);
    sweep_note_kill(old->segment, extent, old->offset, bytes);
    extent_note_superseded(old->segment, extent,
                           (struct superseded){superseder, old->offset, bytes});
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

    /* While damage hides misses, only an entry for the delete shows that this one is true. */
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

    cuckoo_remove(&store->index, found->hash, slot);
    store->count.items--;
    damage_note_gone(store, found->frame.record.version);
    extent_remove_live(found->extent, found->hash, found->frame.bytes);
}

static void empty_extent(struct segment *segment, struct extent *extent, uint64_t unused)
{
    (void)unused;
    extent_set_live(extent, 0);
    extent->accounts.live = (struct live_totals){0};
    extent->accounts.estimated = false;
    extent->sweep = SWEEP_NONE;
    extent->index_was_cleared = segment == segment->volume->compaction.output;
}

void index_clear(struct store *store)
{
    checkpoint_forget(store);
    cuckoo_reset(&store->index, space_precision(store->volume, store->span));
    store->count.items = 0;
    store->debt = (struct store_count){0};
    store_each_extent(store, empty_extent, 0);
}

static uint64_t unless_in_segment(void *context, uint64_t payload)
{
    const struct segment *segment = context;
    return payload_number(&segment->volume->segment_table, payload) == segment->number ? 0
                                                                                       : payload;
}

void index_forget_segment(struct store *store, const struct segment *segment)
{
    cuckoo_map(&store->index, unless_in_segment, (void *)segment);
    store->count.items = cuckoo_count(&store->index);
}
