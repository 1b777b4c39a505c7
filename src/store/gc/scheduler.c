#include "store/gc/scheduler.h"

#include "store/gc/picker.h"
#include "store/index/index.h"
#include "store/io/writer.h"
#include "store/log/state.h"
#include "store/log/watermark.h"

enum {
    STUCK_TICKS = 50,
    /* The least gain for which a short volume compacts. A cache would sooner evict, and rewriting
     * costs less in memory than on flash. */
    FAIR_SCORE_DISK = SCORE_WHOLE / 4,
    FAIR_SCORE_MEMORY = SCORE_WHOLE / 8,
    FAIR_SCORE_NO_EVICTION = SCORE_WHOLE / 32,
    KEYS_HEADROOM_SHARE = 64,
};

/* Whether none of a store's extents on the segment covers a record any more. */
static bool has_lapsed(const struct segment *segment, const struct store *store)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        const struct extent *extent = &segment->extents[i];
        if (extent->store != store)
            continue;
        if (max_u64(extent->from, segment->header.first) <= min_u64(extent->to, segment->last) ||
            extent_has_flushed_entries(segment, extent))
            return false;
    }
    return store->loader == NULL;
}

static void drop_lapsed_extents(struct segment *segment)
{
    for (size_t i = 0; i < segment->extent_count;) {
        struct store *store = segment->extents[i].store;
        if (!has_lapsed(segment, store)) {
            i++;
            continue;
        }
        if (segment == store->active)
            writer_seal(store);
        if (!segment->closed)
            return;
        if (segment->damaged)
            index_forget_segment(store, segment);
        extents_remove(segment, store);
    }
}

static void tidy(struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        struct store *store = volume->stores[i];
        if (store->loader == NULL)
            watermarks_finalize(store);
        volume->scheduler.awaits_settling |= !watermarks_floor_is_final(store);
    }
    for (size_t i = volume->segment_count; i > 0; i--) {
        struct segment *segment = volume->segments[i - 1];
        if (segment->is_input)
            continue;
        drop_lapsed_extents(segment);
        if (segment->extent_count == 0)
            segment_retire(segment);
    }
}

/* Does what the store can to make a segment ready. The rest is up to its chains. */
static void hasten(struct segment *segment)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        struct store *store = segment->extents[i].store;
        if (segment == store->active) {
            writer_seal(store);
            mark_gc_dirty(segment->volume);
        }
        writer_sync_soon(store);
    }
    segment->volume->scheduler.awaits_settling = true;
}

/* A log that is over its limit may be compacted all the same, but not on a disk that is full. */
static bool output_fits(const struct segment *segment)
{
    return segment->size - segment->price.later_gain <= disk_limit_room(segment->volume);
}

static void compact(struct segment *chosen)
{
    struct volume *volume = chosen->volume;
    struct segment *inputs[COMPACTION_INPUTS_MAX];

    if (picker_is_all_garbage(chosen)) {
        compaction_discard(chosen);
        mark_gc_dirty(volume);
    } else if (chosen->size - chosen->price.gain <= space_free(volume) ||
               (volume->space.leaving_bytes == 0 && output_fits(chosen))) {
        compaction_start(inputs, picker_gather(chosen, inputs));
    }
}

static void compact_at_rest(struct volume *volume, const struct compaction_options *options)
{
    struct segment *inputs[COMPACTION_INPUTS_MAX];
    struct segment *segment = options->at_rest;

    if (segment != NULL && segment->price.is_ready &&
        (segment->price.gain == segment->price.later_gain ||
         segment->price.gain > segment->size / 4)) {
        compact(segment);
        return;
    }
    if (segment != NULL)
        hasten(segment);
    if (space_is_fragmented(volume) && picker_fragments(volume, inputs) > 0)
        compaction_start(inputs, 2);
}

static uint64_t fair_score(const struct volume *volume, bool is_full)
{
    if (volume->may_evict)
        return volume->disk != NULL ? FAIR_SCORE_DISK : FAIR_SCORE_MEMORY;
    return is_full ? 0 : FAIR_SCORE_NO_EVICTION;
}

static bool is_fair(struct compaction_option compaction_option, uint64_t score_min)
{
    return compaction_option.segment != NULL && compaction_option.score >= score_min &&
           output_fits(compaction_option.segment);
}

/* Returns whether compaction will make room at a fair price. */
static bool compact_for_room(struct volume *volume, struct compaction_options *options,
                             uint64_t room_bytes)
{
    const struct volume_space *space = &volume->space;
    bool is_full =
        room_bytes < max_u64(space->demand_bytes, space->segment_bytes / 4) ||
        room_bytes < min_u64(volume->config.value_max_bytes, 4 * KIB) + FRAME_HEAD_MAX_BYTES;
    uint64_t fair = fair_score(volume, is_full);
    struct compaction_option now = options->now;
    struct compaction_option later = options->later;

    appraise_blockers(volume, options);
    if (is_fair(options->blocker, fair) &&
        (!is_fair(later, fair) || options->blocker.score > 2 * later.score)) {
        later = options->blocker;
        now = options->blocker_is_ready ? later : (struct compaction_option){0};
    }
    if (is_fair(later, fair) && (!is_fair(now, fair) || later.score > now.score + now.score / 16))
        hasten(later.segment);
    if (is_fair(now, fair) && (now.score * 4 >= later.score * 3 || !is_fair(later, fair)))
        compact(now.segment);
    return is_fair(now, fair) || is_fair(later, fair);
}

static bool can_be_evicted(const struct segment *segment, const struct extent *extent)
{
    const struct store *store = extent->store;
    uint64_t from = max_u64(extent_floor(extent), segment->header.first);

    return store->ready && !store->failed && !store->frozen && !store->outlook.is_stuck &&
           from <= min_u64(extent->to, segment->last);
}

/* Takes versions to be spread evenly over the segment. */
static uint64_t floor_for_keys(const struct segment *segment, const struct extent *extent,
                               uint64_t keys)
{
    const struct store *store = extent->store;
    uint64_t from = max_u64(extent_floor(extent), segment->header.first);
    uint64_t versions = min_u64(extent->to, segment->last) - from + 1;
    uint64_t item_bytes = store->count.bytes / max_u64(store->count.items, 1) + 1;
    uint64_t parts = extent->accounts.live.bytes / item_bytes / keys + 1;

    return from + (versions + parts - 1) / parts;
}

/* Chooses the oldest segment that is not below a floor yet, or only enough of it to free `keys`. */
static void choose_victim(struct volume *volume, uint64_t keys)
{
    struct segment *oldest = NULL;
    const struct extent *oldest_extent = NULL;

    for (size_t i = 0; i < volume->segment_count; i++) {
        struct segment *segment = volume->segments[i];
        for (size_t j = 0; j < segment->extent_count; j++) {
            if ((oldest == NULL || segment->origin_id < oldest->origin_id) &&
                can_be_evicted(segment, &segment->extents[j])) {
                oldest = segment;
                oldest_extent = &segment->extents[j];
            }
        }
    }
    if (oldest == NULL)
        return;
    volume->scheduler.victim = oldest_extent->store;
    volume->scheduler.victim_floor = floor_for_keys(oldest, oldest_extent, keys);
    if (keys == UINT64_MAX && oldest == oldest_extent->store->active)
        writer_seal(oldest_extent->store);
}

uint64_t store_floor_for_bytes(const struct store *store, uint64_t bytes)
{
    const struct volume *volume = store->volume;
    uint64_t freed_bytes = 0;
    uint64_t floor = 0;

    for (size_t i = 0; i < volume->segment_count; i++) {
        const struct segment *segment = volume->segments[i];
        for (size_t j = 0; j < segment->extent_count; j++) {
            const struct extent *extent = &segment->extents[j];
            if (extent->store != store || !can_be_evicted(segment, extent))
                continue;
            freed_bytes += extent->accounts.live.bytes;
            if (freed_bytes > bytes)
                return floor;
            floor = max_u64(floor, min_u64(extent->to, segment->last) + 1);
        }
    }
    return floor;
}

/* Returns whether bytes are short. */
static bool provide_bytes(struct volume *volume, struct room room)
{
    struct gc_scheduler *scheduler = &volume->scheduler;
    struct compaction_options options = appraise(volume);
    uint64_t coming = options.flushed_bytes + volume->space.leaving_bytes;
    uint64_t headroom = space_headroom(volume);
    uint64_t free_bytes = space_free(volume);
    bool is_short = room.bytes + coming < headroom;

    scheduler->is_growing |= coming > 0;
    if (volume->compaction.output != NULL)
        return is_short;
    if (!is_short) {
        scheduler->free_bytes_min =
            free_bytes - min_u64(room.bytes + coming - headroom, free_bytes);
        compact_at_rest(volume, &options);
        return false;
    }
    if (compact_for_room(volume, &options, room.bytes)) {
        scheduler->is_growing = true;
        return true;
    }
    scheduler->free_bytes_min = UINT64_MAX;

    /* What a victim's readers keep comes out of the reserve, which earlier ones may have used. */
    bool can_afford = coming == 0 || room.spare_bytes >= volume->space.segment_bytes;
    if (volume->may_evict && scheduler->victim == NULL && can_afford &&
        volume->sweep.need != SWEEP_EXPIRED)
        choose_victim(volume, UINT64_MAX);
    if (scheduler->victim != NULL)
        scheduler->free_bytes_min = 0;
    compact_at_rest(volume, &options);
    return true;
}

/* Returns whether keys are short. */
static bool provide_keys(struct volume *volume, struct room room)
{
    uint64_t headroom = volume->space.keys_max / KEYS_HEADROOM_SHARE + 1;

    if (room.keys >= headroom) {
        volume->scheduler.keys_max = volume->space.keys_max - headroom;
        return false;
    }
    if (volume->may_evict && volume->scheduler.victim == NULL && !volume->excess.awaits_loading &&
        volume->sweep.need < SWEEP_EXPIRED)
        choose_victim(volume, headroom);
    return true;
}

bool gc_step(struct volume *volume)
{
    struct gc_scheduler *scheduler = &volume->scheduler;

    if (!scheduler->is_due)
        return false;
    *scheduler = (struct gc_scheduler){
        .appended_bytes = volume->stats.appended_bytes,
        .keys_max = UINT64_MAX,
        .victim = scheduler->victim,
        .victim_floor = scheduler->victim_floor,
    };
    if (scheduler->victim != NULL && store_floor(scheduler->victim) >= scheduler->victim_floor)
        scheduler->victim = NULL;
    tidy(volume);
    space_count_rounding(volume);
    excess_review(volume);
    if (volume->compaction.output == NULL)
        checkpoint_review(volume);
    if (volume->is_stopping)
        return true;

    sweep_choose(volume);
    struct room room = volume_room(volume);
    bool is_short = provide_bytes(volume, room);
    is_short |= provide_keys(volume, room);
    scheduler->is_short = is_short;
    if (!is_short && room.bytes > 4 * space_headroom(volume))
        scheduler->victim = NULL;
    scheduler->is_growing |= scheduler->victim != NULL || volume->sweep.scan.segment != NULL ||
                             (volume->compaction.output != NULL && !volume->compaction.is_stuck) ||
                             volume_is_loading(volume);
    space_review_overdraft(volume, scheduler->is_growing);
    return true;
}

static void observe(struct store *store)
{
    struct outlook *outlook = &store->outlook;
    bool is_unstable =
        store->stable < store->progress.synced && store->stable == outlook->stable_seen;

    outlook->quiet_ticks =
        store->progress.last == outlook->last_seen ? outlook->quiet_ticks + 1 : 0;
    outlook->unstable_ticks = is_unstable ? outlook->unstable_ticks + 1 : 0;
    outlook->is_stuck = outlook->unstable_ticks >= STUCK_TICKS;
    outlook->last_seen = store->progress.last;
    outlook->stable_seen = store->stable;
}

/* Gives back what one table of the index, and the write buffer, no longer need. */
static void slim(struct store *store)
{
    uint64_t *hash = &store->outlook.shrink_hash;

    if (!span_has(store->span, *hash))
        *hash = store->span.first;
    cuckoo_shrink(&store->index, *hash);
    *hash = table_last(cuckoo_table(&store->index, *hash)) + 1;
    if (store->active != NULL && store->outlook.quiet_ticks >= 1)
        segment_trim(store->active);
}

void gc_tick(struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        observe(volume->stores[i]);
        if (volume->stores[i]->ready)
            slim(volume->stores[i]);
    }
    if (volume->now_ms >= volume->space.demand_until_ms)
        volume->space.demand_bytes = 0;
    mark_gc_dirty(volume);
}

void gc_note_write(struct volume *volume)
{
    const struct gc_scheduler *scheduler = &volume->scheduler;

    if (space_free(volume) < scheduler->free_bytes_min ||
        volume->indexes.keys > scheduler->keys_max)
        mark_gc_dirty(volume);
}

void mark_final_advanced(struct volume *volume)
{
    if (volume->scheduler.awaits_settling)
        mark_gc_dirty(volume);
    volume->due |= volume->writer.store != NULL;
}

void gc_forget_store(struct store *store)
{
    if (store->volume->scheduler.victim == store)
        store->volume->scheduler.victim = NULL;
    store->volume->scheduler.is_growing = true; /* perhaps, until the agenda is drawn up again */
    mark_gc_dirty(store->volume);
}

void store_set_frozen(struct store *store, bool frozen)
{
    if (frozen != store->frozen)
        gc_forget_store(store);
    store->frozen = frozen;
}

bool agenda_may_make_room(const struct volume *volume)
{
    const struct gc_scheduler *scheduler = &volume->scheduler;
    return scheduler->is_growing || scheduler->is_due ||
           scheduler->appended_bytes != volume->stats.appended_bytes;
}

void volume_allow_eviction(struct volume *volume, bool is_allowed)
{
    assert(volume->config.evicts || !is_allowed);
    if (is_allowed == volume->may_evict)
        return;
    volume->may_evict = is_allowed;
    volume->scheduler.victim = NULL;
    mark_gc_dirty(volume);
}

enum volume_pressure volume_pressure(const struct volume *volume)
{
    if (!volume->scheduler.is_short)
        return VOLUME_HAS_ROOM;
    return volume->scheduler.is_growing ? VOLUME_IS_SHORT : VOLUME_IS_FULL;
}

bool volume_victim(struct volume *volume, struct store **store, uint64_t *floor)
{
    const struct gc_scheduler *scheduler = &volume->scheduler;

    if (scheduler->victim == NULL || store_floor(scheduler->victim) >= scheduler->victim_floor ||
        disk_limit_is_falling(volume))
        return false;
    *store = scheduler->victim;
    *floor = scheduler->victim_floor;
    return true;
}
