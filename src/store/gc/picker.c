#include "store/gc/picker.h"

#include "store/cursor.h"
#include "store/log/state.h"
#include "store/log/watermark.h"

enum {
    QUIET_TICKS = 10,
    AT_REST_SCORE = SCORE_WHOLE * 15 / 16,
    DISOWNED_SCORE = SCORE_WHOLE / 4,
};

/* What a segment's output would hold. */
struct keep {
    uint64_t bytes;
    uint64_t later_bytes;
    bool is_ready;
    bool is_possible;
};

static bool has_unsettled_floor(const struct segment *segment, const struct claim *claim)
{
    return store_floor(claim->store) > max_u64(claim->from, segment->header.first);
}

static bool is_possible(const struct segment *segment, const struct claim *claim)
{
    const struct store *store = claim->store;

    if (store->loader != NULL || store->failed || claim->accounts.estimated)
        return false;
    /* It is evidence, and holds what `fawnd check` may salvage. */
    if (segment->damaged && store_is_hiding(store) && store->volume->salvage_before == 0)
        return false;
    return !claim_has_flushed_entries(segment, claim);
}

static void weigh_tombs(struct claim *claim, struct keep *keep)
{
    const struct accounts *accounts = &claim->accounts;
    struct store *store = claim->store;
    struct outlook *outlook = &store->outlook;
    uint64_t later_horizon = min_u64(outlook->first_kill, outlook->cursors_horizon);

    claim->horizon =
        watermarks_floor_is_settled(store) ? min_u64(later_horizon, store_settled(store) + 1) : 0;
    if (accounts->last_tomb >= claim->horizon)
        keep->bytes += accounts->tomb_bytes;
    if (accounts->last_tomb >= later_horizon)
        keep->later_bytes += accounts->tomb_bytes;
    if (accounts->last_tomb >= outlook->first_kill &&
        accounts->last_tomb < outlook->cursors_horizon) {
        outlook->blocked_bytes += accounts->tomb_bytes;
        outlook->blocked_version = max_u64(outlook->blocked_version, accounts->last_tomb);
    }
}

static struct keep weigh(struct segment *segment)
{
    struct keep keep = {
        .is_ready = segment->closed,
        .is_possible = !segment->is_input && segment != segment->volume->sweep.scan.segment,
    };

    for (size_t i = 0; i < segment->claim_count; i++) {
        struct claim *claim = &segment->claims[i];
        uint64_t settled = store_settled(claim->store);

        claim_settle(claim, settled);
        keep.is_possible &= is_possible(segment, claim);
        keep.is_ready &= claim->untracked <= settled && !has_unsettled_floor(segment, claim) &&
                         !store_is_reshaping(claim->store);
        keep.bytes += claim->accounts.census.live_bytes + claim->killed_bytes;
        keep.later_bytes += claim->accounts.census.live_bytes;
        weigh_tombs(claim, &keep);
    }
    for (size_t i = 0; i < segment->claim_count; i++) {
        struct outlook *outlook = &segment->claims[i].store->outlook;
        outlook->first_kill = min_u64(outlook->first_kill, segment->claims[i].accounts.first_kill);
    }
    return keep;
}

static uint32_t gain_of(const struct segment *segment, uint64_t keep_bytes)
{
    uint64_t after = keep_bytes == 0 ? 0 : keep_bytes + SEGMENT_HEADER_BYTES;
    return after < segment->size ? (uint32_t)(segment->size - after) : 0;
}

static void set_price(struct segment *segment)
{
    struct keep keep = weigh(segment);

    segment->price = (struct price){.is_possible = keep.is_possible};
    if (!keep.is_possible)
        return;
    segment->price.is_ready = keep.is_ready;
    segment->price.gain = keep.is_ready ? gain_of(segment, keep.bytes) : 0;
    segment->price.later_gain = gain_of(segment, keep.later_bytes);
}

/* Each compaction also has a cost that does not depend on its size. */
static void consider(struct bargain *best, struct segment *segment, uint64_t gain, uint64_t bytes)
{
    uint64_t score = gain * SCORE_WHOLE / (bytes + segment->volume->space.segment_bytes / 32);

    if (gain > 0 && (best->segment == NULL || score > best->score))
        *best = (struct bargain){segment, score};
}

static bool is_flushed(const struct segment *segment)
{
    for (size_t i = 0; i < segment->claim_count; i++) {
        const struct claim *claim = &segment->claims[i];
        if (claim_floor(claim) <= min_u64(segment->last, claim->to) ||
            claim->store->outlook.is_stuck)
            return false;
    }
    return true;
}

static bool is_bargain_at_rest(const struct segment *segment)
{
    const struct volume *volume = segment->volume;
    uint64_t wanted =
        segment->disowned || volume->excess.ceiling_bytes != 0 ? DISOWNED_SCORE : AT_REST_SCORE;

    if (!segment->price.is_possible)
        return false;
    if (segment->header.id < volume->salvage_before)
        return true;
    if ((uint64_t)segment->price.gain * SCORE_WHOLE >= wanted * segment->size)
        return true;
    /* A busy store would only fill a new segment with the same, and keep its log syncing. */
    return (uint64_t)segment->price.later_gain * SCORE_WHOLE >= wanted * segment->size &&
           segment->claim_count > 0 && segment->size >= volume->space.segment_bytes / 1024 &&
           segment->claims[0].store->outlook.quiet_ticks >= QUIET_TICKS;
}

static bool is_stuck(const struct segment *segment)
{
    for (size_t i = 0; i < segment->claim_count; i++) {
        if (segment->claims[i].store->outlook.is_stuck)
            return true;
    }
    return false;
}

/* Purging a store's deletes takes compacting every older segment that has puts which they hide.
 * The one whose dead puts are oldest goes first, so that each is compacted once. */
static void consider_blockers(struct appraisal *appraisal, const struct store *store)
{
    const struct volume *volume = store->volume;
    struct segment *oldest = NULL;
    uint64_t oldest_kill = UINT64_MAX;
    uint64_t gain = store->outlook.blocked_bytes;
    uint64_t bytes = gain;

    for (size_t i = 0; i < volume->segment_count; i++) {
        struct segment *segment = volume->segments[i];
        for (size_t j = 0; j < segment->claim_count; j++) {
            const struct claim *claim = &segment->claims[j];
            uint64_t first_kill = claim->accounts.first_kill;
            if (claim->store != store || first_kill > store->outlook.blocked_version ||
                segment->header.first > store->outlook.blocked_version)
                continue;
            gain += segment->price.later_gain;
            bytes += segment->size;
            if (first_kill < oldest_kill) {
                oldest_kill = first_kill;
                oldest = segment;
            }
        }
    }
    if (oldest != NULL && oldest->price.is_possible && !is_stuck(oldest)) {
        struct bargain before = appraisal->blocker;
        consider(&appraisal->blocker, oldest, gain, bytes);
        if (appraisal->blocker.segment != before.segment)
            appraisal->blocker_is_ready =
                oldest->price.is_ready && oldest_kill <= store_settled(store);
    }
}

struct appraisal appraise(struct volume *volume)
{
    struct appraisal appraisal = {0};

    for (size_t i = 0; i < volume->store_count; i++) {
        struct outlook *outlook = &volume->stores[i]->outlook;
        outlook->first_kill = UINT64_MAX;
        outlook->cursors_horizon = cursors_horizon(volume->stores[i]);
        outlook->blocked_bytes = outlook->blocked_version = 0;
    }
    for (size_t i = 0; i < volume->segment_count; i++) {
        struct segment *segment = volume->segments[i];

        set_price(segment);
        if (is_flushed(segment)) {
            appraisal.flushed_bytes += segment->size;
            continue;
        }
        consider(&appraisal.now, segment, segment->price.gain, segment->size);
        if (!is_stuck(segment))
            consider(&appraisal.later, segment, segment->price.later_gain, segment->size);
        if (is_bargain_at_rest(segment) &&
            (appraisal.at_rest == NULL || segment->price.gain > appraisal.at_rest->price.gain))
            appraisal.at_rest = segment;
    }
    return appraisal;
}

void appraise_blockers(struct volume *volume, struct appraisal *appraisal)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        if (volume->stores[i]->outlook.blocked_bytes > 0)
            consider_blockers(appraisal, volume->stores[i]);
    }
}

static uint64_t kept_bytes(const struct segment *segment)
{
    return segment->size - segment->price.gain;
}

/* The next segment either way that shares any hash with the one at `*position`, if the two could be
 * compacted together. */
static struct segment *neighbour(const struct volume *volume, size_t *position, bool forward)
{
    const struct segment *from = volume->segments[*position];

    for (size_t at = *position; forward ? ++at < volume->segment_count : at-- > 0;) {
        struct segment *next = volume->segments[at];
        if (!claims_overlap(from, next))
            continue;
        bool is_in_order = forward ? claims_last(from) < next->header.first
                                   : claims_last(next) < from->header.first;
        *position = at;
        return next->price.is_ready && is_in_order && claims_match(from, next) ? next : NULL;
    }
    return NULL;
}

static bool is_cheap_beside(const struct segment *segment, const struct segment *chosen)
{
    uint64_t share = (uint64_t)segment->price.gain * SCORE_WHOLE / segment->size;
    uint64_t chosen_share = (uint64_t)chosen->price.gain * SCORE_WHOLE / chosen->size;

    return segment->size < segment->volume->space.segment_bytes / 8 ||
           share * 8 >= chosen_share * 7;
}

/* Whether inputs that keep so much, and the largest of which is so large, can be compacted as one.
 * Compaction would otherwise stop short, perhaps before the one that it was started for. */
static bool fit_together(const struct volume *volume, uint64_t kept, uint64_t largest)
{
    uint64_t segment_bytes = volume->space.segment_bytes;
    return kept <= segment_bytes &&
           kept + largest <= min_u64(2 * segment_bytes, space_free(volume));
}

size_t appraise_gather(struct segment *chosen, struct segment **inputs)
{
    const struct volume *volume = chosen->volume;
    uint64_t bytes = kept_bytes(chosen);
    uint64_t largest = chosen->size;
    size_t count = 1;
    size_t start = 0;

    while (volume->segments[start] != chosen)
        start++;
    inputs[0] = chosen;
    for (int forward = 0; forward < 2; forward++) {
        for (size_t position = start; count < COMPACTION_INPUTS_MAX; count++) {
            struct segment *next = neighbour(volume, &position, forward);
            if (next == NULL || !is_cheap_beside(next, chosen) ||
                !fit_together(volume, bytes + kept_bytes(next), max_u64(largest, next->size)))
                break;
            bytes += kept_bytes(next);
            largest = max_u64(largest, next->size);
            if (!forward)
                memmove(inputs + 1, inputs, count * sizeof(struct segment *));
            inputs[forward ? count : 0] = next;
        }
    }
    return count;
}

size_t appraise_fragments(const struct volume *volume, struct segment **inputs)
{
    size_t best = 0;
    uint64_t best_bytes = UINT64_MAX;

    for (size_t i = 0; i < volume->segment_count; i++) {
        struct segment *segment = volume->segments[i];
        size_t position = i;
        struct segment *next = segment->price.is_ready ? neighbour(volume, &position, true) : NULL;
        uint64_t bytes = next == NULL ? UINT64_MAX : kept_bytes(segment) + kept_bytes(next);
        if (bytes < best_bytes && fit_together(volume, bytes, next->size)) {
            best_bytes = bytes;
            best = 2;
            inputs[0] = segment;
            inputs[1] = next;
        }
    }
    return best;
}

bool appraise_is_void(const struct segment *segment)
{
    for (size_t i = 0; i < segment->claim_count; i++) {
        const struct claim *claim = &segment->claims[i];
        if (claim->accounts.census.live_bytes + claim->accounts.tomb_bytes + claim->killed_bytes >
            0)
            return false;
    }
    return true;
}
