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

/* Whether none of a store's claims on the segment covers a record any more. */
static bool has_lapsed(const struct segment *segment, const struct store *store)
{
    for (size_t i = 0; i < segment->claim_count; i++) {
        const struct claim *claim = &segment->claims[i];
        if (claim->store != store)
            continue;
        if (max_u64(claim->from, segment->header.first) <= min_u64(claim->to, segment->last) ||
            claim_has_flushed_entries(segment, claim))
            return false;
    }
    return store->loader == NULL;
}

static void drop_lapsed_claims(struct segment *segment)
{
    for (size_t i = 0; i < segment->claim_count;) {
        struct store *store = segment->claims[i].store;
        if (!has_lapsed(segment, store)) {
            i++;
            continue;
        }
        if (segment == store->active)
            write_seal(store);
        if (!segment->closed)
            return;
        if (segment->damaged)
            ledger_forget_segment(store, segment);
        claims_remove(segment, store);
    }
}

static void tidy(struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        struct store *store = volume->stores[i];
        if (store->loader == NULL)
            watermarks_settle(store);
        volume->agenda.awaits_settling |= !watermarks_floor_is_settled(store);
    }
    for (size_t i = volume->segment_count; i > 0; i--) {
        struct segment *segment = volume->segments[i - 1];
        if (segment->is_input)
            continue;
        drop_lapsed_claims(segment);
        if (segment->claim_count == 0)
            segment_retire(segment);
    }
}

/* Does what the store can to make a segment ready. The rest is up to its chains. */
static void hasten(struct segment *segment)
{
    for (size_t i = 0; i < segment->claim_count; i++) {
        struct store *store = segment->claims[i].store;
        if (segment == store->active) {
            write_seal(store);
            agenda_touch(segment->volume);
        }
        write_sync_soon(store);
    }
    segment->volume->agenda.awaits_settling = true;
}

/* A log that is over its limit may be compacted all the same, but not on a disk that is full. */
static bool output_fits(const struct segment *segment)
{
    return segment->size - segment->price.later_gain <= limit_disk_room(segment->volume);
}

static void compact(struct segment *chosen)
{
    struct volume *volume = chosen->volume;
    struct segment *inputs[COMPACTION_INPUTS_MAX];

    if (appraise_is_void(chosen)) {
        compaction_discard(chosen);
        agenda_touch(volume);
    } else if (chosen->size - chosen->price.gain <= space_free(volume) ||
               (volume->space.leaving_bytes == 0 && output_fits(chosen))) {
        compaction_start(inputs, appraise_gather(chosen, inputs));
    }
}

static void compact_at_rest(struct volume *volume, const struct appraisal *appraisal)
{
    struct segment *inputs[COMPACTION_INPUTS_MAX];
    struct segment *segment = appraisal->at_rest;

    if (segment != NULL && segment->price.is_ready &&
        (segment->price.gain == segment->price.later_gain ||
         segment->price.gain > segment->size / 4)) {
        compact(segment);
        return;
    }
    if (segment != NULL)
        hasten(segment);
    if (space_is_fragmented(volume) && appraise_fragments(volume, inputs) > 0)
        compaction_start(inputs, 2);
}

static uint64_t fair_score(const struct volume *volume, bool is_full)
{
    if (volume->may_evict)
        return volume->disk != NULL ? FAIR_SCORE_DISK : FAIR_SCORE_MEMORY;
    return is_full ? 0 : FAIR_SCORE_NO_EVICTION;
}

static bool is_fair(struct bargain bargain, uint64_t score_min)
{
    return bargain.segment != NULL && bargain.score >= score_min && output_fits(bargain.segment);
}

/* Returns whether compaction will make room at a fair price. */
static bool compact_for_room(struct volume *volume, struct appraisal *appraisal,
                             uint64_t room_bytes)
{
    const struct space *space = &volume->space;
    bool is_full =
        room_bytes < max_u64(space->demand_bytes, space->segment_bytes / 4) ||
        room_bytes < min_u64(volume->config.value_max_bytes, 4 * KIB) + FRAME_HEAD_MAX_BYTES;
    uint64_t fair = fair_score(volume, is_full);
    struct bargain now = appraisal->now;
    struct bargain later = appraisal->later;

    appraise_blockers(volume, appraisal);
    if (is_fair(appraisal->blocker, fair) &&
        (!is_fair(later, fair) || appraisal->blocker.score > 2 * later.score)) {
        later = appraisal->blocker;
        now = appraisal->blocker_is_ready ? later : (struct bargain){0};
    }
    if (is_fair(later, fair) && (!is_fair(now, fair) || later.score > now.score + now.score / 16))
        hasten(later.segment);
    if (is_fair(now, fair) && (now.score * 4 >= later.score * 3 || !is_fair(later, fair)))
        compact(now.segment);
    return is_fair(now, fair) || is_fair(later, fair);
}

static bool can_be_evicted(const struct segment *segment, const struct claim *claim)
{
    const struct store *store = claim->store;
    uint64_t from = max_u64(claim_floor(claim), segment->header.first);

    return store->ready && !store->failed && !store->frozen && !store->outlook.is_stuck &&
           from <= min_u64(claim->to, segment->last);
}

/* Takes versions to be spread evenly over the segment. */
static uint64_t floor_for_keys(const struct segment *segment, const struct claim *claim,
                               uint64_t keys)
{
    const struct store *store = claim->store;
    uint64_t from = max_u64(claim_floor(claim), segment->header.first);
    uint64_t versions = min_u64(claim->to, segment->last) - from + 1;
    uint64_t item_bytes = store->count.bytes / max_u64(store->count.items, 1) + 1;
    uint64_t parts = claim->accounts.census.live_bytes / item_bytes / keys + 1;

    return from + (versions + parts - 1) / parts;
}

/* Chooses the oldest segment that is not below a floor yet, or only enough of it to free `keys`. */
static void choose_victim(struct volume *volume, uint64_t keys)
{
    struct segment *oldest = NULL;
    const struct claim *oldest_claim = NULL;

    for (size_t i = 0; i < volume->segment_count; i++) {
        struct segment *segment = volume->segments[i];
        for (size_t j = 0; j < segment->claim_count; j++) {
            if ((oldest == NULL || segment->born < oldest->born) &&
                can_be_evicted(segment, &segment->claims[j])) {
                oldest = segment;
                oldest_claim = &segment->claims[j];
            }
        }
    }
    if (oldest == NULL)
        return;
    volume->agenda.victim = oldest_claim->store;
    volume->agenda.victim_floor = floor_for_keys(oldest, oldest_claim, keys);
    if (keys == UINT64_MAX && oldest == oldest_claim->store->active)
        write_seal(oldest_claim->store);
}

uint64_t store_floor_for_bytes(const struct store *store, uint64_t bytes)
{
    const struct volume *volume = store->volume;
    uint64_t freed_bytes = 0;
    uint64_t floor = 0;

    for (size_t i = 0; i < volume->segment_count; i++) {
        const struct segment *segment = volume->segments[i];
        for (size_t j = 0; j < segment->claim_count; j++) {
            const struct claim *claim = &segment->claims[j];
            if (claim->store != store || !can_be_evicted(segment, claim))
                continue;
            freed_bytes += claim->accounts.census.live_bytes;
            if (freed_bytes > bytes)
                return floor;
            floor = max_u64(floor, min_u64(claim->to, segment->last) + 1);
        }
    }
    return floor;
}

/* Returns whether bytes are short. */
static bool provide_bytes(struct volume *volume, struct room room)
{
    struct agenda *agenda = &volume->agenda;
    struct appraisal appraisal = appraise(volume);
    uint64_t coming = appraisal.flushed_bytes + volume->space.leaving_bytes;
    uint64_t headroom = space_headroom(volume);
    uint64_t free_bytes = space_free(volume);
    bool is_short = room.bytes + coming < headroom;

    agenda->is_growing |= coming > 0;
    if (volume->compaction.output != NULL)
        return is_short;
    if (!is_short) {
        agenda->free_bytes_min = free_bytes - min_u64(room.bytes + coming - headroom, free_bytes);
        compact_at_rest(volume, &appraisal);
        return false;
    }
    if (compact_for_room(volume, &appraisal, room.bytes)) {
        agenda->is_growing = true;
        return true;
    }
    agenda->free_bytes_min = UINT64_MAX;

    /* What a victim's readers keep comes out of the reserve, which earlier ones may have used. */
    bool can_afford = coming == 0 || room.spare_bytes >= volume->space.segment_bytes;
    if (volume->may_evict && agenda->victim == NULL && can_afford &&
        volume->sweep.need != SWEEP_EXPIRED)
        choose_victim(volume, UINT64_MAX);
    if (agenda->victim != NULL)
        agenda->free_bytes_min = 0;
    compact_at_rest(volume, &appraisal);
    return true;
}

/* Returns whether keys are short. */
static bool provide_keys(struct volume *volume, struct room room)
{
    uint64_t headroom = volume->space.keys_max / KEYS_HEADROOM_SHARE + 1;

    if (room.keys >= headroom) {
        volume->agenda.keys_max = volume->space.keys_max - headroom;
        return false;
    }
    if (volume->may_evict && volume->agenda.victim == NULL && !volume->excess.awaits_loading &&
        volume->sweep.need < SWEEP_EXPIRED)
        choose_victim(volume, headroom);
    return true;
}

bool agenda_step(struct volume *volume)
{
    struct agenda *agenda = &volume->agenda;

    if (!agenda->is_due)
        return false;
    *agenda = (struct agenda){
        .appended_bytes = volume->stats.appended_bytes,
        .keys_max = UINT64_MAX,
        .victim = agenda->victim,
        .victim_floor = agenda->victim_floor,
    };
    if (agenda->victim != NULL && store_floor(agenda->victim) >= agenda->victim_floor)
        agenda->victim = NULL;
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
    agenda->is_short = is_short;
    if (!is_short && room.bytes > 4 * space_headroom(volume))
        agenda->victim = NULL;
    agenda->is_growing |= agenda->victim != NULL || volume->sweep.scan.segment != NULL ||
                          (volume->compaction.output != NULL && !volume->compaction.is_stuck) ||
                          volume_is_loading(volume);
    space_review_overdraft(volume, agenda->is_growing);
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
    index_shrink(&store->index, *hash);
    *hash = table_last(index_table(&store->index, *hash)) + 1;
    if (store->active != NULL && store->outlook.quiet_ticks >= 1)
        segment_trim(store->active);
}

void agenda_tick(struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        observe(volume->stores[i]);
        if (volume->stores[i]->ready)
            slim(volume->stores[i]);
    }
    if (volume->now_ms >= volume->space.demand_until_ms)
        volume->space.demand_bytes = 0;
    agenda_touch(volume);
}

void agenda_note_write(struct volume *volume)
{
    const struct agenda *agenda = &volume->agenda;

    if (space_free(volume) < agenda->free_bytes_min || volume->indexes.keys > agenda->keys_max)
        agenda_touch(volume);
}

void agenda_note_settling(struct volume *volume)
{
    if (volume->agenda.awaits_settling)
        agenda_touch(volume);
    volume->due |= volume->writer.store != NULL;
}

void agenda_forget_store(struct store *store)
{
    if (store->volume->agenda.victim == store)
        store->volume->agenda.victim = NULL;
    store->volume->agenda.is_growing = true; /* perhaps, until the agenda is drawn up again */
    agenda_touch(store->volume);
}

void store_set_frozen(struct store *store, bool frozen)
{
    if (frozen != store->frozen)
        agenda_forget_store(store);
    store->frozen = frozen;
}

bool agenda_may_make_room(const struct volume *volume)
{
    const struct agenda *agenda = &volume->agenda;
    return agenda->is_growing || agenda->is_due ||
           agenda->appended_bytes != volume->stats.appended_bytes;
}

void volume_allow_eviction(struct volume *volume, bool is_allowed)
{
    assert(volume->config.evicts || !is_allowed);
    if (is_allowed == volume->may_evict)
        return;
    volume->may_evict = is_allowed;
    volume->agenda.victim = NULL;
    agenda_touch(volume);
}

enum volume_pressure volume_pressure(const struct volume *volume)
{
    if (!volume->agenda.is_short)
        return VOLUME_HAS_ROOM;
    return volume->agenda.is_growing ? VOLUME_IS_SHORT : VOLUME_IS_FULL;
}

bool volume_victim(struct volume *volume, struct store **store, uint64_t *floor)
{
    const struct agenda *agenda = &volume->agenda;

    if (agenda->victim == NULL || store_floor(agenda->victim) >= agenda->victim_floor ||
        limit_is_falling(volume))
        return false;
    *store = agenda->victim;
    *floor = agenda->victim_floor;
    return true;
}
