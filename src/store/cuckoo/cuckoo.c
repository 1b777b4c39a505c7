#include "store/cuckoo/cuckoo.h"

#include "base/memory.h"
#include "base/random.h"

enum {
    FULL_PERCENT = 97,
    REBUILT_MIN_PERCENT = 80,
    REBUILT_MAX_PERCENT = 88,
    SPARSE_PERCENT = 40,
    FRESH_PAGE_BITS = 5, /* a new index has tables of up to half the largest size */
};

static struct directory *directory_of(const struct cuckoo *index)
{
    return atomic_load_explicit(&index->directory, memory_order_relaxed);
}

static struct directory *directory_new(struct span span, unsigned bits)
{
    struct directory *directory =
        memory_zeroed(1, sizeof *directory + (sizeof directory->tables[0] << bits));

    directory->span = span;
    directory->bits = (uint8_t)bits;
    return directory;
}

static void directory_set(struct directory *directory, struct table *table)
{
    unsigned depth = (unsigned)directory->span.depth + directory->bits;
    size_t first =
        (size_t)(table->shape.first << directory->span.depth >> 1 >> (63 - directory->bits));

    for (size_t i = 0; i < (size_t)1 << (depth - table->shape.depth); i++)
        atomic_store_explicit(&directory->tables[first + i], table, memory_order_release);
}

/* Returns the next table from `*position` on, each once, or NULL. */
static struct table *directory_next(const struct directory *directory, size_t *position)
{
    unsigned depth = (unsigned)directory->span.depth + directory->bits;

    for (; *position < (size_t)1 << directory->bits; ++*position) {
        struct table *table =
            atomic_load_explicit(&directory->tables[*position], memory_order_relaxed);
        if (table != NULL) {
            *position += (size_t)1 << (depth - table->shape.depth);
            return table;
        }
    }
    return NULL;
}

/* Gives `to` those tables of `from` that lie in its span. */
static void directory_copy(struct directory *to, const struct directory *from)
{
    struct table *table;

    for (size_t at = 0; (table = directory_next(from, &at)) != NULL;) {
        if (span_has(to->span, table->shape.first))
            directory_set(to, table);
    }
}

static void directory_free_with_tables(void *directory)
{
    struct table *table;

    for (size_t at = 0; (table = directory_next(directory, &at)) != NULL;)
        table_free(table);
    free(directory);
}

static void publish(struct cuckoo *index, struct directory *directory, void (*destroy)(void *old))
{
    struct directory *old = directory_of(index);

    atomic_store_explicit(&index->directory, directory, memory_order_release);
    reclaim_retire(index->shared->reclaim, old, destroy);
}

static void install(struct cuckoo *index, struct table *table)
{
    struct directory *directory = directory_of(index);

    if (table->shape.depth > directory->span.depth + directory->bits) {
        struct directory *deeper =
            directory_new(directory->span, (unsigned)table->shape.depth - directory->span.depth);
        directory_copy(deeper, directory);
        publish(index, deeper, free);
    }
    directory_set(directory_of(index), table);
}

void cuckoo_init(struct cuckoo *index, struct cuckoo_shared *shared, struct span span)
{
    index->shared = shared;
    atomic_init(&index->directory, directory_new(span, 0));
}

void cuckoo_retire(struct cuckoo *index)
{
    index->shared->keys -= cuckoo_count(index);
    reclaim_retire(index->shared->reclaim, directory_of(index), directory_free_with_tables);
}

void cuckoo_reset(struct cuckoo *index, unsigned precision)
{
    struct cuckoo_shared *shared = index->shared;
    struct span span = directory_of(index)->span;
    unsigned page_bits = (unsigned)__builtin_ctzl(shared->pool.page_bytes / BUCKET_BYTES);
    unsigned free_bits = (unsigned)span.depth + shared->tag_bits + page_bits;
    unsigned extra_bits = precision > free_bits ? (unsigned)min_u64(precision, 64) - free_bits : 0;
    unsigned bits = extra_bits > FRESH_PAGE_BITS ? extra_bits - FRESH_PAGE_BITS : 0;
    struct table_shape shape = {
        .depth = (uint8_t)(span.depth + bits),
        .precision = (uint8_t)(free_bits + extra_bits),
        .tag_bits = shared->tag_bits,
        .page_count = (uint8_t)(1U << (extra_bits - bits)),
    };

    /* Reuse tables that fit, since flushes can come faster than retired tables are freed. */
    if (cuckoo_bytes(index) == (uint64_t)shared->pool.page_bytes << extra_bits &&
        cuckoo_table(index, span.first) != NULL &&
        cuckoo_table(index, span.first)->shape.precision == shape.precision) {
        cuckoo_remove_all(index, 0, 0);
        return;
    }

    struct directory *directory = directory_new(span, bits);
    for (uint64_t i = 0; i < UINT64_C(1) << bits; i++) {
        shape.first = span.first | i << (63 - shape.depth) << 1;
        directory_set(directory, table_new(&shared->pool, shape));
    }
    shared->keys -= cuckoo_count(index);
    publish(index, directory, directory_free_with_tables);
}

void cuckoo_clear(struct cuckoo *index)
{
    index->shared->keys -= cuckoo_count(index);
    publish(index, directory_new(directory_of(index)->span, 0), directory_free_with_tables);
}

void cuckoo_adopt(struct cuckoo *index, struct table *table)
{
    index->shared->keys += table->count;
    install(index, table);
}

static unsigned pages_for(const struct table *table)
{
    struct random jitter = {table->shape.first + table->count};
    uint64_t percent =
        REBUILT_MIN_PERCENT + random_below(&jitter, REBUILT_MAX_PERCENT - REBUILT_MIN_PERCENT + 1);
    uint64_t page_slots = (uint64_t)BUCKET_SLOTS << table->page_bucket_bits;

    return (unsigned)((uint64_t)table->count * 100 / (percent * page_slots) + 1);
}

/* Replaces `old` by one table or two, of about `pages` in all. Returns false if too few. */
static bool try_rebuild(struct cuckoo *index, struct table *old, unsigned pages, bool halve)
{
    struct pool *pool = &index->shared->pool;
    struct table *tables[2];
    unsigned count = halve ? 2 : 1;
    struct table_shape shape = old->shape;

    shape.depth = (uint8_t)(shape.depth + halve);
    pages = (unsigned)min_u64((pages + count - 1) / count, TABLE_PAGES_MAX);
    shape.page_count = (uint8_t)max_u64(pages, table_min_pages(shape, pool->page_bytes));
    for (unsigned i = 0; i < count; i++) {
        shape.first |= (uint64_t)i << (63 - old->shape.depth);
        tables[i] = table_new(pool, shape);
    }

    bool fits = table_copy(old, tables, count);
    for (unsigned i = 0; i < count; i++) {
        if (fits)
            install(index, tables[i]);
        else
            table_free(tables[i]);
    }
    if (fits)
        reclaim_retire(index->shared->reclaim, old, table_free);
    return fits;
}

static void rebuild(struct cuckoo *index, struct table *old, unsigned pages, bool halve)
{
    while (!try_rebuild(index, old, pages, halve || pages > TABLE_PAGES_MAX)) {
        /* Only more equal fingerprints than two buckets hold could defeat every size. */
        assert(pages < 4 * TABLE_PAGES_MAX);
        pages += pages / 8 + 1;
    }
}

void cuckoo_insert(struct cuckoo *index, uint64_t hash, uint64_t payload)
{
    assert(payload != 0);
    for (;;) {
        struct table *table = cuckoo_table(index, hash);
        bool has_room = table->count * 100 < table->buckets * BUCKET_SLOTS * FULL_PERCENT;

        if (has_room && table_insert(table, hash, payload))
            break;
        unsigned pages = pages_for(table);
        rebuild(index, table, (unsigned)max_u64(pages, table->shape.page_count + 1U), false);
        index->shared->has_grown = true;
    }
    index->shared->keys++;
}

void cuckoo_remove(struct cuckoo *index, uint64_t hash, slot_t *slot)
{
    assert(slot_load(slot) != 0 && index->shared->keys > 0);
    slot_store(slot, 0);
    cuckoo_table(index, hash)->count--;
    index->shared->keys--;
}

void cuckoo_replace(const struct cuckoo *index, slot_t *slot, uint64_t payload)
{
    uint64_t mask = UINT64_MAX >> (index->shared->tag_bits + 1);
    slot_store(slot, (slot_load(slot) & ~mask) | payload);
}

void cuckoo_remove_all(struct cuckoo *index, uint64_t mask, uint64_t bits)
{
    struct table *table;

    for (size_t at = 0; (table = directory_next(directory_of(index), &at)) != NULL;)
        index->shared->keys -= table_remove_all(table, mask, bits);
}

void cuckoo_shrink(struct cuckoo *index, uint64_t hash)
{
    struct table *table = cuckoo_table(index, hash);

    if (table->count * 100 < table->buckets * BUCKET_SLOTS * SPARSE_PERCENT &&
        table->shape.page_count > table_min_pages(table->shape, table->pool->page_bytes))
        rebuild(index, table, pages_for(table), false);
}

void cuckoo_split(struct cuckoo *index, struct cuckoo *upper)
{
    struct span span = directory_of(index)->span;
    struct table *first = cuckoo_table(index, span.first);

    if (first->shape.depth == span.depth)
        rebuild(index, first, pages_for(first), true);

    const struct directory *whole = directory_of(index);
    struct directory *halves[2];
    for (unsigned i = 0; i < 2; i++) {
        halves[i] = directory_new(span_half(span, i == 1), whole->bits - 1U);
        directory_copy(halves[i], whole);
    }
    upper->shared = index->shared;
    atomic_init(&upper->directory, halves[1]);
    publish(index, halves[0], free);
}

void cuckoo_merge(struct cuckoo *lower, struct cuckoo *upper)
{
    const struct directory *low = directory_of(lower);
    const struct directory *high = directory_of(upper);
    struct directory *whole =
        directory_new(span_parent(low->span), (unsigned)max_u64(low->bits, high->bits) + 1);

    directory_copy(whole, low);
    directory_copy(whole, high);
    publish(upper, directory_new(high->span, 0), free);
    publish(lower, whole, free);
}

uint64_t cuckoo_count(const struct cuckoo *index)
{
    struct table *table;
    uint64_t count = 0;

    for (size_t at = 0; (table = directory_next(directory_of(index), &at)) != NULL;)
        count += table->count;
    return count;
}

uint64_t cuckoo_bytes(const struct cuckoo *index)
{
    struct table *table;
    uint64_t bytes = 0;

    for (size_t at = 0; (table = directory_next(directory_of(index), &at)) != NULL;)
        bytes += (uint64_t)table->buckets * BUCKET_BYTES;
    return bytes;
}
