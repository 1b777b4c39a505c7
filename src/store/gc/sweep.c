#include "store/gc/sweep.h"

#include "store/index/checkpoint.h"
#include "store/index/index.h"

enum {
    WORTHWHILE_SHARE = 16,
    /* SWEEP_TIDY waits so long that such sweeps read the log no faster than this. */
    TIDY_BYTES_PER_SECOND = 4 * MIB,
};

static uint32_t expiry_limit(const struct volume *volume)
{
    return volume->now > EXPIRY_GRACE_SECONDS ? volume->now - EXPIRY_GRACE_SECONDS : 0;
}

/* Estimates how much has expired, taking the deadlines of each class to be spread evenly. */
static enum sweep_need need_by_expiry(const struct segment *segment, const struct live_totals *live)
{
    uint32_t limit = expiry_limit(segment->volume);
    uint64_t patience_seconds = segment->volume->usage.log_bytes / TIDY_BYTES_PER_SECOND;
    uint64_t expired_bytes = 0;
    bool is_overdue = false;

    for (size_t i = 0; i < EXPIRY_CLASSES; i++) {
        const struct expiry *expiry = &live->expiry[i];
        if (expiry->bytes == 0 || expiry->earliest > limit)
            continue;
        uint64_t seconds = (uint64_t)expiry->latest - expiry->earliest + 1;
        expired_bytes += expiry->bytes * min_u64(limit - expiry->earliest + 1U, seconds) / seconds;
        is_overdue |= limit - expiry->earliest >= patience_seconds;
    }
    if (expired_bytes * WORTHWHILE_SHARE * segment->extent_count >= segment->size)
        return SWEEP_EXPIRED;
    return is_overdue ? SWEEP_TIDY : SWEEP_NEEDLESS;
}

/* Not during a checkpoint, whose accounts must match the tables that it has already saved. */
static bool allows_recount(const struct store *store)
{
    return !store_is_rebuilding(store) && store->volume->checkpointer->store != store;
}

static enum sweep_need need_of(const struct segment *segment, const struct extent *extent)
{
    const struct accounts *accounts = &extent->accounts;
    enum sweep_need need = SWEEP_NEEDLESS;

    if (store_is_rebuilding(extent->store) || segment->gc.activity == GC_COMPACTING)
        return SWEEP_NEEDLESS;
    if (extent_has_flushed_entries(segment, extent))
        return SWEEP_FLUSHED;
    if (!allows_recount(extent->store))
        return SWEEP_NEEDLESS;
    if (accounts->live.bytes > 0 && !store_is_withholding(extent->store))
        need = need_by_expiry(segment, &accounts->live);
    return need == SWEEP_NEEDLESS && accounts->estimated ? SWEEP_TIDY : need;
}

static void start(struct segment *segment, enum sweep_need need)
{
    struct sweep *sweep = segment->volume->sweep;

    assert(segment->gc.activity == GC_UNTOUCHED);
    segment->gc.activity = GC_SWEEPING;
    segment->gc.swept_to = 0;
    *sweep = (struct sweep){scan_at(segment, 0, false), need, expiry_limit(segment->volume), 0};
    EACH_EXTENT(extent, segment) {
        extent->sweep = SWEEP_NONE;
        extent->sweep_floor = extent_floor(extent);
        extent->recount = (struct live_totals){0};
        if (need != SWEEP_FLUSHED && allows_recount(extent->store)) {
            extent->sweep = SWEEP_ALL;
            sweep->end_version = UINT64_MAX;
        } else if (need_of(segment, extent) == SWEEP_FLUSHED) {
            extent->sweep = SWEEP_FLOOR;
            sweep->end_version = max_u64(sweep->end_version, extent->sweep_floor);
        }
    }
}

void sweep_schedule(struct volume *volume)
{
    struct segment *neediest = NULL;
    enum sweep_need greatest = SWEEP_NEEDLESS;

    if (volume->sweep->scan.segment != NULL)
        return;
    EACH_SEGMENT(segment, volume) {
        EACH_EXTENT(extent, segment) {
            enum sweep_need need = need_of(segment, extent);
            if (need > greatest) {
                greatest = need;
                neediest = segment;
            }
        }
    }
    if (neediest != NULL)
        start(neediest, greatest);
}

/* The expired put stays in the log, where it hides older puts of its key as a delete would. */
static void expire(struct volume *volume, const struct found *found, slot_t *slot)
{
    struct record deletion = found->frame.record;

    deletion.kind = RECORD_DELETE;
    index_note_miss(found->extent->store, deletion.version);
    index_remove(found, slot);
    extent_count(found->extent, &deletion, frame_bytes(&deletion), volume->now);
    extent_note_untracked(found->extent, deletion.version, 0);
    volume->expired_until = (uint32_t)max_u64(volume->expired_until, volume->sweep->expired_until);
    volume->stats.expired_items++;
}

static void examine(struct segment *segment, const struct found *found)
{
    struct volume *volume = segment->volume;
    struct extent *extent = found->extent;
    const struct record *record = &found->frame.record;
    uint32_t deadline = record->item.deadline;
    slot_t *slot =
        extent == NULL || extent->sweep == SWEEP_NONE ? NULL : index_slot_of(segment, found);

    if (slot == NULL)
        return;
    bool is_withholding = store_is_withholding(extent->store);
    if (record->version < extent->sweep_floor ||
        (record->kind == RECORD_DELETE && !is_withholding)) {
        index_remove(found, slot);
    } else if (extent->sweep == SWEEP_FLOOR) {
        return;
    } else if (deadline != 0 && deadline <= volume->sweep->expired_until && !is_withholding) {
        expire(volume, found, slot);
    } else {
        extent->recount.bytes += found->frame.bytes;
        if (deadline != 0)
            live_totals_add_expiry(&extent->recount, deadline, found->frame.bytes, volume->now);
    }
}

static void finish(struct segment *segment)
{
    EACH_EXTENT(extent, segment) {
        if (extent->sweep != SWEEP_NONE)
            extent->swept = extent->sweep_floor;
        if (extent->sweep == SWEEP_ALL) {
            extent_set_live(extent, extent->recount.bytes);
            extent->accounts.live = extent->recount;
            extent->accounts.estimated = false;
        }
        extent->sweep = SWEEP_NONE;
    }
    sweep_stop(segment);
}

bool sweep_step(struct volume *volume)
{
    struct sweep *sweep = volume->sweep;
    struct segment *segment = sweep->scan.segment;
    struct effort effort = {0};
    struct batch batch;

    if (segment == NULL || volume->is_stopping)
        return false;
    while (!effort_is_spent(&effort)) {
        enum scan_step step = scan_batch(&sweep->scan, &batch, SCAN_BATCH_MAX, &effort);
        segment->gc.swept_to = sweep->scan.offset;
        if (step == SCAN_WAIT)
            return false;
        for (size_t i = 0; i < batch.count; i++)
            examine(segment, &batch.found[i]);
        if (step == SCAN_END ||
            (batch.count > 0 && batch.found[0].frame.record.version >= sweep->end_version)) {
            finish(segment);
            break;
        }
    }
    return true;
}

void sweep_stop(struct segment *segment)
{
    if (segment->gc.activity != GC_SWEEPING)
        return;
    assert(segment->volume->sweep->scan.segment == segment);
    segment->gc.activity = GC_UNTOUCHED;
    *segment->volume->sweep = (struct sweep){0};
    mark_gc_dirty(segment->volume);
}

bool sweep_is_owed(const struct store *store)
{
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) {
        if (extent_has_flushed_entries(at.segment, at.extent))
            return true;
    }
    return false;
}
