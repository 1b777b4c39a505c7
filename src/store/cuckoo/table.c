#include "store/cuckoo/table.h"

#include "base/memory.h"

enum {
    SEARCH_BUCKETS_MAX = 512,
    NO_PARENT = UINT16_MAX,
};

/* A full bucket in the search for room, and the slot of its parent whose entry could move in. */
struct step {
    uint32_t bucket;
    uint16_t parent;
    uint8_t parent_slot;
};

unsigned table_min_pages(struct table_shape shape, size_t page_bytes)
{
    unsigned rest_bits = (unsigned)shape.precision - shape.depth;
    unsigned home_bits = rest_bits > shape.tag_bits ? rest_bits - shape.tag_bits : 0;

    return (unsigned)min_u64(max_u64((UINT64_C(1) << home_bits) / (page_bytes / BUCKET_BYTES), 1),
                             UINT16_MAX);
}

struct table *table_new(struct pool *pool, struct table_shape shape)
{
    struct table *table = memory_aligned(sizeof *table);

    assert(shape.depth < shape.precision && shape.page_count <= TABLE_PAGES_MAX);
    assert(shape.page_count >= table_min_pages(shape, pool->page_bytes));
    table->shape = shape;
    table->pool = pool;
    table->page_bucket_bits = (uint8_t)__builtin_ctzl(pool->page_bytes / BUCKET_BYTES);
    table->buckets = (uint32_t)shape.page_count << table->page_bucket_bits;
    for (unsigned i = 0; i < shape.page_count; i++)
        table->pages[i] = pool_take(pool);
    return table;
}

void table_free(void *table)
{
    struct table *freed = table;

    for (unsigned i = 0; i < freed->shape.page_count; i++)
        pool_give(freed->pool, (void *)freed->pages[i]);
    free(freed);
}

static uint32_t entry_tag(const struct table *table, uint64_t entry)
{
    return (uint32_t)(entry >> (64 - table->shape.tag_bits));
}

static uint64_t away_bit(const struct table *table)
{
    return table_payload_mask(table) + 1;
}

static unsigned empty_slots(const slot_t *bucket)
{
    return bucket_match(bucket, UINT64_MAX, 0);
}

static void count_move(struct table *table)
{
    uint32_t moves = atomic_load_explicit(&table->moves, memory_order_relaxed);
    atomic_store_explicit(&table->moves, moves + 1, memory_order_release);
}

/* Moves each entry on the path to `steps[last]` one bucket on. Returns the slot that is freed. */
static slot_t *shift_along(struct table *table, const struct step *steps, unsigned last,
                           slot_t *hole)
{
    count_move(table);
    for (const struct step *step = &steps[last]; step->parent != NO_PARENT;
         step = &steps[step->parent]) {
        slot_t *source = table_bucket(table, steps[step->parent].bucket) + step->parent_slot;
        slot_store(hole, slot_load(source) ^ away_bit(table));
        hole = source;
    }
    slot_store(hole, 0);
    count_move(table);
    return hole;
}

/* Searches breadth first, so that the path is short and no bucket is on it twice. */
static slot_t *make_room(struct table *table, uint32_t home, uint32_t other)
{
    struct step steps[SEARCH_BUCKETS_MAX];
    unsigned count = 2;

    steps[0] = (struct step){home, NO_PARENT, 0};
    steps[1] = (struct step){other, NO_PARENT, 0};
    for (uint16_t next = 0; count + BUCKET_SLOTS <= SEARCH_BUCKETS_MAX; next++) {
        const slot_t *full = table_bucket(table, steps[next].bucket);
        for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
            uint32_t tag = entry_tag(table, slot_load(&full[i]));
            steps[count + i] =
                (struct step){table_other(table, steps[next].bucket, tag), next, (uint8_t)i};
            prefetch(table_bucket(table, steps[count + i].bucket));
        }
        for (unsigned i = 0; i < BUCKET_SLOTS; i++, count++) {
            slot_t *bucket = table_bucket(table, steps[count].bucket);
            unsigned empty = empty_slots(bucket);
            if (empty != 0)
                return shift_along(table, steps, count, bucket + __builtin_ctz(empty));
        }
    }
    return NULL;
}

bool table_insert(struct table *table, uint64_t hash, uint64_t payload)
{
    uint64_t rest = table_rest(table, hash);
    uint32_t tag = table_tag(table, rest);
    uint32_t home = table_home(table, rest);
    uint32_t other = table_other(table, home, tag);
    slot_t *buckets[2] = {table_bucket(table, home), table_bucket(table, other)};
    unsigned empty[2] = {empty_slots(buckets[0]), empty_slots(buckets[1])};

    /* Buckets fill from their first slot, so the greater mask is usually the emptier bucket. */
    bool away = empty[1] > empty[0];
    slot_t *slot;
    if (empty[away] != 0) {
        slot = buckets[away] + __builtin_ctz(empty[away]);
    } else {
        slot = make_room(table, home, other);
        if (slot == NULL)
            return false;
        away = (uintptr_t)slot - (uintptr_t)buckets[0] >= BUCKET_BYTES;
    }
    slot_store(slot, (uint64_t)tag << (64 - table->shape.tag_bits) | (away ? away_bit(table) : 0) |
                         payload);
    table->count++;
    return true;
}

static uint64_t first_rest(const struct table *table, uint32_t bucket)
{
    return (((uint64_t)bucket << table_rest_bits(table)) + table->buckets - 1) / table->buckets;
}

static uint64_t hash_of_rest(const struct table *table, uint64_t rest)
{
    return table->shape.first | rest << (64 - table_rest_bits(table)) >> table->shape.depth;
}

inline uint64_t table_entry_hash(const struct table *table, uint32_t bucket, uint64_t entry)
{
    uint32_t tag = entry_tag(table, entry);
    uint32_t other = table_other(table, bucket, tag);
    uint64_t base = first_rest(table, entry & away_bit(table) ? other : bucket);

    return hash_of_rest(table, base + table_tag(table, tag - base));
}

uint64_t table_bucket_last(const struct table *table, uint32_t bucket)
{
    uint64_t next = first_rest(table, bucket + 1);
    return next >> table_rest_bits(table) != 0 ? table_last(table) : hash_of_rest(table, next) - 1;
}

/* table_insert() for a table that no reader has yet, whose buckets' fill is known. */
static inline bool place(struct table *table, uint8_t *fill, uint64_t hash, uint64_t payload)
{
    uint64_t rest = table_rest(table, hash);
    uint32_t tag = table_tag(table, rest);
    uint32_t home = table_home(table, rest);
    uint32_t other = table_other(table, home, tag);
    uint64_t away = fill[other] < fill[home];
    uint32_t bucket = home ^ ((home ^ other) & (uint32_t)-away);

    if (fill[bucket] == BUCKET_SLOTS)
        return false;
    atomic_store_explicit(table_bucket(table, bucket) + fill[bucket]++,
                          ((uint64_t)tag << 1 | away) << (63 - table->shape.tag_bits) | payload,
                          memory_order_relaxed);
    table->count++;
    return true;
}

bool table_copy(const struct table *from, struct table *const *to, unsigned to_count)
{
    uint8_t fill[2][TABLE_PAGES_MAX << PAGE_BUCKET_BITS_MAX];
    uint64_t half_bit = to_count == 2 ? UINT64_C(1) << (63 - from->shape.depth) : 0;
    uint64_t payload_mask = table_payload_mask(from);
    struct buffer overflow = {0};

    for (unsigned i = 0; i < to_count; i++)
        memset(fill[i], 0, to[i]->buckets);
    for (uint32_t bucket = 0; bucket < from->buckets; bucket++) {
        const slot_t *slots = table_bucket(from, bucket);
        for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
            uint64_t entry = slot_load(&slots[i]);
            if (entry == 0)
                continue;
            uint64_t hash = table_entry_hash(from, bucket, entry);
            bool upper = (hash & half_bit) != 0;
            if (!place(to[upper], fill[upper], hash, entry & payload_mask)) {
                encode_u64(&overflow, hash);
                encode_u64(&overflow, entry & payload_mask);
            }
        }
    }

    struct decoder decoder = {.rest = buffer_slice(&overflow)};
    bool fits = true;
    while (fits && decoder_has_more(&decoder)) {
        uint64_t hash = decode_u64(&decoder);
        fits = table_insert(to[(hash & half_bit) != 0], hash, decode_u64(&decoder));
    }
    buffer_free(&overflow);
    return fits;
}

uint32_t table_remove_all(struct table *table, uint64_t mask, uint64_t bits)
{
    uint32_t before = table->count;

    for (uint32_t bucket = 0; bucket < table->buckets; bucket++) {
        slot_t *slots = table_bucket(table, bucket);
        for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
            uint64_t entry = slot_load(&slots[i]);
            if (entry != 0 && (entry & table_payload_mask(table) & mask) == bits) {
                slot_store(&slots[i], 0);
                table->count--;
            }
        }
    }
    return before - table->count;
}
