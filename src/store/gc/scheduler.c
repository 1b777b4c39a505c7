#include "store/gc/scheduler.h"

#include "store/gc/compaction.h"
#include "store/gc/eviction.h"
#include "store/gc/picker.h"
#include "store/gc/sweep.h"
#include "store/index/checkpoint.h"
#include "store/index/index.h"
#include "store/io/lifetime.h"
#include "store/io/writer.h"
#include "store/log/watermark.h"
#include "store/space/disk_limit.h"
#include "store/space/excess.h"
#include "store/space/room.h"

enum {
    STUCK_TICKS = 50,
    SCORE_MIN_NO_EVICTION = SCORE_WHOLE / 32,
    KEYS_HEADROOM_SHARE = 64,
};

/* Whether none of a store's extents on the segment covers a record any more. */
static bool has_lapsed(const struct segment *segment, const struct store *store)
{
    EACH_EXTENT(extent, segment) {
        if (extent->store != store)
            continue;
        if (max_u64(extent->from, segment->header.first) <= min_u64(extent->to, segment->last) ||
            extent_has_flushed_entries(segment, extent))
            return false;
    }
    return !store_is_rebuilding(store);
}

static void drop_lapsed_extents(struct segment *segment)
{
    for (size_t i = 0; i < segment->extent_count;) {
        struct store *store = segment->extents[i].store;
        if (!has_lapsed(segment, store)) {
            i++;
            continue;
        }
        if (segment == store->writer.active)
            writer_seal(store);
        if (segment->state != SEGMENT_CLOSED)
            return;
        if (segment->damaged)
            index_forget_segment(store, segment);
        extents_remove(segment, store);
    }
}

void gc_retire_if_unused(struct segment *segment)
{
    if (segment->extent_count > 0 || segment->gc.activity == GC_COMPACTING)
        return;
    sweep_stop(segment);
    segment_retire(segment);
}

/* Frees the segments that lie wholly below final floors, which needs no copying. */
static void free_flushed_segments(struct volume *volume)
{
    EACH_STORE(store, volume) {
        if (!store_is_rebuilding(store))
            watermarks_finalize(store);
        volume->dirty.gc_awaits_final |= !watermarks_floor_is_final(store);
    }
    for (size_t i = volume->segment_count; i > 0; i--) {
        struct segment *segment = volume->segments[i - 1];
        if (segment->gc.activity != GC_COMPACTING)
            drop_lapsed_extents(segment);
        gc_retire_if_unused(segment);
    }
}

/* Seals and syncs, so that the segment can become ready. Its chains must do the rest. */
static void prepare_for_compaction(struct segment *segment)
{
    EACH_EXTENT(extent, segment) {
        struct store *store = extent->store;
        if (segment == store->writer.active) {
            writer_seal(store);
            mark_gc_dirty(segment->volume);
        }
        writer_owe_sync(store, true);
    }
    segment->volume->dirty.gc_awaits_final = true;
}

/* Even a log that is over its limit may be compacted, if the disk has room for the output. */
static bool output_fits(const struct segment *segment)
{
    return segment->size - segment->gc.later_gain <= disk_limit_room(segment->volume);
}

static void compact(struct segment *chosen)
{
    struct volume *volume = chosen->volume;
    struct segment *inputs[COMPACTION_INPUTS_MAX];

    if (picker_is_all_garbage(chosen)) {
        compaction_discard(chosen);
        mark_gc_dirty(volume);
    } else if (chosen->size - chosen->gc.gain <= space_free(volume) ||
               (volume->usage.leaving_bytes == 0 && output_fits(chosen))) {
        compaction_start(inputs, picker_gather(chosen, inputs));
    }
}

/* With room to spare, compacts only what is nearly all garbage, and joins small segments. */
static void compact_at_rest(struct volume *volume, const struct compaction_options *options)
{
    struct segment *inputs[COMPACTION_INPUTS_MAX];
    struct segment *segment = options->at_rest;

    if (segment != NULL && segment->gc.readiness == COMPACT_NOW &&
        (segment->gc.gain == segment->gc.later_gain || segment->gc.gain > segment->size / 4)) {
        compact(segment);
        return;
    }
    if (segment != NULL)
        prepare_for_compaction(segment);
    if (room_is_fragmented(volume) && picker_fragments(volume, inputs) > 0)
        compaction_start(inputs, 2);
}

/* The least score for which a volume that is short of room compacts. A cache would rather evict. */
static uint64_t score_min_for(const struct volume *volume, bool is_full)
{
    if (volume->scheduler->may_evict)
        return SCORE_WHOLE / volume->backend->garbage_share;
    return is_full ? 0 : SCORE_MIN_NO_EVICTION;
}

static bool is_worthwhile(struct compaction_option option, uint64_t score_min)
{
    return option.segment != NULL && option.score >= score_min && output_fits(option.segment);
}

/* Starts or prepares the best compaction. Returns whether any is worthwhile. One that has to wait
 * is preferred if it is much better than any that can start now. */
static bool compact_for_room(struct volume *volume, const struct compaction_options *options,
                             uint64_t room_bytes)
{
    const struct volume_space *space = volume->space;
    bool is_full =
        room_bytes < max_u64(volume->demand->bytes, space->segment_bytes / 4) ||
        room_bytes < min_u64(volume->config.value_max_bytes, 4 * KIB) + FRAME_HEAD_MAX_BYTES;
    uint64_t score_min = score_min_for(volume, is_full);
    struct compaction_option now = options->now;
    struct compaction_option later = options->later;

    bool blocker_is_ready;
    struct compaction_option blocker = picker_blocker(volume, &blocker_is_ready);
    if (is_worthwhile(blocker, score_min) &&
        (!is_worthwhile(later, score_min) || blocker.score > 2 * later.score)) {
        later = blocker;
        now = blocker_is_ready ? later : (struct compaction_option){0};
    }
    if (is_worthwhile(later, score_min) &&
        (!is_worthwhile(now, score_min) || later.score > now.score + now.score / 16))
        prepare_for_compaction(later.segment);
    if (is_worthwhile(now, score_min) &&
        (now.score * 4 >= later.score * 3 || !is_worthwhile(later, score_min)))
        compact(now.segment);
    return is_worthwhile(now, score_min) || is_worthwhile(later, score_min);
}

/* `keys` is how many must be freed, or UINT64_MAX to free a segment's bytes. */
static void choose_victim(struct volume *volume, uint64_t keys)
{
    struct victim victim = eviction_choose(volume, keys);

    volume->scheduler->victim = victim.store;
    volume->scheduler->victim_floor = victim.floor;
    if (keys == UINT64_MAX && victim.store != NULL && victim.segment == victim.store->writer.active)
        writer_seal(victim.store);
}

/* Starts the compaction or eviction that keeps bytes free. Returns whether they are short. */
static bool provide_bytes(struct volume *volume, struct room room)
{
    picker_update(volume);

    struct gc_scheduler *scheduler = volume->scheduler;
    struct compaction_options options = picker_options(volume);
    uint64_t freeing_bytes = options.flushed_bytes + volume->usage.leaving_bytes;
    uint64_t headroom = room_headroom(volume);
    uint64_t free_bytes = space_free(volume);
    bool is_short = room.bytes + freeing_bytes < headroom;

    scheduler->plan.is_growing |= freeing_bytes > 0;
    if (volume->compaction_output != NULL)
        return is_short;
    if (!is_short) {
        scheduler->plan.free_bytes_min =
            free_bytes - min_u64(room.bytes + freeing_bytes - headroom, free_bytes);
        compact_at_rest(volume, &options);
        return false;
    }
    if (compact_for_room(volume, &options, room.bytes)) {
        scheduler->plan.is_growing = true;
        return true;
    }
    scheduler->plan.free_bytes_min = UINT64_MAX;

    /* Eviction appends again the items that were read, into a working segment. Earlier evictions
     * may have filled that, and then their room has to come back first. */
    bool can_afford = freeing_bytes == 0 || room.spare_bytes >= volume->space->segment_bytes;
    if (volume->scheduler->may_evict && scheduler->victim == NULL && can_afford &&
        volume->sweep->need != SWEEP_EXPIRED)
        choose_victim(volume, UINT64_MAX);
    if (scheduler->victim != NULL)
        scheduler->plan.free_bytes_min = 0;
    compact_at_rest(volume, &options);
    return true;
}

/* Starts the eviction that keeps room in the index. Returns whether keys are short. */
static bool provide_keys(struct volume *volume, struct room room)
{
    uint64_t headroom = volume->space->keys_max / KEYS_HEADROOM_SHARE + 1;

    if (room.keys >= headroom) {
        volume->scheduler->plan.keys_max = volume->space->keys_max - headroom;
        return false;
    }
    if (volume->scheduler->may_evict && volume->scheduler->victim == NULL &&
        !volume->excess->awaits_key_count && volume->sweep->need < SWEEP_EXPIRED)
        choose_victim(volume, headroom);
    return true;
}

bool gc_step(struct volume *volume)
{
    struct gc_scheduler *scheduler = volume->scheduler;
    struct gc_plan *plan = &scheduler->plan;

    if (!volume->dirty.gc)
        return false;
    volume->dirty.gc = volume->dirty.gc_awaits_final = false;
    *plan =
        (struct gc_plan){.appended_bytes = volume->stats.appended_bytes, .keys_max = UINT64_MAX};
    if (scheduler->victim != NULL && store_floor(scheduler->victim) >= scheduler->victim_floor)
        scheduler->victim = NULL;
    free_flushed_segments(volume);
    space_count_rounding(volume);
    excess_update(volume);
    if (volume->compaction_output == NULL)
        checkpoint_schedule(volume);
    if (volume->is_stopping)
        return true;

    sweep_schedule(volume);
    struct room room = room_measure(volume);
    plan->is_short = provide_bytes(volume, room);
    plan->is_short |= provide_keys(volume, room);
    if (!plan->is_short && room.bytes > 4 * room_headroom(volume))
        scheduler->victim = NULL;
    plan->is_growing |= scheduler->victim != NULL || volume->sweep->scan.segment != NULL ||
                        (volume->compaction_output != NULL && !volume->compaction->is_stuck) ||
                        volume_is_loading(volume);
    room_update_overdraft(volume, plan->is_growing);
    return true;
}

static void track_progress(struct store *store)
{
    struct store_gc *gc = store->gc;
    bool is_unstable = store->stable < store->progress.synced && store->stable == gc->stable_seen;

    gc->quiet_ticks = store->progress.last == gc->last_seen ? gc->quiet_ticks + 1 : 0;
    gc->unstable_ticks = is_unstable ? gc->unstable_ticks + 1 : 0;
    gc->is_stuck = gc->unstable_ticks >= STUCK_TICKS;
    gc->last_seen = store->progress.last;
    gc->stable_seen = store->stable;
}

/* Gives back what one table of the index, and the write buffer, no longer need. */
static void trim_memory(struct store *store)
{
    uint64_t *hash = &store->gc->shrink_hash;

    if (!span_has(store->span, *hash))
        *hash = store->span.first;
    cuckoo_shrink(&store->index, *hash);
    *hash = table_last(cuckoo_table(&store->index, *hash)) + 1;
    if (store->writer.active != NULL && store->gc->quiet_ticks >= 1)
        segment_trim(store->writer.active);
}

void gc_tick(struct volume *volume)
{
    EACH_STORE(store, volume) {
        track_progress(store);
        if (store_is_readable(store))
            trim_memory(store);
    }
    mark_gc_dirty(volume);
}

void gc_note_write(struct volume *volume)
{
    const struct gc_plan *plan = &volume->scheduler->plan;

    if (space_free(volume) < plan->free_bytes_min || volume->indexes.keys > plan->keys_max)
        mark_gc_dirty(volume);
}

void gc_forget_store(struct store *store)
{
    if (store->volume->scheduler->victim == store)
        store->volume->scheduler->victim = NULL;
    store->volume->scheduler->plan.is_growing = true; /* assumed until the next plan */
    mark_gc_dirty(store->volume);
}

void store_set_frozen(struct store *store, bool frozen)
{
    if (frozen != store->gc->is_frozen)
        gc_forget_store(store);
    store->gc->is_frozen = frozen;
}

struct room volume_room(const struct volume *volume)
{
    const struct gc_plan *plan = &volume->scheduler->plan;
    struct room room = room_measure(volume);

    /* Until the plan has caught up with the appends, assume that it will make room. */
    room.growing = plan->is_growing || volume->dirty.gc ||
                   plan->appended_bytes != volume->stats.appended_bytes;
    return room;
}

void volume_allow_eviction(struct volume *volume, bool is_allowed)
{
    assert(volume->config.evicts || !is_allowed);
    if (is_allowed == volume->scheduler->may_evict)
        return;
    volume->scheduler->may_evict = is_allowed;
    volume->scheduler->victim = NULL;
    mark_gc_dirty(volume);
}

enum volume_pressure volume_pressure(const struct volume *volume)
{
    if (!volume->scheduler->plan.is_short)
        return VOLUME_HAS_ROOM;
    return volume->scheduler->plan.is_growing ? VOLUME_IS_SHORT : VOLUME_IS_FULL;
}

bool volume_victim(const struct volume *volume, struct store **store, uint64_t *floor)
{
    const struct gc_scheduler *scheduler = volume->scheduler;

    if (scheduler->victim == NULL || store_floor(scheduler->victim) >= scheduler->victim_floor ||
        disk_limit_is_falling(volume))
        return false;
    *store = scheduler->victim;
    *floor = scheduler->victim_floor;
    return true;
}
