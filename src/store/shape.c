/* Stores come, go, split, merge and are cut short. Each such change only edits extents and the
 * directory of the index, and becomes durable with one save of the manifest. */
#include "base/memory.h"
#include "store/io/writer.h"
#include "store/log/state.h"
#include "store/log/watermark.h"
#include "store/recovery/load.h"

struct span store_span(const struct store *store)
{
    return store->span;
}

enum store_status store_status(const struct store *store)
{
    if (!store->ready)
        return STORE_LOADING;
    if (store->failed || store->volume->stall.is_on || store->awaited_save != 0)
        return STORE_FAILED;
    return store_is_damaged(store) ? STORE_DAMAGED : STORE_READY;
}

struct store_progress store_progress(const struct store *store)
{
    return store->progress;
}

struct store_count store_count(const struct store *store)
{
    return store->count;
}

void store_update_gate(struct store *store)
{
    uint32_t gate = atomic_load_explicit(&store->gate, memory_order_relaxed);
    bool closed = !store->ready || store_is_withholding(store);

    if (closed != (gate % 2 != 0))
        atomic_store_explicit(&store->gate, gate + 1, memory_order_release);
}

void store_fail(struct store *store)
{
    store->failed = true;
    mark_gc_dirty(store->volume);
}

static void each_segment(struct volume *volume, struct store *store, struct store *other,
                         void (*visit)(struct segment *, struct store *, struct store *))
{
    for (size_t i = 0; i < volume->segment_count; i++)
        visit(volume->segments[i], store, other);
    if (volume->compaction.output != NULL)
        visit(volume->compaction.output, store, other);
}

void store_each_extent(struct store *store,
                       void (*visit)(struct segment *segment, struct extent *extent,
                                     uint64_t argument),
                       uint64_t argument)
{
    struct volume *volume = store->volume;

    for (size_t i = 0; i <= volume->segment_count; i++) {
        struct segment *segment =
            i < volume->segment_count ? volume->segments[i] : volume->compaction.output;
        for (size_t j = 0; segment != NULL && j < segment->extent_count; j++) {
            if (segment->extents[j].store == store)
                visit(segment, &segment->extents[j], argument);
        }
    }
}

static struct store *allocate(struct volume *volume, struct span span)
{
    struct store *store = memory_aligned(sizeof *store);
    size_t at = volume->store_count++;

    atomic_init(&store->gate, 1);
    store->volume = volume;
    store->span = span;
    list_init(&store->watermarks);
    list_init(&store->cursors);
    list_init(&store->tail);

    volume->stores = memory_resize(volume->stores, volume->store_count, sizeof(struct store *));
    for (; at > 0 && volume->stores[at - 1]->span.first > span.first; at--)
        volume->stores[at] = volume->stores[at - 1];
    volume->stores[at] = store;
    assert(at == 0 || !span_overlaps(volume->stores[at - 1]->span, span));
    assert(at + 1 == volume->store_count || !span_overlaps(volume->stores[at + 1]->span, span));
    return store;
}

struct store *store_new(struct volume *volume, struct span span)
{
    struct store *store = allocate(volume, span);

    cuckoo_init(&store->index, &volume->indexes, span);
    return store;
}

void store_free(struct store *store)
{
    struct volume *volume = store->volume;
    size_t kept = 0;

    assert(list_is_empty(&store->cursors));
    store->ready = false;
    store_update_gate(store);
    load_cancel(store);
    watermarks_truncate(store, 0);
    cuckoo_retire(&store->index);
    for (size_t i = 0; i < volume->store_count; i++) {
        if (volume->stores[i] != store)
            volume->stores[kept++] = volume->stores[i];
    }
    volume->store_count = kept;
    reclaim_retire(volume->reclaim, store, free);
}

void store_reshape(struct store *store)
{
    struct volume *volume = store->volume;

    assert(list_is_empty(&store->cursors));
    store->ready = false;
    store_update_gate(store);
    store->awaited_save = mark_manifest_dirty(volume);
    store->shaped_last = store->progress.last;
    writer_detach(store);
    store->id = volume->next_id++;
    checkpoint_interrupt(store);
    gc_forget_store(store);

    /* The manifest cannot describe a log that will never be closed. */
    if (store->failed && manifest_is_blocked(volume))
        volume_fail(volume);
}

bool store_try_ready(struct store *store)
{
    bool is_durable = !store->failed && !store_is_reshaping(store);
    /* One whose shape cannot be saved serves reads meanwhile, as STORE_FAILED. */
    bool cannot_save = store->failed || store->volume->stall.is_on;

    if (store->ready ? store->awaited_save == 0 || !is_durable : !is_durable && !cannot_save)
        return false;
    if (store->loader != NULL || (store->is_merging && sweep_is_owed(store)))
        return false;
    if (is_durable) {
        store->progress.written = store->progress.synced = store->progress.last;
        store->awaited_save = 0;
    }
    atomic_store(&store->miss_depends, store->progress.last);
    store->is_merging = false;
    store->ready = true;
    store_update_gate(store);
    mark_gc_dirty(store->volume);
    return true;
}

struct store *store_create(struct volume *volume, struct span span, uint64_t purged)
{
    struct store *store = store_new(volume, span);

    cuckoo_reset(&store->index, space_precision(volume, span));
    store->progress.purged = purged;
    store_reshape(store);
    return store;
}

static void disown(struct segment *segment, struct store *store, struct store *unused)
{
    (void)unused;
    segment->disowned |= extents_remove(segment, store);
}

void store_drop(struct store *store)
{
    struct volume *volume = store->volume;

    store->ready = false;
    store_update_gate(store);
    checkpoint_forget(store);
    gc_forget_store(store);
    each_segment(volume, store, NULL, disown);
    for (size_t i = volume->segment_count; i > 0; i--) {
        struct segment *segment = volume->segments[i - 1];
        if (segment->extent_count == 0 && !segment->is_input)
            segment_retire(segment);
    }
    mark_manifest_dirty(volume);
    store_free(store);
}

/* With no checkpoint, a start replays at least what is live. */
static void recount(struct store *store)
{
    store->count.items = cuckoo_count(&store->index);
    store->debt = store->count;
}

static void inherit(struct store *upper, const struct store *lower)
{
    upper->progress = lower->progress;
    upper->stable = lower->stable;
    upper->finalized = lower->finalized;
    upper->merged = lower->merged;
    upper->indexed_max = lower->indexed_max;
    upper->settled_floor = lower->settled_floor;
    upper->damaged = lower->damaged;
    upper->lost = lower->lost;
    upper->failed = lower->failed;
    store_set_floor(upper, store_floor(lower));
    LIST_EACH(at, &lower->watermarks)
        watermark_remember(upper, &CONTAINER_OF(at, struct watermark, entry)->record);
}

struct store *store_split(struct store *store)
{
    struct volume *volume = store->volume;
    struct span whole = store->span;

    assert(store->loader == NULL && !store->is_merging && whole.depth < SPAN_DEPTH_MAX);
    store_reshape(store);
    checkpoint_forget(store);
    store->span = span_half(whole, false);

    struct store *upper = allocate(volume, span_half(whole, true));
    cuckoo_split(&store->index, &upper->index);
    inherit(upper, store);
    each_segment(volume, store, upper, extents_split);
    store_reshape(upper);
    recount(store);
    recount(upper);
    return upper;
}

/* Leaves the floor to the extents. */
static void finalize_for_merge(struct store *store)
{
    assert(store->ready);
    store_reshape(store);
    checkpoint_forget(store);
    store->finalized = store->progress.last;
    watermarks_finalize(store);
    if (!store_is_damaged(store))
        store->damaged = 0;
    if (!store_is_withholding(store))
        store->lost = 0;
}

static void hand_over(struct segment *segment, struct store *from, struct store *to)
{
    for (struct extent *extent; (extent = extent_of_store(segment, from)) != NULL;)
        extent->store = to;
}

void store_merge(struct store *lower, struct store *upper)
{
    struct span whole = span_parent(lower->span);
    uint64_t last = max_u64(lower->progress.last, upper->progress.last);
    uint64_t floor = min_u64(store_floor(lower), store_floor(upper));

    assert(span_equal(lower->span, span_half(whole, false)));
    assert(span_equal(upper->span, span_half(whole, true)));
    finalize_for_merge(lower);
    finalize_for_merge(upper);
    each_segment(lower->volume, upper, lower, hand_over);
    cuckoo_merge(&lower->index, &upper->index);

    lower->span = whole;
    lower->progress.last = lower->progress.purged = last;
    lower->shaped_last = lower->finalized = lower->merged = last;
    lower->stable = min_u64(lower->stable, last);
    lower->indexed_max = max_u64(lower->indexed_max, upper->indexed_max);
    lower->damaged = max_u64(lower->damaged, upper->damaged);
    lower->lost = max_u64(lower->lost, upper->lost);
    lower->failed |= upper->failed;
    lower->count.bytes += upper->count.bytes;
    lower->is_merging = true;
    lower->settled_floor = floor;
    store_set_floor(lower, floor);
    if (!list_is_empty(&lower->watermarks))
        CONTAINER_OF(lower->watermarks.next, struct watermark, entry)->record.floor = floor;
    store_free(upper);
    recount(lower);
}

static void lower_to(struct segment *segment, struct extent *extent, uint64_t version)
{
    if (version < segment->last)
        extent->to = min_u64(extent->to, version);
}

bool store_truncate(struct store *store, uint64_t version)
{
    struct store_progress *progress = &store->progress;
    bool takes_back = version < progress->last;

    assert(store->ready);
    if (version < store->finalized)
        return false;
    store_reshape(store);
    progress->last = store->shaped_last = version;
    if (!takes_back)
        return true;

    progress->written = min_u64(progress->written, version);
    progress->synced = min_u64(progress->synced, version);
    store->stable = min_u64(store->stable, version);
    store->damaged = min_u64(store->damaged, version);
    store->lost = min_u64(store->lost, version);
    store_each_extent(store, lower_to, version);
    watermarks_truncate(store, version);
    if (store->checkpoint.version > version)
        checkpoint_forget(store);

    /* What the records had superseded is live again, and only the log knows what that is. */
    load_start(store, false);
    return true;
}
