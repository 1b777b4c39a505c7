/* The calls of store.h that report a store's state or change its shape. A change only edits extents
 * and the directory of the index, and becomes durable with one save of the manifest. */
#include "store/gc/scheduler.h"
#include "store/index/checkpoint.h"
#include "store/log/watermark.h"
#include "store/recovery/lifecycle.h"
#include "store/recovery/load.h"
#include "store/space/space.h"

struct span store_span(const struct store *store)
{
    return store->span;
}

enum store_status store_status(const struct store *store)
{
    if (!store_is_readable(store))
        return STORE_LOADING;
    if (store->failed || store->volume->is_stalled || store->phase == PHASE_READ_ONLY)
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

struct store *store_create(struct volume *volume, struct span span, uint64_t purged)
{
    struct store *store = store_new(volume, span);

    cuckoo_init(&store->index, &volume->indexes, span);
    cuckoo_reset(&store->index, space_precision(volume, span));
    store->progress.purged = purged;
    store_reshape(store);
    return store;
}

void store_drop(struct store *store)
{
    struct volume *volume = store->volume;

    load_cancel(store);
    store_set_phase(store, PHASE_GONE);
    checkpoint_forget(store);
    gc_forget_store(store);
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);)
        at.segment->disowned |= extents_remove(at.segment, store);
    assert(store->count.bytes == 0);
    for (size_t i = volume->segment_count; i > 0; i--)
        gc_retire_if_unused(volume->segments[i - 1]);
    mark_manifest_dirty(volume);
    store_free(store);
}

/* After a split or merge there is no checkpoint, so a start would replay every item. */
static void recount(struct store *store)
{
    store->count.items = cuckoo_count(&store->index);
    store->checkpoint.debt = store->count;
}

static void inherit(struct store *upper, const struct store *lower)
{
    upper->progress = lower->progress;
    upper->stable = lower->stable;
    upper->finalized = lower->finalized;
    upper->shape.merged = lower->shape.merged;
    upper->indexed_max = lower->indexed_max;
    upper->watermarks.final_floor = lower->watermarks.final_floor;
    upper->damage = lower->damage;
    upper->failed = lower->failed;
    store_set_floor(upper, store_floor(lower));
    LIST_EACH(at, &lower->watermarks.list)
        watermark_remember(upper, &CONTAINER_OF(at, struct watermark, entry)->record);
}

struct store *store_split(struct store *store)
{
    struct volume *volume = store->volume;
    struct span whole = store->span;

    assert(store_is_readable(store) || store->phase == PHASE_RESHAPING);
    assert(whole.depth < SPAN_DEPTH_MAX);
    store_reshape(store);
    checkpoint_forget(store);
    store->span = span_half(whole, false);

    struct store *upper = store_new(volume, span_half(whole, true));
    cuckoo_split(&store->index, &upper->index);
    inherit(upper, store);
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);)
        extents_split(at.segment, store, upper);
    store_reshape(upper);
    recount(store);
    recount(upper);
    return upper;
}

/* The halves' floors may differ, so each is made final and written into its own extents. */
static void finalize_for_merge(struct store *store)
{
    assert(store_is_readable(store));
    store_reshape(store);
    checkpoint_forget(store);
    store->finalized = store->progress.last;
    watermarks_finalize(store);
    if (!store_is_damaged(store))
        store->damage.newest = 0;
    if (!store_is_withholding(store))
        store->damage.lost = 0;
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
    for (struct extent_walk at = {.store = upper}; extent_walk_next(&at);)
        at.extent->store = lower;
    cuckoo_merge(&lower->index, &upper->index);

    lower->span = whole;
    lower->progress.last = lower->progress.purged = last;
    lower->shape.last = lower->finalized = lower->shape.merged = last;
    lower->stable = min_u64(lower->stable, last);
    lower->indexed_max = max_u64(lower->indexed_max, upper->indexed_max);
    lower->damage.newest = max_u64(lower->damage.newest, upper->damage.newest);
    lower->damage.lost = max_u64(lower->damage.lost, upper->damage.lost);
    lower->failed |= upper->failed;
    lower->count.bytes += upper->count.bytes;
    store_set_phase(lower, PHASE_MERGING);
    lower->watermarks.final_floor = floor;
    store_set_floor(lower, floor);
    if (!list_is_empty(&lower->watermarks.list))
        CONTAINER_OF(lower->watermarks.list.next, struct watermark, entry)->record.floor = floor;
    store_free(upper);
    recount(lower);
}

bool store_truncate(struct store *store, uint64_t version)
{
    struct store_progress *progress = &store->progress;
    bool takes_back = version < progress->last;

    assert(store_is_readable(store));
    if (version < store->finalized)
        return false;
    store_reshape(store);
    progress->last = store->shape.last = version;
    if (!takes_back)
        return true;

    progress->written = min_u64(progress->written, version);
    progress->synced = min_u64(progress->synced, version);
    store->stable = min_u64(store->stable, version);
    store->damage.newest = min_u64(store->damage.newest, version);
    store->damage.lost = min_u64(store->damage.lost, version);
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) {
        if (version < at.segment->last)
            at.extent->to = min_u64(at.extent->to, version);
    }
    watermarks_truncate(store, version);
    if (store->checkpoint.saved.version > version)
        checkpoint_forget(store);

    /* What the records had superseded is live again, and only the log knows what that is. */
    load_start(store, false);
    return true;
}
