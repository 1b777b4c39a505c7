#include "store/gc/picker.h"

#include "store/gc/compaction.h"
#include "store/log/watermark.h"
#include "store/space/excess.h"

enum {
    QUIET_TICKS = 10,
    AT_REST_SCORE = SCORE_WHOLE * 15 / 16,
    EAGER_SCORE = SCORE_WHOLE / 4,
};

/* Whether a watermark that is not final yet flushes part of the extent. A crash or a truncation
 * could remove that watermark, so the records below its floor must not be dropped. */
static bool floor_is_tentative(const struct segment *segment, const struct extent *extent)
{
    return store_floor(extent->store) > max_u64(extent->from, segment->header.first);
}

static bool allows_compaction(const struct segment *segment, const struct extent *extent)
{
    const struct store *store = extent->store;

    if (store_is_rebuilding(store) || store->failed || extent->accounts.estimated)
        return false;
    /* Compaction would destroy the damaged bytes, which `fawnd check` reports and may salvage. */
    if (segment->damaged && store_is_withholding(store) && store->volume->salvage_before == 0)
        return false;
    return !extent_has_flushed_entries(segment, extent);
}

/* The purge horizon once all is final. A delete must stay while an older segment may have a put
 * that it superseded, and until every cursor that feeds a replica has passed it. */
static uint64_t later_horizon(const struct store *store)
{
    return min_u64(store->gc->first_superseder, store->gc->cursors_horizon);
}

static void update_extent(struct extent *extent)
{
    const struct accounts *accounts = &extent->accounts;
    struct store *store = extent->store;
    struct store_gc *gc = store->gc;

    if (extent->superseded.memory != NULL)
        extent_forget_final(extent, store_final(store));
    extent->purge_horizon = watermarks_floor_is_final(store)
                                ? min_u64(later_horizon(store), store_final(store) + 1)
                                : 0;
    if (accounts->last_delete >= gc->first_superseder &&
        accounts->last_delete < gc->cursors_horizon) {
        gc->blocked_bytes += accounts->delete_bytes;
        gc->blocked_version = max_u64(gc->blocked_version, accounts->last_delete);
    }
}

static uint32_t gain_of(const struct segment *segment, uint64_t keep_bytes)
{
    uint64_t after = keep_bytes == 0 ? 0 : keep_bytes + SEGMENT_HEADER_BYTES;
    return after < segment->size ? (uint32_t)(segment->size - after) : 0;
}

static void update_gain(struct segment *segment)
{
    bool is_possible = segment->gc.activity == GC_UNTOUCHED;
    bool is_ready = segment->state == SEGMENT_CLOSED;
    uint64_t keep_bytes = 0;
    uint64_t later_keep_bytes = 0;

    EACH_EXTENT(extent, segment) {
        const struct accounts *accounts = &extent->accounts;

        is_possible &= allows_compaction(segment, extent);
        is_ready &= extent->untracked <= store_final(extent->store) &&
                    !floor_is_tentative(segment, extent) && store_shape_is_saved(extent->store);
        keep_bytes += accounts->live.bytes + extent->superseded_bytes;
        later_keep_bytes += accounts->live.bytes;
        if (accounts->last_delete >= extent->purge_horizon)
            keep_bytes += accounts->delete_bytes;
        if (accounts->last_delete >= later_horizon(extent->store))
            later_keep_bytes += accounts->delete_bytes;
    }
    segment->gc.readiness = !is_possible ? COMPACT_BARRED : is_ready ? COMPACT_NOW : COMPACT_LATER;
    segment->gc.gain = is_possible && is_ready ? gain_of(segment, keep_bytes) : 0;
    segment->gc.later_gain = is_possible ? gain_of(segment, later_keep_bytes) : 0;
}

void picker_update(struct volume *volume)
{
    EACH_STORE(store, volume) {
        struct store_gc *gc = store->gc;
        gc->first_superseder = UINT64_MAX;
        gc->cursors_horizon = store_cursors_horizon(store);
        gc->blocked_bytes = gc->blocked_version = 0;
    }
    EACH_SEGMENT(segment, volume) {
        EACH_EXTENT(extent, segment)
            update_extent(extent);
        update_gain(segment);
        /* Only now, since a segment's own superseded puts go together with its deletes. */
        EACH_EXTENT(extent, segment) {
            struct store_gc *gc = extent->store->gc;
            gc->first_superseder = min_u64(gc->first_superseder, extent->accounts.first_superseder);
        }
    }
}

/* Returns whether this beats `*best`, and has replaced it. Every compaction also has a fixed cost,
 * which is taken as a 32nd of a segment. */
static bool consider(struct compaction_option *best, struct segment *segment, uint64_t gain,
                     uint64_t bytes)
{
    uint64_t score = gain * SCORE_WHOLE / (bytes + segment->volume->space->segment_bytes / 32);

    if (gain == 0 || (best->segment != NULL && score <= best->score))
        return false;
    *best = (struct compaction_option){segment, score};
    return true;
}

static bool is_flushed(const struct segment *segment)
{
    EACH_EXTENT(extent, segment) {
        if (extent_floor(extent) <= min_u64(segment->last, extent->to) ||
            extent->store->gc->is_stuck)
            return false;
    }
    return true;
}

static bool is_worthwhile_at_rest(const struct segment *segment)
{
    const struct volume *volume = segment->volume;
    /* Room is wanted back sooner from a dropped store, and from a log that is over its limit. */
    uint64_t wanted =
        segment->disowned || volume->excess->ceiling_bytes != 0 ? EAGER_SCORE : AT_REST_SCORE;

    if (segment->header.id < volume->salvage_before)
        return true;
    if ((uint64_t)segment->gc.gain * SCORE_WHOLE >= wanted * segment->size)
        return true;
    /* Seal and sync for it only in an idle store, as a busy one would just make more garbage. Only
     * a closed segment is shared for long, so the first extent's store stands for all. */
    return (uint64_t)segment->gc.later_gain * SCORE_WHOLE >= wanted * segment->size &&
           segment->extent_count > 0 && segment->size >= volume->space->segment_bytes / 1024 &&
           segment->extents[0].store->gc->quiet_ticks >= QUIET_TICKS;
}

static bool is_stuck(const struct segment *segment)
{
    EACH_EXTENT(extent, segment) {
        if (extent->store->gc->is_stuck)
            return true;
    }
    return false;
}

/* To purge a store's deletes, every older segment with puts that they superseded must be compacted.
 * The one whose puts were superseded first goes first, so that each is compacted only once. */
static void consider_blocker(struct compaction_option *best, bool *is_ready,
                             const struct store *store)
{
    struct segment *oldest = NULL;
    uint64_t oldest_superseder = UINT64_MAX;
    uint64_t gain = store->gc->blocked_bytes;
    uint64_t bytes = gain;

    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) {
        uint64_t first_superseder = at.extent->accounts.first_superseder;
        /* It blocks nothing if its puts were all written, or superseded, after those deletes. */
        if (max_u64(first_superseder, at.segment->header.first) > store->gc->blocked_version)
            continue;
        gain += at.segment->gc.later_gain;
        bytes += at.segment->size;
        if (first_superseder < oldest_superseder) {
            oldest_superseder = first_superseder;
            oldest = at.segment;
        }
    }
    if (oldest == NULL || oldest->gc.readiness == COMPACT_BARRED || is_stuck(oldest))
        return;
    if (consider(best, oldest, gain, bytes))
        *is_ready = oldest->gc.readiness == COMPACT_NOW && oldest_superseder <= store_final(store);
}

struct compaction_option picker_blocker(const struct volume *volume, bool *is_ready)
{
    struct compaction_option best = {0};

    assert(volume->compaction_output == NULL);
    *is_ready = false;
    EACH_STORE(store, volume) {
        if (store->gc->blocked_bytes > 0)
            consider_blocker(&best, is_ready, store);
    }
    return best;
}

struct compaction_options picker_options(const struct volume *volume)
{
    struct compaction_options options = {0};

    EACH_SEGMENT(segment, volume) {
        if (is_flushed(segment)) {
            options.flushed_bytes += segment->size;
            continue;
        }
        if (segment->gc.readiness == COMPACT_BARRED)
            continue;
        consider(&options.now, segment, segment->gc.gain, segment->size);
        if (!is_stuck(segment))
            consider(&options.later, segment, segment->gc.later_gain, segment->size);
        if (is_worthwhile_at_rest(segment) &&
            (options.at_rest == NULL || segment->gc.gain > options.at_rest->gc.gain))
            options.at_rest = segment;
    }
    return options;
}

static uint64_t kept_bytes(const struct segment *segment)
{
    return segment->size - segment->gc.gain;
}

/* The nearest segment that shares a hash with the one at `*position`, if they can be joined. */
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
        return next->gc.readiness == COMPACT_NOW && is_in_order && extents_match(from, next) ? next
                                                                                             : NULL;
    }
    return NULL;
}

static bool is_cheap_beside(const struct segment *segment, const struct segment *chosen)
{
    uint64_t share = (uint64_t)segment->gc.gain * SCORE_WHOLE / segment->size;
    uint64_t chosen_share = (uint64_t)chosen->gc.gain * SCORE_WHOLE / chosen->size;

    return segment->size < segment->volume->space->segment_bytes / 8 ||
           share * 8 >= chosen_share * 7;
}

/* Whether inputs that keep `kept` bytes fit one output, which holds two segments' worth. Compaction
 * takes a further input only if all of it would fit, so there must also be room for the
 * `largest`. */
static bool fit_together(const struct volume *volume, uint64_t kept, uint64_t largest)
{
    uint64_t segment_bytes = volume->space->segment_bytes;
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
        struct segment *next =
            segment->gc.readiness == COMPACT_NOW ? neighbour(volume, &position, true) : NULL;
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
    EACH_EXTENT(extent, segment) {
        if (extent->accounts.live.bytes + extent->accounts.delete_bytes + extent->superseded_bytes >
            0)
            return false;
    }
    return true;
}
