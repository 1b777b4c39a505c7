#include "store/index/index.h"

#include "store/log/damage.h"
#include "store/log/state.h"

enum ledger_result ledger_find(struct store *store, struct slice key, uint64_t hash,
                               struct ledger_entry *entry)
{
    const struct slots *slots = &store->volume->slots;
    struct ledger_entry unreadable = {0};
    struct probe probe;

    table_probe(index_table(&store->index, hash), hash, &probe);
    while ((entry->slot = probe_next(&probe, &entry->payload)) != NULL) {
        entry->segment = payload_segment(slots, entry->payload);
        entry->offset = payload_offset(slots, entry->payload);
        if (!fetch_decode(entry->segment, entry->offset, &entry->frame)) {
            damage_report_head(entry->segment, entry->offset);
            unreadable = *entry;
        } else if (slice_equal(entry->frame.record.item.key, key)) {
            return LEDGER_FOUND;
        }
    }
    if (unreadable.slot == NULL)
        return LEDGER_ABSENT;
    *entry = unreadable;
    return LEDGER_UNREADABLE;
}

bool ledger_warm_payload(const struct slots *slots, uint64_t payload, bool whole,
                         struct store_wait *wait)
{
    return residency_warm(payload_segment(slots, payload), payload_offset(slots, payload),
                          payload_bytes_max(payload), whole, wait);
}

bool ledger_warm(struct store *store, uint64_t hash, bool whole, struct store_wait *wait)
{
    struct probe probe;
    uint64_t payload;
    bool is_warm = true;

    if (store->volume->disk == NULL)
        return true;
    table_probe(index_table(&store->index, hash), hash, &probe);
    while (probe_next(&probe, &payload) != NULL)
        is_warm &= ledger_warm_payload(&store->volume->slots, payload, whole, wait);
    return is_warm;
}

slot_t *ledger_slot(const struct segment *segment, const struct found *found)
{
    const struct slots *slots = &segment->volume->slots;
    const struct table *table = index_table(&found->claim->store->index, found->hash);
    uint64_t wanted = payload_make(slots, segment->slot, found->offset, 0) >> PAYLOAD_OFFSET_SHIFT;
    struct probe probe;
    uint64_t payload;
    slot_t *slot;

    table_probe(table, found->hash, &probe);
    while ((slot = probe_next(&probe, &payload)) != NULL) {
        if (payload >> PAYLOAD_OFFSET_SHIFT == wanted)
            break;
    }
    return slot;
}

void ledger_note_miss(struct store *store, uint64_t version)
{
    if (version > atomic_load_explicit(&store->miss_depends, memory_order_relaxed))
        atomic_store_explicit(&store->miss_depends, version, memory_order_release);
}

/* Takes a superseded record out of the accounts. */
static void bury(const struct ledger_entry *old, bool is_readable, uint64_t hash, uint64_t killer)
{
    struct claim *claim = segment_claim(old->segment, hash);
    uint32_t bytes = is_readable ? old->frame.bytes : 0;

    if (claim == NULL)
        return; /* the entry was another key's, and unreadable */
    if (is_readable)
        damage_note_gone(claim->store, old->frame.record.version);
    claim_remove_live(claim, hash, bytes);
    sweep_note_kill(old->segment, claim, old->offset, bytes);
    claim_note_kill(old->segment, claim, (struct kill){killer, old->offset, bytes});
}

void ledger_apply(struct segment *segment, struct claim *claim, const struct record *record,
                  uint64_t hash, uint32_t offset, uint32_t bytes)
{
    struct store *store = claim->store;
    struct ledger_entry old;
    enum ledger_result result = ledger_find(store, record->item.key, hash, &old);

    if (result == LEDGER_FOUND && old.frame.record.version >= record->version) {
        if (old.frame.record.version > record->version && record->kind == RECORD_PUT) {
            claim_note_dead(claim, record->version, old.frame.record.version);
            damage_note_gone(store, record->version);
        }
        return;
    }
    if (result != LEDGER_ABSENT)
        bury(&old, result == LEDGER_FOUND, hash, record->version);
    if (record->kind == RECORD_DELETE)
        ledger_note_miss(store, record->version);

    /* While damage hides misses, only an entry for the delete shows that this one is true. */
    if (record->kind == RECORD_DELETE && !store_is_hiding(store)) {
        if (result != LEDGER_ABSENT) {
            index_remove(&store->index, hash, old.slot);
            store->count.items--;
        }
        return;
    }

    uint64_t payload = payload_make(&store->volume->slots, segment->slot, offset, bytes);
    if (result == LEDGER_ABSENT) {
        index_insert(&store->index, hash, payload);
        store->count.items++;
    } else {
        index_replace(&store->index, old.slot, payload);
    }
    claim_add_live(claim, hash, bytes);
    store->indexed_max = max_u64(store->indexed_max, record->version);
}

void ledger_remove(const struct found *found, slot_t *slot)
{
    struct store *store = found->claim->store;

    index_remove(&store->index, found->hash, slot);
    store->count.items--;
    damage_note_gone(store, found->frame.record.version);
    claim_remove_live(found->claim, found->hash, found->frame.bytes);
}

static void empty_claim(struct segment *segment, struct claim *claim, uint64_t unused)
{
    (void)unused;
    claim_set_live(claim, 0);
    claim->accounts.census = (struct census){0};
    claim->accounts.estimated = false;
    claim->sweep = SWEEP_NONE;
    claim->blind = segment == segment->volume->compaction.output;
}

void ledger_clear(struct store *store)
{
    checkpoint_forget(store);
    index_reset(&store->index, space_precision(store->volume, store->span));
    store->count.items = 0;
    store->debt = (struct store_count){0};
    store_each_claim(store, empty_claim, 0);
}

static uint64_t unless_in_segment(void *context, uint64_t payload)
{
    const struct segment *segment = context;
    return payload_slot(&segment->volume->slots, payload) == segment->slot ? 0 : payload;
}

void ledger_forget_segment(struct store *store, const struct segment *segment)
{
    index_map(&store->index, unless_in_segment, (void *)segment);
    store->count.items = index_count(&store->index);
}
