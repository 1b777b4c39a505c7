#include "store/recovery/lifecycle.h"

#include "base/memory.h"
#include "store/gc/picker.h"
#include "store/gc/scheduler.h"
#include "store/gc/sweep.h"
#include "store/index/checkpoint.h"
#include "store/io/manifest.h"
#include "store/io/writer.h"
#include "store/log/watermark.h"

struct store *store_new(struct volume *volume, struct span span)
{
    struct store *store = memory_aligned(sizeof *store);
    size_t at = volume->store_count++;

    atomic_init(&store->gate, 1);
    store->volume = volume;
    store->span = span;
    store->gc = memory_zeroed(1, sizeof *store->gc);
    list_init(&store->watermarks.list);
    list_init(&store->cursors);
    list_init(&store->flush.unclosed);

    volume->stores = memory_resize(volume->stores, volume->store_count, sizeof(struct store *));
    for (; at > 0 && volume->stores[at - 1]->span.first > span.first; at--)
        volume->stores[at] = volume->stores[at - 1];
    volume->stores[at] = store;
    assert(at == 0 || !span_overlaps(volume->stores[at - 1]->span, span));
    assert(at + 1 == volume->store_count || !span_overlaps(volume->stores[at + 1]->span, span));
    return store;
}

void store_reshape(struct store *store)
{
    struct volume *volume = store->volume;

    assert(list_is_empty(&store->cursors));
    if (!store_is_rebuilding(store))
        store_set_phase(store, PHASE_RESHAPING);
    store->shape.awaited_save = mark_manifest_dirty(volume);
    store->shape.last = store->progress.last;
    writer_detach(store);
    store->shape.id = volume->next_id++;
    checkpoint_interrupt(store);
    gc_forget_store(store);

    /* This store's detached segments will never close, so the manifest can never be saved again. */
    if (store->failed && manifest_is_blocked(volume))
        volume_fail(volume);
}

bool store_try_ready(struct store *store)
{
    if (store->phase == PHASE_SERVING || store->phase == PHASE_REBUILDING)
        return false;

    bool is_durable = !store->failed && store_shape_is_saved(store);
    bool cannot_save = store->failed || store->volume->is_stalled;
    if (!is_durable && (!cannot_save || store->phase == PHASE_READ_ONLY))
        return false;
    if (store->phase == PHASE_MERGING && sweep_is_owed(store))
        return false;
    if (is_durable)
        store->progress.written = store->progress.synced = store->progress.last;
    atomic_store(&store->miss_depends, store->progress.last);
    store_set_phase(store, is_durable ? PHASE_SERVING : PHASE_READ_ONLY);
    mark_gc_dirty(store->volume);
    return true;
}

void store_free(struct store *store)
{
    struct volume *volume = store->volume;
    size_t kept = 0;

    assert(list_is_empty(&store->cursors));
    store_set_phase(store, PHASE_GONE);
    free(store->gc);
    watermarks_truncate(store, 0);
    cuckoo_retire(&store->index);
    for (size_t i = 0; i < volume->store_count; i++) {
        if (volume->stores[i] != store)
            volume->stores[kept++] = volume->stores[i];
    }
    volume->store_count = kept;
    reclaim_retire(volume->reclaim, store, free);
}
