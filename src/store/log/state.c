#include "store/log/state.h"

uint64_t mark_manifest_dirty(struct volume *volume)
{
    volume->dirty.manifest = MANIFEST_DIRTY;
    volume_wake(volume);
    return volume->dirty.saves_started + 1;
}

void mark_final_advanced(struct volume *volume)
{
    if (volume->dirty.gc_awaits_final)
        mark_gc_dirty(volume);
    if (volume->dirty.checkpoint_awaits_final)
        volume_wake(volume);
}

void store_update_gate(struct store *store)
{
    uint32_t gate = atomic_load_explicit(&store->gate, memory_order_relaxed);
    bool closed = !store_is_readable(store) || store_is_withholding(store);

    if (closed != (gate % 2 != 0))
        atomic_store_explicit(&store->gate, gate + 1, memory_order_release);
}

void store_set_phase(struct store *store, enum store_phase phase)
{
    /* The phases from which each can be reached. */
    static const unsigned sources[] = {
        [PHASE_RESHAPING] = ~(1U << PHASE_MERGING | 1U << PHASE_GONE),
        [PHASE_REBUILDING] = 1U << PHASE_RESHAPING,
        [PHASE_MERGING] = 1U << PHASE_RESHAPING,
        [PHASE_GONE] = ~0U,
        [PHASE_READ_ONLY] = 1U << PHASE_RESHAPING | 1U << PHASE_MERGING,
        [PHASE_SERVING] = 1U << PHASE_RESHAPING | 1U << PHASE_MERGING | 1U << PHASE_READ_ONLY,
    };

    assert(sources[phase] & 1U << store->phase);
    assert((phase == PHASE_REBUILDING) == (store->loader != NULL));
    store->phase = phase;
    store_update_gate(store);
}

uint64_t store_cursors_horizon(const struct store *store)
{
    uint64_t horizon = UINT64_MAX;

    LIST_EACH(at, &store->cursors) {
        const struct cursor_position *cursor = CONTAINER_OF(at, struct cursor_position, entry);
        if (cursor->scan == STORE_SCAN_LOG && cursor->after < horizon)
            horizon = cursor->after + 1;
    }
    return horizon;
}

void store_fail(struct store *store)
{
    store->failed = true;
    mark_gc_dirty(store->volume);
}

void volume_fail(struct volume *volume)
{
    EACH_STORE(store, volume)
        store_fail(store);
}

void volume_stall(struct volume *volume, const char *cause)
{
    if (volume->is_stalled)
        return;
    volume->is_stalled = true;
    volume->stall_tried_ms = volume->now_ms;
    log_error(volume->env->log,
              "%s; writes are refused, and will resume by themselves: make room on the disk",
              cause);
    mark_gc_dirty(volume);
}

bool volume_is_loading(const struct volume *volume)
{
    EACH_STORE(store, volume) {
        if (!store_is_readable(store))
            return true;
    }
    return false;
}

bool volume_is_rebuilding(const struct volume *volume)
{
    EACH_STORE(store, volume) {
        if (store_is_rebuilding(store))
            return true;
    }
    return false;
}
