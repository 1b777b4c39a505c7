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

static bool floor_may_be_undone(const struct segment *segment, const struct extent *extent)
{
    return store_floor(extent->store) > max_u64(extent->from, segment->header.first);
}

static bool is_possible(const struct segment *segment, const struct extent *extent)
{
    const struct store *store = extent->store;

    if (store->loader != NULL || store->failed || extent->accounts.estimated)
        return false;
    /* It is evidence, and holds what `fawnd check` may salvage. */
    if (segment->damaged && store_is_withholding(store) && store->volume->salvage_before == 0)
        return false;
    return !extent_has_flushed_entries(segment, extent);
}

static void weigh_tombs(struct extent *extent, struct keep *keep)
{
    const struct accounts *accounts = &extent->accounts;
    struct store *store = extent->store;
    struct outlook *outlook = &store->outlook;
    uint64_t later_horizon = min_u64(outlook->first_superseder, outlook->cursors_horizon);

    extent->horizon =
        watermarks_floor_is_final(store) ? min_u64(later_horizon, store_final(store) + 1) : 0;
    if (accounts->last_delete >= extent->horizon)
        keep->bytes += accounts->delete_bytes;
    if (accounts->last_delete >= later_horizon)
        keep->later_bytes += accounts->delete_bytes;
    if (accounts->last_delete >= outlook->first_superseder &&
        accounts->last_delete < outlook->cursors_horizon) {
        outlook->blocked_bytes += accounts->delete_bytes;
        outlook->blocked_version = max_u64(outlook->blocked_version, accounts->last_delete);
    }
}

static struct keep weigh(struct segment *segment)
{
    struct keep keep = {
        .is_ready = segment->closed,
        .is_possible = !segment->is_input && segment != segment->volume->sweep.scan.segment,
    };

    for (size_t i = 0; i < segment->extent_count; i++) {
        struct extent *extent = &segment->extents[i];
        uint64_t settled = store_final(extent->store);

        extent_forget_final(extent, settled);
        keep.is_possible &= is_possible(segment, extent);
        keep.is_ready &= extent->untracked <= settled && !floor_may_be_undone(segment, extent) &&
                         !store_is_reshaping(extent->store);
        keep.bytes += extent->accounts.live.bytes + extent->superseded_bytes;
        keep.later_bytes += extent->accounts.live.bytes;
        weigh_tombs(extent, &keep);
    }
    for (size_t i = 0; i < segment->extent_count; i++) {
        struct outlook *outlook = &segment->extents[i].store->outlook;
        outlook->first_superseder =
            min_u64(outlook->first_superseder, segment->extents[i].accounts.first_superseder);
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
static void consider(struct compaction_option *best, struct segment *segment, uint64_t gain,
                     uint64_t bytes)
{
    uint64_t score = gain * SCORE_WHOLE / (bytes + segment->volume->space.segment_bytes / 32);

    if (gain > 0 && (best->segment == NULL || score > best->score))
        *best = (struct compaction_option){segment, score};
}

static bool is_flushed(const struct segment *segment)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        const struct extent *extent = &segment->extents[i];
        if (extent_floor(extent) <= min_u64(segment->last, extent->to) ||
            extent->store->outlook.is_stuck)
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
           segment->extent_count > 0 && segment->size >= volume->space.segment_bytes / 1024 &&
           segment->extents[0].store->outlook.quiet_ticks >= QUIET_TICKS;
}

static bool is_stuck(const struct segment *segment)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        if (segment->extents[i].store->outlook.is_stuck)
            return true;
    }
    return false;
}

/* Purging a store's deletes takes compacting every older segment that has puts which they hide.
 * The one whose dead puts are oldest goes first, so that each is compacted once. */
static void consider_blockers(struct compaction_options *options, const struct store *store)
{
    const struct volume *volume = store->volume;
    struct segment *oldest = NULL;
    uint64_t oldest_superseder = UINT64_MAX;
    uint64_t gain = store->outlook.blocked_bytes;
    uint64_t bytes = gain;

    for (size_t i = 0; i < volume->segment_count; i++) {
        struct segment *segment = volume->segments[i];
        for (size_t j = 0; j < segment->extent_count; j++) {
            const struct extent *extent = &segment->extents[j];
            uint64_t first_superseder = extent->accounts.first_superseder;
            if (extent->store != store || first_superseder > store->outlook.blocked_version ||
                segment->header.first > store->outlook.blocked_version)
                continue;
            gain += segment->price.later_gain;
            bytes += segment->size;
            if (first_superseder < oldest_superseder) {
                oldest_superseder = first_superseder;
                oldest = segment;
            }
        }
    }
    if (oldest != NULL && oldest->price.is_possible && !is_stuck(oldest)) {
        struct compaction_option before = options->blocker;
        consider(&options->blocker, oldest, gain, bytes);
        if (options->blocker.segment != before.segment)
            options->blocker_is_ready =
                oldest->price.is_ready && oldest_superseder <= store_final(store);
    }
}

struct compaction_options appraise(struct volume *volume)
{
    struct compaction_options options = {0};

    for (size_t i = 0; i < volume->store_count; i++) {
        struct outlook *outlook = &volume->stores[i]->outlook;
        outlook->first_superseder = UINT64_MAX;
        outlook->cursors_horizon = cursors_horizon(volume->stores[i]);
        outlook->blocked_bytes = outlook->blocked_version = 0;
    }
    for (size_t i = 0; i < volume->segment_count; i++) {
        struct segment *segment = volume->segments[i];

        set_price(segment);
        if (is_flushed(segment)) {
            options.flushed_bytes += segment->size;
            continue;
        }
        consider(&options.now, segment, segment->price.gain, segment->size);
        if (!is_stuck(segment))
            consider(&options.later, segment, segment->price.later_gain, segment->size);
        if (is_bargain_at_rest(segment) &&
            (options.at_rest == NULL || segment->price.gain > options.at_rest->price.gain))
            options.at_rest = segment;
    }
    return options;
}

void appraise_blockers(struct volume *volume, struct compaction_options *options)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        if (volume->stores[i]->outlook.blocked_bytes > 0)
            consider_blockers(options, volume->stores[i]);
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
        if (!extents_overlap(from, next))
            continue;
        bool is_in_order = forward ? extents_last(from) < next->header.first
                                   : extents_last(next) < from->header.first;
        *position = at;
        return next->price.is_ready && is_in_order && extents_match(from, next) ? next : NULL;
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

size_t picker_gather(struct segment *chosen, struct segment **inputs)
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

size_t picker_fragments(const struct volume *volume, struct segment **inputs)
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

bool picker_is_all_garbage(const struct segment *segment)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        const struct extent *extent = &segment->extents[i];
        if (extent->accounts.live.bytes + extent->accounts.delete_bytes + extent->superseded_bytes >
            0)
            return false;
    }
    return true;
}
