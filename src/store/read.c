/* The calls of store.h that read: gets from any thread, prefetching and listing. */
#include "base/hash.h"
#include "store/index/index.h"
#include "store/log/damage.h"

enum {
    PREFETCH_BATCH = 32,
    PREFETCH_BYTES_MAX = 640,
    PREFETCH_HEAD_BYTES = 64,
    LIST_ENTRIES = 256,
    LIST_ENTRIES_MAX = 4 * LIST_ENTRIES,
    LIST_BYTES_MAX = 4 * MIB,
};

static enum store_result miss(const struct store *store, enum store_result result,
                              struct store_read *read)
{
    uint64_t depends = atomic_load_explicit(&store->miss_depends, memory_order_acquire);

    *read = (struct store_read){.depends = depends};
    return result;
}

/* The read bit is only a hint, so a race with the owner may lose it. */
static void mark_read(slot_t *slot, uint64_t payload, uint64_t payload_mask)
{
    uint64_t entry = slot_load(slot);

    if ((payload & PAYLOAD_READ) == 0 && (entry & payload_mask) == payload)
        atomic_compare_exchange_strong(slot, &entry, entry | PAYLOAD_READ);
}

/* The answer that the head of a key's newest record gives. A hit's value has yet to be checked. */
static enum store_result classify(const struct store *store, uint64_t floor,
                                  const struct frame *frame, uint64_t payload, uint32_t now,
                                  struct store_read *read)
{
    const struct record *record = &frame->record;

    if (record->version < floor)
        return miss(store, STORE_FLUSHED, read);
    if (record->kind == RECORD_DELETE)
        return miss(store, STORE_MISS, read);
    read->item = record->item;
    read->depends = record->version;
    read->written_at = frame->written_at;
    read->was_read = (payload & PAYLOAD_READ) != 0;
    if (record->item.deadline == 0 || record->item.deadline > now)
        return STORE_HIT;
    read->item.value = (struct slice){0};
    return STORE_EXPIRED;
}

static enum store_result read_entry(struct store *store, const struct index_entry *entry,
                                    uint32_t now, struct store_read *read)
{
    uint64_t version = entry->frame.record.version;

    if (store_is_withholding(store) && version <= store->damage.lost)
        return miss(store, STORE_LOST, read);

    enum store_result result =
        classify(store, store_floor(store), &entry->frame, entry->payload, now, read);
    if (result == STORE_HIT && !frame_value_is_intact(&entry->frame)) {
        damage_report_value(entry->segment, entry->offset, store, version);
        return miss(store, STORE_LOST, read);
    }
    return result;
}

enum store_result store_get(struct store *store, const struct store_query *query,
                            struct store_read *read)
{
    struct index_entry entry;

    assert(store_is_readable(store) && span_has(store->span, query->hash));
    if (index_find(store, query->key, query->hash, &entry) != INDEX_FOUND)
        return miss(store, store_is_withholding(store) ? STORE_LOST : STORE_MISS, read);

    enum store_result result = read_entry(store, &entry, query->now, read);
    if (result == STORE_HIT && query->marks_read)
        mark_read(entry.slot, entry.payload,
                  table_payload_mask(cuckoo_table(&store->index, query->hash)));
    return result;
}

/* Decodes a frame for any thread, unless that would take a wait or the frame is damaged. */
static bool peek_frame(const struct segment_table *segments, uint64_t payload, struct frame *frame)
{
    const struct segment *segment = payload_segment(segments, payload);
    uint32_t offset = payload_offset(segments, payload);
    uint32_t written = segment_written(segment);

    if (offset >= written)
        return false;

    uint32_t bytes_max = (uint32_t)min_u64(payload_bytes_max(payload), written - offset);
    uint32_t head_max = (uint32_t)min_u64(bytes_max, FRAME_HEAD_MAX_BYTES);
    return segment_is_resident(segment, offset, head_max) &&
           frame_decode((struct slice){segment->view + offset, bytes_max},
                        segment_seed_at(segment, offset), frame) &&
           (frame->bytes <= head_max || segment_is_resident(segment, offset, frame->bytes));
}

static enum store_result peek(struct store *store, uint64_t floor, const struct table *table,
                              const struct store_query *query, struct store_read *read)
{
    struct table_probe probe;
    struct frame frame;
    uint64_t payload;
    slot_t *slot;

    table_probe(table, query->hash, &probe);
    while ((slot = probe_next(&probe, &payload)) != NULL) {
        if (!peek_frame(&store->volume->segment_table, payload, &frame))
            return STORE_ASK_OWNER;
        if (!slice_equal(frame.record.item.key, query->key))
            continue;

        enum store_result result = classify(store, floor, &frame, payload, query->now, read);
        if (result == STORE_HIT && !frame_value_is_intact(&frame))
            return STORE_ASK_OWNER;
        if (result == STORE_HIT && query->marks_read)
            mark_read(slot, payload, probe.payload_mask);
        return result;
    }
    return probe_was_disturbed(&probe) ? STORE_ASK_OWNER : miss(store, STORE_MISS, read);
}

static uint32_t gate_of(const struct store *store)
{
    return atomic_load_explicit(&store->gate, memory_order_acquire);
}

/* The table for a hash, if other threads may look at it now. */
static const struct table *open_table(const struct store *store, uint32_t gate, uint64_t hash)
{
    if (gate % 2 != 0)
        return NULL;

    /* A table that is being loaded may point to segments that are gone. */
    const struct table *table = cuckoo_table(&store->index, hash);
    return gate_of(store) == gate ? table : NULL;
}

enum store_result store_peek(struct store *store, const struct store_query *query,
                             struct store_read *read)
{
    uint32_t gate = gate_of(store);
    /* Read the floor before the entry. A later floor may cover the entry only because the key has
     * been written again since, and that would be a false miss. */
    uint64_t floor = store_floor(store);
    const struct table *table = open_table(store, gate, query->hash);

    if (table == NULL)
        return STORE_ASK_OWNER;
    enum store_result result = peek(store, floor, table, query, read);
    return gate_of(store) == gate ? result : STORE_ASK_OWNER;
}

/* The bytes that a hint's record is likely to have, or none. */
static struct slice locate(const struct store_hint *hint, const struct table *table)
{
    const struct segment_table *segments = &hint->store->volume->segment_table;
    struct table_probe probe;
    uint64_t payload;

    table_probe(table, hint->hash, &probe);
    if (probe_next(&probe, &payload) == NULL)
        return (struct slice){0};

    const struct segment *segment = payload_segment(segments, payload);
    uint32_t offset = payload_offset(segments, payload);
    if (offset >= segment_written(segment))
        return (struct slice){0};
    uint32_t limit = hint->whole ? PREFETCH_BYTES_MAX : PREFETCH_HEAD_BYTES;
    return (struct slice){segment->view + offset, min_size(payload_bytes_max(payload), limit)};
}

/* A prefetch that misses the TLB holds up the instructions after it until its page has been found.
 * So addresses are worked out first, and then prefetched in a tight loop, where those waits
 * overlap. */
static void prefetch_batch(const struct store_hint *hints, size_t count)
{
    const struct table *tables[PREFETCH_BATCH];
    const slot_t *buckets[2 * PREFETCH_BATCH];
    struct slice records[PREFETCH_BATCH];
    size_t found = 0;

    for (size_t i = 0; i < count; i++) {
        tables[i] = open_table(hints[i].store, gate_of(hints[i].store), hints[i].hash);
        if (tables[i] != NULL)
            table_buckets(tables[i], hints[i].hash, &buckets[2 * found++]);
    }
    for (size_t i = 0; i < 2 * found; i++)
        prefetch(buckets[i]);

    found = 0;
    for (size_t i = 0; i < count; i++) {
        records[found] = tables[i] == NULL ? (struct slice){0} : locate(&hints[i], tables[i]);
        found += records[found].length > 0;
    }
    for (size_t i = 0; i < found; i++)
        prefetch(records[i].bytes);
    for (size_t i = 0; i < found; i++) {
        uintptr_t start = (uintptr_t)records[i].bytes;
        for (uintptr_t at = (start | (CACHE_LINE_BYTES - 1)) + 1; at < start + records[i].length;
             at += CACHE_LINE_BYTES)
            prefetch((const void *)at);
    }
}

void store_prefetch(const struct store_hint *hints, size_t count)
{
    for (size_t done = 0; done < count; done += PREFETCH_BATCH)
        prefetch_batch(hints + done, min_size(count - done, PREFETCH_BATCH));
}

bool store_warm(struct store *store, uint64_t hash, struct store_wait *wait)
{
    assert(store_is_readable(store) && span_has(store->span, hash));
    return index_warm(store, hash, true, wait);
}

void store_mark_read(struct store *store, uint64_t hash)
{
    struct table_probe probe;
    uint64_t payload;
    slot_t *slot;

    assert(store_is_readable(store) && span_has(store->span, hash));
    table_probe(cuckoo_table(&store->index, hash), hash, &probe);
    while ((slot = probe_next(&probe, &payload)) != NULL)
        mark_read(slot, payload, probe.payload_mask);
}

/* The entries whose hashes may lie in a range. */
struct list_batch {
    uint64_t first;
    uint64_t last;
    uint64_t payloads[LIST_ENTRIES_MAX];
    size_t count;
};

/* Returns false if they are too many or too large. An entry may be anywhere in its table. */
static bool fill_batch(const struct table *table, struct list_batch *batch, uint64_t bytes_max)
{
    uint64_t first = batch->first & ~(UINT64_MAX >> 1 >> (table->shape.precision - 1));
    uint64_t bytes = 0;

    batch->count = 0;
    for (uint32_t slot = 0; slot < table->buckets * BUCKET_SLOTS; slot++) {
        uint32_t bucket = slot / BUCKET_SLOTS;
        uint64_t entry = slot_load(table_bucket(table, bucket) + slot % BUCKET_SLOTS);
        if (entry == 0 || table_entry_hash(table, bucket, entry) - first > batch->last - first)
            continue;
        bytes += payload_bytes_max(entry);
        if (batch->count == LIST_ENTRIES_MAX || bytes > bytes_max)
            return false;
        batch->payloads[batch->count++] = entry & table_payload_mask(table);
    }
    return true;
}

static void choose_batch(const struct table *table, struct list_batch *batch)
{
    uint32_t home = table_home(table, table_rest(table, batch->first));
    uint32_t buckets = table->buckets * LIST_ENTRIES / (table->count + 1) + 1;

    for (;; buckets = (buckets + 3) / 4) {
        batch->last =
            table_bucket_last(table, (uint32_t)min_u64(home + buckets, table->buckets) - 1);
        if (fill_batch(table, batch, buckets == 1 ? UINT64_MAX : LIST_BYTES_MAX))
            return;
        assert(buckets > 1);
    }
}

bool store_list(struct store *store, uint64_t *hash, struct store_wait *wait,
                void (*visit)(void *context, const struct store_read *read), void *context)
{
    struct volume *volume = store->volume;
    uint32_t now = clock_unix_seconds(volume->env->clock);
    struct list_batch batch = {.first = *hash};
    bool is_warm = true;

    assert(store_is_readable(store) && span_has(store->span, *hash));
    choose_batch(cuckoo_table(&store->index, *hash), &batch);
    for (size_t i = 0; i < batch.count; i++)
        is_warm &= index_warm_payload(&volume->segment_table, batch.payloads[i], true, wait);
    if (!is_warm)
        return false;

    for (size_t i = 0; i < batch.count; i++) {
        struct index_entry entry = {.payload = batch.payloads[i]};
        struct store_read read;

        entry.segment = payload_segment(&volume->segment_table, entry.payload);
        entry.offset = payload_offset(&volume->segment_table, entry.payload);
        if (!segment_decode(entry.segment, entry.offset, &entry.frame))
            damage_report_head(entry.segment, entry.offset);
        else if (hash_key(volume->config.hash_secret, entry.frame.record.item.key) >= *hash &&
                 read_entry(store, &entry, now, &read) == STORE_HIT)
            visit(context, &read);
    }
    *hash = batch.last;
    return true;
}
