#include "store/log/extent.h"

#include "base/memory.h"
#include "store/log/state.h"

static void forget_superseded(struct extent *extent)
{
    buffer_free(&extent->superseded);
    extent->superseded_bytes = 0;
}

bool extent_walk_next(struct extent_walk *walk)
{
    const struct volume *volume = walk->store->volume;

    for (;;) {
        while (walk->segment != NULL && walk->next_extent < walk->segment->extent_count) {
            walk->extent = &walk->segment->extents[walk->next_extent++];
            if (walk->extent->store == walk->store)
                return true;
        }
        size_t at = walk->next_segment++;
        if (at > volume->segment_count)
            return false;
        walk->segment =
            at < volume->segment_count ? volume->segments[at] : volume->compaction_output;
        walk->next_extent = 0;
    }
}

struct extent *extent_add(struct segment *segment, struct store *store, struct span span)
{
    assert(span_covers(store->span, span));
    segment->extents =
        memory_resize(segment->extents, segment->extent_count + 1, sizeof(struct extent));

    struct extent *extent = &segment->extents[segment->extent_count++];
    *extent = (struct extent){.store = store, .span = span, .to = UINT64_MAX};
    extent_reset(extent);
    return extent;
}

bool extents_remove(struct segment *segment, struct store *store)
{
    size_t before = segment->extent_count;

    segment->extent_count = 0;
    for (size_t i = 0; i < before; i++) {
        struct extent *extent = &segment->extents[i];
        if (extent->store == store)
            extent_reset(extent);
        else
            segment->extents[segment->extent_count++] = *extent;
    }
    return segment->extent_count < before;
}

struct extent *extent_of_store(const struct segment *segment, const struct store *store)
{
    for (size_t i = 0; i < segment->extent_count; i++) {
        if (segment->extents[i].store == store)
            return &segment->extents[i];
    }
    return NULL;
}

bool extents_cover(const struct segment *segment, const struct store *store, uint64_t version)
{
    EACH_EXTENT(extent, segment) {
        if (extent->store == store && extent_covers(extent, version))
            return true;
    }
    return false;
}

/* Without reading the segment, each half can only be given half of the accounts, as an estimate. */
static void halve(struct segment *segment, size_t position, struct store *upper)
{
    struct extent *high = extent_add(segment, upper, upper->span);
    struct extent *low = &segment->extents[position];
    uint32_t live_bytes = low->accounts.live.bytes;

    extent_untrack(low);
    extent_set_live(low, 0);
    low->span = low->store->span;
    low->sweep = SWEEP_NONE;
    low->accounts.estimated |= live_bytes > 0;
    low->accounts.delete_bytes -= low->accounts.delete_bytes / 2;

    *high = *low;
    high->store = upper;
    high->span = upper->span;
    extent_set_live(low, live_bytes / 2);
    extent_set_live(high, live_bytes - live_bytes / 2);
}

void extents_split(struct segment *segment, struct store *lower, struct store *upper)
{
    for (size_t i = 0, count = segment->extent_count; i < count; i++) {
        struct extent *extent = &segment->extents[i];
        if (extent->store != lower || span_covers(lower->span, extent->span))
            continue;
        if (span_covers(upper->span, extent->span)) {
            lower->count.bytes -= extent->accounts.live.bytes;
            upper->count.bytes += extent->accounts.live.bytes;
            extent->store = upper;
        } else {
            halve(segment, i, upper);
        }
    }
}

static size_t count_pairs(const struct segment *a, const struct segment *b,
                          bool (*related)(struct span, struct span))
{
    size_t pairs = 0;

    EACH_EXTENT(of_a, a) {
        EACH_EXTENT(of_b, b)
            pairs += related(of_a->span, of_b->span);
    }
    return pairs;
}

bool extents_overlap(const struct segment *a, const struct segment *b)
{
    return count_pairs(a, b, span_overlaps) > 0;
}

bool extents_match(const struct segment *a, const struct segment *b)
{
    return a->extent_count == b->extent_count && count_pairs(a, b, span_equal) == a->extent_count;
}

uint64_t extents_last(const struct segment *segment)
{
    uint64_t to = 0;

    EACH_EXTENT(extent, segment)
        to = max_u64(to, extent->to);
    return min_u64(to, segment->last);
}

bool extent_has_flushed_entries(const struct segment *segment, const struct extent *extent)
{
    uint64_t floor = extent_floor(extent);

    return (extent->accounts.live.bytes > 0 || extent->accounts.estimated) &&
           floor > max_u64(extent->swept, segment->header.first) && extent->swept <= segment->last;
}

void extent_reset(struct extent *extent)
{
    extent_set_live(extent, 0);
    forget_superseded(extent);
    *extent = (struct extent){
        .store = extent->store,
        .span = extent->span,
        .from = extent->from,
        .to = extent->to,
        .accounts.first_superseder = UINT64_MAX,
    };
}

void extent_set_live(struct extent *extent, uint32_t bytes)
{
    assert(extent->store->count.bytes >= extent->accounts.live.bytes);
    extent->store->count.bytes += (uint64_t)bytes - extent->accounts.live.bytes;
    extent->accounts.live.bytes = bytes;
}

static bool is_in_saved_table(const struct store *store, uint64_t hash)
{
    return store->checkpoint.has_saved_tables && hash <= store->checkpoint.saved_hash;
}

void extent_add_live(struct extent *extent, uint64_t hash, uint32_t bytes)
{
    extent_set_live(extent, extent->accounts.live.bytes + bytes);
    if (is_in_saved_table(extent->store, hash))
        extent->unsaved_bytes += bytes;
}

void extent_remove_live(struct extent *extent, uint64_t hash, uint32_t bytes)
{
    uint32_t live_bytes = extent->accounts.live.bytes;

    bytes = (uint32_t)min_u64(bytes, live_bytes); /* an estimate may be too low */
    extent_set_live(extent, live_bytes - bytes);
    if (is_in_saved_table(extent->store, hash))
        extent->unsaved_bytes -= bytes;
}

void live_totals_add_expiry(struct live_totals *live, uint32_t deadline, uint32_t bytes,
                            uint32_t now)
{
    uint32_t lifetime = deadline > now ? deadline - now : 1;
    size_t magnitude = min_size((size_t)(31 - __builtin_clz(lifetime)) / 4, EXPIRY_CLASSES - 1);
    struct expiry *expiry = &live->expiry[magnitude];

    if (expiry->bytes == 0 || deadline < expiry->earliest)
        expiry->earliest = deadline;
    if (expiry->bytes == 0 || deadline > expiry->latest)
        expiry->latest = deadline;
    expiry->bytes += bytes;
}

void extent_count(struct extent *extent, const struct record *record, uint32_t bytes, uint32_t now)
{
    struct accounts *accounts = &extent->accounts;

    if (record->kind == RECORD_DELETE) {
        accounts->delete_bytes += bytes;
        accounts->last_delete = max_u64(accounts->last_delete, record->version);
    } else if (record->kind == RECORD_PUT && record->item.deadline != 0) {
        live_totals_add_expiry(&accounts->live, record->item.deadline, bytes, now);
    }
}

static const struct superseded *superseded_list(const struct extent *extent)
{
    return (const void *)buffer_slice(&extent->superseded).bytes;
}

/* Returns the version that superseded it. */
static uint64_t forget_oldest(struct extent *extent)
{
    struct superseded oldest = superseded_list(extent)[0];

    assert(extent->superseded_bytes >= oldest.bytes);
    buffer_consume(&extent->superseded, sizeof oldest);
    extent->superseded_bytes -= oldest.bytes;
    return oldest.version;
}

void extent_note_superseded(struct segment *segment, struct extent *extent, struct superseded put,
                            size_t tracked_max)
{
    if (extent->sweep == SWEEP_ALL && put.offset < segment->gc.swept_to)
        extent->recount.bytes -= (uint32_t)min_u64(put.bytes, extent->recount.bytes);

    extent->accounts.first_superseder = min_u64(extent->accounts.first_superseder, put.version);
    extent->accounts.last_superseder = max_u64(extent->accounts.last_superseder, put.version);
    if (segment->gc.activity == GC_COMPACTING) {
        segment_retain(segment, put.offset);
        return;
    }
    if (buffer_length(&extent->superseded) >= tracked_max * sizeof put)
        extent->untracked = max_u64(extent->untracked, forget_oldest(extent));
    buffer_append(&extent->superseded, (struct slice){(const char *)&put, sizeof put});
    extent->superseded_bytes += put.bytes;
}

void extent_note_untracked(struct extent *extent, uint64_t version, uint64_t superseder_max)
{
    extent->accounts.first_superseder = min_u64(extent->accounts.first_superseder, version + 1);
    extent->accounts.last_superseder = max_u64(extent->accounts.last_superseder, superseder_max);
    extent->untracked = max_u64(extent->untracked, superseder_max);
}

void extent_untrack(struct extent *extent)
{
    extent->untracked = max_u64(extent->untracked, extent->accounts.last_superseder);
    forget_superseded(extent);
}

void extent_forget_final(struct extent *extent, uint64_t final)
{
    if (extent->accounts.last_superseder <= final)
        forget_superseded(extent);
    while (buffer_length(&extent->superseded) > 0 && superseded_list(extent)[0].version <= final)
        forget_oldest(extent);
}

void extent_retain_superseded(struct segment *segment, struct extent *extent)
{
    for (size_t i = 0; i < buffer_length(&extent->superseded) / sizeof(struct superseded); i++)
        segment_retain(segment, superseded_list(extent)[i].offset);
}
