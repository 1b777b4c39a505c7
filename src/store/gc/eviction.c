#include "store/gc/eviction.h"

#include "store/gc/picker.h"

static bool can_be_evicted(const struct segment *segment, const struct extent *extent)
{
    const struct store *store = extent->store;
    uint64_t from = max_u64(extent_floor(extent), segment->header.first);

    return store_is_readable(store) && !store->failed && !store->gc->is_frozen &&
           !store->gc->is_stuck && from <= min_u64(extent->to, segment->last);
}

/* A floor that evicts about `keys` of the extent's items, if their versions are spread evenly. */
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

struct victim eviction_choose(const struct volume *volume, uint64_t keys)
{
    struct victim oldest = {0};

    EACH_SEGMENT(segment, volume) {
        EACH_EXTENT(extent, segment) {
            if ((oldest.segment == NULL || segment->origin_id < oldest.segment->origin_id) &&
                can_be_evicted(segment, extent))
                oldest =
                    (struct victim){segment, extent->store, floor_for_keys(segment, extent, keys)};
        }
    }
    return oldest;
}

uint64_t store_floor_for_bytes(const struct store *store, uint64_t bytes)
{
    uint64_t freed_bytes = 0;
    uint64_t floor = 0;

    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) {
        if (at.segment == store->volume->compaction_output ||
            !can_be_evicted(at.segment, at.extent))
            continue;
        freed_bytes += at.extent->accounts.live.bytes;
        if (freed_bytes > bytes)
            break;
        floor = max_u64(floor, min_u64(at.extent->to, at.segment->last) + 1);
    }
    return floor;
}
