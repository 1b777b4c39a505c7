#include "store/recovery/load.h"

#include "base/memory.h"
#include "store/index/checkpoint.h"
#include "store/index/index.h"
#include "store/io/residency.h"
#include "store/log/damage.h"
#include "store/log/watermark.h"
#include "store/recovery/lifecycle.h"
#include "store/recovery/log_end.h"
#include "store/recovery/restore.h"
#include "store/space/space.h"

enum { REPORT_EVERY_MS = 2000 };

struct loader {
    enum {
        FINDING_END,
        AWAITING_COMPACTION, /* a compaction of its segments still needs the old index */
        RESTORING,
        REPLAYING,
    } phase;
    struct log_end_search search;

    struct segment **segments; /* to replay; GC leaves them alone while the store is rebuilding */
    size_t segment_count;
    size_t next_segment;
    struct segment_scan scan;
    bool has_waited; /* for the older records that the next batch may supersede */
};

static void keys_are_warm(struct store_wait *wait)
{
    volume_wake(CONTAINER_OF(wait, struct load_progress, wait)->volume);
}

void load_start(struct store *store, bool is_recovery)
{
    struct volume *volume = store->volume;

    if (!volume_is_rebuilding(volume)) {
        volume->load->total_bytes = volume->load->done_bytes = 0;
        volume->load->next_report_ms = clock_steady_ms(volume->env->clock) + REPORT_EVERY_MS / 2;
    }
    store->loader = memory_zeroed(1, sizeof *store->loader);
    store->loader->phase = is_recovery ? FINDING_END : AWAITING_COMPACTION;
    store_set_phase(store, PHASE_REBUILDING);
    if (is_recovery)
        log_end_begin(&store->loader->search, store);
    volume->load->volume = volume;
    volume->load->wait.done = keys_are_warm;
    volume->load->total_bytes += store->checkpoint.saved.summary_offset;
    volume_wake(volume);
}

void load_cancel(struct store *store)
{
    if (store->volume->restore->store == store)
        store->volume->restore->store = NULL;
    if (store->loader != NULL)
        free(store->loader->segments);
    free(store->loader);
    store->loader = NULL;
}

static bool find_end(struct store *store)
{
    enum scan_step step = log_end_step(&store->loader->search);

    if (step != SCAN_END)
        return step != SCAN_WAIT;
    store->damage.newest = min_u64(store->damage.newest, store->progress.last);
    store->damage.lost = min_u64(store->damage.lost, store->progress.last);

    /* Segments past the end may still be on the disk. A new id keeps later starts off them. */
    store->progress.written = store->progress.last;
    store_reshape(store);
    store->loader->phase = AWAITING_COMPACTION;
    return true;
}

/* Where replay starts in a segment, which is its end if nothing there counts. */
static uint32_t replay_start(const struct segment *segment, const struct store *store)
{
    uint32_t start = segment->size;

    EACH_EXTENT(extent, segment) {
        if (extent->store == store && extent->to >= segment->header.first &&
            extent_floor(extent) <= segment->last)
            start = (uint32_t)min_u64(start, extent->replay_from);
    }
    return start;
}

static void begin_replay(struct store *store)
{
    struct volume *volume = store->volume;
    struct loader *loader = store->loader;

    loader->phase = REPLAYING;
    loader->segments = memory_resize(NULL, volume->segment_count, sizeof(struct segment *));
    EACH_SEGMENT(segment, volume) {
        uint32_t bytes = segment->size - replay_start(segment, store);
        if (bytes > 0)
            loader->segments[loader->segment_count++] = segment;
        volume->load->total_bytes += bytes;
    }
}

/* Empties the index and the accounts, and starts on the checkpoint if there is one. */
static void begin_rebuild(struct store *store)
{
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);)
        extent_reset(at.extent);
    cuckoo_clear(&store->index);
    store->count = store->checkpoint.debt = (struct store_count){0};
    store->indexed_max = 0;
    store_set_floor(store, store_watermark(store)->floor);
    if (store->checkpoint.saved.id != 0) {
        store->loader->phase = RESTORING;
        return;
    }
    cuckoo_reset(&store->index, space_precision(store->volume, store->span));
    begin_replay(store);
}

static bool await_compaction(struct store *store)
{
    const struct segment *output = store->volume->compaction_output;

    if (output != NULL && extent_of_store(output, store) != NULL)
        return false;
    begin_rebuild(store);
    return true;
}

static bool restore(struct store *store)
{
    enum restore_step step = restore_step(store, &store->volume->load->done_bytes);

    if (step == RESTORE_DONE) {
        begin_replay(store);
    } else if (step == RESTORE_FAILED) {
        checkpoint_forget(store);
        begin_rebuild(store);
    }
    return step != RESTORE_WAIT;
}

static void replay_watermark(struct store *store, struct segment *segment,
                             const struct found *found)
{
    struct record record = found->frame.record;

    if (record.version <= max_u64(store->shape.merged, store_watermark(store)->version) ||
        !extents_cover(segment, store, record.version))
        return;
    if (!frame_value_is_intact(&found->frame) || record.item.value.length > RECORD_NOTE_MAX_BYTES) {
        damage_report_value(segment, found->offset, store, record.version);
        record.item.value = (struct slice){0};
    }
    index_apply_watermark(store, &record);
}

static bool counts_for(const struct store *store, const struct found *found)
{
    uint64_t version = found->frame.record.version;

    return found->extent != NULL && found->extent->store == store &&
           extent_covers(found->extent, version) && version >= store_floor(store);
}

static void replay(struct store *store, struct segment *segment, const struct found *found)
{
    const struct frame *frame = &found->frame;

    if (frame->record.kind == RECORD_WATERMARK)
        replay_watermark(store, segment, found);
    if (!counts_for(store, found))
        return;
    if (!frame_value_is_intact(frame))
        damage_report_value(segment, found->offset, store, frame->record.version);
    if (found->offset >= found->extent->counted_to)
        extent_count(found->extent, &frame->record, frame->bytes, store->volume->now);
    index_apply(segment, found->extent, &frame->record, found->hash, found->offset, frame->bytes);
    checkpoint_add_debt(store, frame->bytes);
}

/* Each record may supersede an older one, whose key has to be read. */
static bool warm_keys(struct store *store, const struct batch *batch)
{
    bool is_warm = true;

    for (size_t i = 0; i < batch->count; i++) {
        if (counts_for(store, &batch->found[i]))
            is_warm &= index_warm(store, batch->found[i].hash, false, &store->volume->load->wait);
    }
    return is_warm;
}

/* Returns false if it must wait for the device. */
static bool replay_batch(struct store *store, struct effort *effort)
{
    struct loader *loader = store->loader;
    struct batch batch;
    enum scan_step step = scan_batch(&loader->scan, &batch, SCAN_BATCH_MAX, effort);

    if (step == SCAN_END)
        loader->scan.segment = NULL;
    if (step != SCAN_FRAME)
        return step != SCAN_WAIT;
    if (!loader->has_waited && !warm_keys(store, &batch)) {
        loader->has_waited = true;
        loader->scan = scan_at(loader->scan.segment, batch.found[0].offset, true);
        return false;
    }
    loader->has_waited = false;
    for (size_t i = 0; i < batch.count; i++) {
        replay(store, loader->scan.segment, &batch.found[i]);
        store->volume->load->done_bytes += batch.found[i].frame.bytes;
    }
    return true;
}

static void finish(struct store *store)
{
    struct volume *volume = store->volume;

    load_cancel(store);
    store_set_phase(store, PHASE_RESHAPING);
    mark_gc_dirty(volume);
    if (volume_is_rebuilding(volume))
        return;
    survey_all(volume);
    if (volume->load->has_reported)
        log_notice(volume->env->log, "loaded %llu keys", (unsigned long long)volume->indexes.keys);
    volume->load->has_reported = false;
}

static bool replay_slice(struct store *store)
{
    struct loader *loader = store->loader;
    struct effort effort = {0};

    if (loader->has_waited && store->volume->load->wait.pending > 0)
        return false;
    while (!effort_is_spent(&effort)) {
        if (loader->scan.segment == NULL && loader->next_segment == loader->segment_count) {
            finish(store);
            break;
        }
        if (loader->scan.segment == NULL) {
            struct segment *segment = loader->segments[loader->next_segment++];
            loader->scan = scan_at(segment, replay_start(segment, store), true);
        }
        if (!replay_batch(store, &effort))
            return false;
    }
    return true;
}

bool load_step(struct volume *volume)
{
    static bool (*const steps[])(struct store * store) = {
        [FINDING_END] = find_end,
        [AWAITING_COMPACTION] = await_compaction,
        [RESTORING] = restore,
        [REPLAYING] = replay_slice,
    };

    for (size_t i = 0; i < volume->store_count && !volume->is_stopping; i++) {
        struct store *store = volume->stores[i];
        if (store_is_rebuilding(store) && steps[store->loader->phase](store))
            return true;
    }
    return false;
}

void load_tick(struct volume *volume)
{
    struct load_progress *load = volume->load;

    if (volume->now_ms < load->next_report_ms || !volume_is_rebuilding(volume))
        return;
    load->next_report_ms = volume->now_ms + REPORT_EVERY_MS;
    load->has_reported = true;
    log_notice(volume->env->log, "loading: %llu of %llu MB read, %llu keys so far",
               (unsigned long long)(load->done_bytes / MIB),
               (unsigned long long)(max_u64(load->total_bytes, load->done_bytes) / MIB),
               (unsigned long long)volume->indexes.keys);
}
