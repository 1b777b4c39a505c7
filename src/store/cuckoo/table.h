/* One partial-key cuckoo table, for the hashes that share a prefix.
 *
 * A table knows the first `precision` bits of each hash. Those after the prefix, its rest, choose
 * a home bucket in proportion, and their low end is the tag:
 *
 *     hash   | prefix | rest ....................... | unknown |
 *                     \-- home --/
 *                              \-------- tag --------/
 *
 *     slot   | tag | away | payload |       `away`: this is the entry's other bucket
 *
 * Bucket and tag together give the whole rest back. So a table can be rebuilt in any size, or as
 * two halves, without the keys. A bucket is one cache line, and a slot is one atomic word, which
 * is 0 when empty. One thread writes, and any may read. */
#pragma once

#include <stdatomic.h>

#include "base/codec.h"
#include "store/cuckoo/pool.h"

enum {
    BUCKET_SLOTS = 8,
    BUCKET_BYTES = BUCKET_SLOTS * 8,
    TABLE_PAGES_MAX = 64,
    PAGE_BUCKET_BITS_MAX = 6,
};

typedef _Atomic uint64_t slot_t;

struct table_shape {
    uint64_t first; /* the prefix, followed by zeroes */
    uint8_t depth;  /* bits in the prefix */
    uint8_t precision;
    uint8_t tag_bits;
    uint8_t page_count;
};

struct table {
    struct table_shape shape;
    uint32_t buckets;
    uint8_t page_bucket_bits;
    _Atomic uint32_t moves; /* odd while entries are changing buckets */
    struct pool *pool;
    _Alignas(CACHE_LINE_BYTES) slot_t *pages[TABLE_PAGES_MAX];
    uint32_t count; /* far from what readers need, since it changes so often */
};

/* The slots whose entries may be for one hash. */
struct table_probe {
    slot_t *buckets[2];
    unsigned matches; /* a bit for each slot */
    uint64_t payload_mask;
    const struct table *table;
    uint32_t moves;
};

/* The fewest pages with which bucket and tag still determine the rest. */
unsigned table_min_pages(struct table_shape shape, size_t page_bytes);

struct table *table_new(struct pool *pool, struct table_shape shape);
void table_free(void *table);

/* Adds an entry, whatever is there already. Returns false, having changed nothing, if no room can
 * be made for it. `payload` is not 0. */
bool table_insert(struct table *table, uint64_t hash, uint64_t payload);

/* Copies every entry into one empty table with the same prefix, or two that halve it. Returns
 * false if they are too small. */
bool table_copy(const struct table *from, struct table *const *to, unsigned to_count);

/* The lowest hash that an entry in this bucket may have. */
uint64_t table_entry_hash(const struct table *table, uint32_t bucket, uint64_t entry);

/* The last hash whose home is `bucket` or before it. */
uint64_t table_bucket_last(const struct table *table, uint32_t bucket);

/* Removes each entry whose payload, under `mask`, equals `bits`. Returns how many there were. */
uint32_t table_remove_all(struct table *table, uint64_t mask, uint64_t bits);

static inline uint64_t table_last(const struct table *table)
{
    return table->shape.first | (UINT64_MAX >> table->shape.depth);
}

static inline uint64_t table_payload_mask(const struct table *table)
{
    return UINT64_MAX >> (table->shape.tag_bits + 1);
}

static inline unsigned table_rest_bits(const struct table *table)
{
    return (unsigned)table->shape.precision - table->shape.depth;
}

static inline uint64_t table_rest(const struct table *table, uint64_t hash)
{
    return hash << table->shape.depth >> (64 - table_rest_bits(table));
}

static inline uint32_t table_home(const struct table *table, uint64_t rest)
{
    return (uint32_t)(rest * table->buckets >> table_rest_bits(table));
}

static inline uint32_t table_tag(const struct table *table, uint64_t rest)
{
    return (uint32_t)rest & ((UINT32_C(1) << table->shape.tag_bits) - 1);
}

/* From either of an entry's buckets to the other. */
static inline uint32_t table_other(const struct table *table, uint32_t bucket, uint32_t tag)
{
    uint32_t sum = (uint32_t)((uint64_t)(tag * UINT32_C(0x9e3779b1)) * table->buckets >> 32);
    return sum >= bucket ? sum - bucket : sum + table->buckets - bucket;
}

static inline slot_t *table_bucket(const struct table *table, uint32_t bucket)
{
    uint32_t within = bucket & ((UINT32_C(1) << table->page_bucket_bits) - 1);
    return table->pages[bucket >> table->page_bucket_bits] + within * BUCKET_SLOTS;
}

static inline uint64_t slot_load(const slot_t *slot)
{
    return atomic_load_explicit(slot, memory_order_acquire);
}

static inline void slot_store(slot_t *slot, uint64_t entry)
{
    atomic_store_explicit(slot, entry, memory_order_release);
}

/* A bit for each slot that equals `wanted` under `mask`. A branch here would be mispredicted. */
static inline unsigned bucket_match(const slot_t *bucket, uint64_t mask, uint64_t wanted)
{
    unsigned matches = 0;

#pragma GCC unroll 8
    for (unsigned i = BUCKET_SLOTS; i > 0; i--)
        matches = matches * 2 + ((slot_load(&bucket[i - 1]) & mask) == wanted);
    return matches;
}

/* GCC takes a function that only prefetches for one that does nothing, and drops calls to it. */
static inline void prefetch(const void *address)
{
    __builtin_prefetch(address);
    __asm__ volatile("");
}

static inline void table_buckets(const struct table *table, uint64_t hash, const slot_t *buckets[2])
{
    uint64_t rest = table_rest(table, hash);
    uint32_t home = table_home(table, rest);

    buckets[0] = table_bucket(table, home);
    buckets[1] = table_bucket(table, table_other(table, home, table_tag(table, rest)));
}

static inline void table_probe(const struct table *table, uint64_t hash, struct table_probe *probe)
{
    uint64_t rest = table_rest(table, hash);
    uint32_t home = table_home(table, rest);
    uint32_t tag = table_tag(table, rest);
    uint64_t mask = table_payload_mask(table);
    uint64_t wanted = (uint64_t)tag << (64 - table->shape.tag_bits);

    probe->table = table;
    probe->moves = atomic_load_explicit(&table->moves, memory_order_acquire);
    probe->payload_mask = mask;
    probe->buckets[0] = table_bucket(table, home);
    probe->buckets[1] = table_bucket(table, table_other(table, home, tag));
    probe->matches = bucket_match(probe->buckets[0], ~mask, wanted) |
                     bucket_match(probe->buckets[1], ~mask, wanted | (mask + 1)) << BUCKET_SLOTS;
}

/* Returns the next matching slot and its payload, or NULL. */
static inline slot_t *probe_next(struct table_probe *probe, uint64_t *payload)
{
    while (probe->matches != 0) {
        unsigned match = (unsigned)__builtin_ctz(probe->matches);
        slot_t *slot = probe->buckets[match / BUCKET_SLOTS] + match % BUCKET_SLOTS;

        probe->matches &= probe->matches - 1;
        *payload = slot_load(slot) & probe->payload_mask;
        if (*payload != 0)
            return slot;
    }
    return NULL;
}

/* For a reader that has found nothing: whether the owner may have moved the entry meanwhile. */
static inline bool probe_was_disturbed(const struct table_probe *probe)
{
    return probe->moves % 2 != 0 ||
           probe->moves != atomic_load_explicit(&probe->table->moves, memory_order_acquire);
}
