#include "store/gc/compaction.h"

#include "base/memory.h"
#include "store/index/checkpoint.h"
#include "store/index/index.h"
#include "store/io/flush.h"
#include "store/io/lifetime.h"
#include "store/log/damage.h"
#include "store/log/watermark.h"
#include "store/space/space.h"

/* Compaction drops what final records superseded, so those can no longer be taken back. */
static void finalize(const struct segment *segment)
{
    EACH_EXTENT(extent, segment)
        extent->store->finalized = store_final(extent->store);
}

static void retire_input(struct segment *segment)
{
    for (size_t i = 0; segment->damaged && i < segment->extent_count; i++)
        index_forget_segment(segment->extents[i].store, segment);
    segment->gc.activity = GC_UNTOUCHED;
    segment_retire(segment);
}

void compaction_discard(struct segment *segment)
{
    assert(segment->gc.readiness == COMPACT_NOW);
    finalize(segment);
    retire_input(segment);
}

static struct segment *create_output(struct segment *const *inputs, size_t count)
{
    const struct segment *oldest = inputs[0];
    struct volume *volume = oldest->volume;
    struct segment_header header = {.kind = SEGMENT_COMPACTED, .first = oldest->header.first};
    uint64_t input_bytes = 0;

    for (size_t i = 0; i < count; i++)
        input_bytes += inputs[i]->size;
    uint64_t capacity = min_u64(input_bytes, 2 * (uint64_t)volume->space->segment_bytes);
    struct segment *output =
        segment_create(volume, header, (uint32_t)max_u64(capacity, oldest->size));

    output->origin_id = oldest->origin_id;
    output->last = extents_last(inputs[count - 1]);
    EACH_EXTENT(model, oldest) {
        struct extent *extent = extent_add(output, model->store, model->span);
        extent->from = model->from;
        extent->purge_horizon = model->purge_horizon;
        extent->final_at_start = store_final(model->store);
    }
    return output;
}

void compaction_start(struct segment *const *inputs, size_t count)
{
    struct volume *volume = inputs[0]->volume;
    struct compaction *compaction = volume->compaction;

    assert(volume->compaction_output == NULL && count <= COMPACTION_INPUTS_MAX);
    volume->compaction_output = create_output(inputs, count);
    *compaction = (struct compaction){.input_count = count, .scan = scan_at(inputs[0], 0, true)};
    finalize(inputs[0]);
    for (size_t i = 0; i < count; i++) {
        assert(inputs[i]->gc.readiness == COMPACT_NOW && inputs[i]->gc.activity == GC_UNTOUCHED);
        assert(inputs[i]->state == SEGMENT_CLOSED);
        compaction->inputs[i] = inputs[i];
        inputs[i]->gc.activity = GC_COMPACTING;
        EACH_EXTENT(extent, inputs[i])
            extent_retain_superseded(inputs[i], extent);
    }
}

static void count_output(struct segment *output, struct extent *extent, const struct record *record,
                         uint32_t bytes)
{
    struct volume *volume = output->volume;

    segment_commit(output, bytes);
    extent_count(extent, record, bytes, volume->now);
    checkpoint_add_debt(extent->store, bytes);
    volume->compaction->copied = record->version;
    volume->stats.compacted_bytes += bytes;
}

/* Returns where the copy is. */
static uint32_t copy(struct segment *output, struct extent *extent, const struct segment *input,
                     const struct found *found)
{
    uint32_t offset = output->size;

    frame_move(segment_reserve(output, found->frame.bytes), &found->frame,
               segment_seed_at(input, found->offset), segment_seed_at(output, offset));
    count_output(output, extent, &found->frame.record, found->frame.bytes);
    return offset;
}

static void keep_live(struct segment *output, struct extent *extent, const struct segment *input,
                      const struct found *found, slot_t *slot)
{
    uint32_t bytes = found->frame.bytes;
    uint32_t offset = copy(output, extent, input, found);
    uint64_t payload = payload_make(&output->volume->segment_table, output->number, offset, bytes);

    cuckoo_replace(&extent->store->index, slot, payload | (slot_load(slot) & PAYLOAD_READ));
    extent_remove_live(found->extent, found->hash, bytes);
    extent_add_live(extent, found->hash, bytes);
}

/* Its superseder may yet be lost in a crash or taken back, and then this put is live again. */
static void keep_superseded(struct segment *output, struct extent *extent,
                            const struct segment *input, const struct found *found)
{
    copy(output, extent, input, found);
    extent_note_untracked(
        extent, extent->index_was_cleared ? found->frame.record.version : extent->final_at_start,
        extent->store->progress.last);
}

static bool can_purge(const struct extent *extent, uint64_t version)
{
    const struct store *store = extent->store;

    return version < extent->purge_horizon && !extent->index_was_cleared &&
           !store_is_rebuilding(store) && watermarks_floor_is_final(store) &&
           version < store_cursors_horizon(store);
}

/* A delete or an expired put must stay while a replay could bring back an older put of its key. */
static void keep_delete(struct segment *output, struct extent *extent, const struct found *found)
{
    struct compaction *compaction = output->volume->compaction;
    struct record deletion = found->frame.record;

    if (can_purge(extent, deletion.version)) {
        extent->store->progress.purged = max_u64(extent->store->progress.purged, deletion.version);
        compaction->purged = deletion.version;
        return;
    }
    deletion.kind = RECORD_DELETE;
    uint32_t bytes = frame_bytes(&deletion);
    frame_encode(segment_reserve(output, bytes), &deletion, found->frame.written_at,
                 segment_seed_at(output, output->size));
    count_output(output, extent, &deletion, bytes);
}

/* Returns whether an indexed record should stay in the index, and reports it if it is damaged. */
static bool check_indexed(struct segment *input, const struct found *found)
{
    const struct record *record = &found->frame.record;
    struct store *store = found->extent->store;

    if (!extent_covers(found->extent, record->version))
        return false;
    if (record->kind == RECORD_DELETE)
        return store_is_withholding(store) && input->volume->salvage_before == 0;
    if (frame_value_is_intact(&found->frame))
        return true;
    if (input->volume->salvage_before != 0)
        return false;
    damage_report_value(input, found->offset, store, record->version);
    return true;
}

/* Watermarks belong to no extent and are left out, since the manifest has those that matter. */
static void compact_record(struct segment *output, struct segment *input, const struct found *found)
{
    const struct record *record = &found->frame.record;

    if (found->extent == NULL)
        return;
    struct extent *extent = segment_extent(output, found->hash);
    slot_t *slot = index_slot_of(input, found);
    if (slot != NULL && check_indexed(input, found)) {
        keep_live(output, extent, input, found, slot);
        return;
    }
    if (slot != NULL)
        index_remove(found, slot);
    if (!extent_covers(found->extent, record->version))
        return;

    uint32_t deadline = record->item.deadline;
    bool is_put = record->kind == RECORD_PUT && slot == NULL;
    if (is_put && (extent->index_was_cleared || segment_is_retained(input, found->offset)))
        keep_superseded(output, extent, input, found);
    else if (!is_put || (deadline != 0 && deadline <= output->volume->expired_until))
        keep_delete(output, extent, found);
}

/* The picker's estimate may be too low, so a further input is taken only if all of it would fit. */
static void next_input(struct compaction *compaction, const struct segment *output)
{
    if (++compaction->current == compaction->input_count)
        return;
    struct segment *input = compaction->inputs[compaction->current];
    uint64_t room = min_u64(output->capacity - output->size, space_free(output->volume));
    if (input->size - SEGMENT_HEADER_BYTES <= room) {
        compaction->scan = scan_at(input, 0, true);
        return;
    }
    while (compaction->input_count > compaction->current) {
        input = compaction->inputs[--compaction->input_count];
        input->gc.activity = GC_UNTOUCHED;
        free(input->gc.retained);
        input->gc.retained = NULL;
        EACH_EXTENT(extent, input)
            extent_untrack(extent);
    }
}

/* Returns false if it must wait for the device. */
static bool copy_slice(struct compaction *compaction, struct segment *output)
{
    struct effort effort = {0};
    struct batch batch;

    while (!effort_is_spent(&effort) && compaction->current < compaction->input_count) {
        enum scan_step step = scan_batch(&compaction->scan, &batch, SCAN_BATCH_MAX, &effort);
        if (step == SCAN_WAIT)
            return false;
        for (size_t i = 0; i < batch.count; i++)
            compact_record(output, compaction->scan.segment, &batch.found[i]);
        if (step == SCAN_END)
            next_input(compaction, output);
    }
    return true;
}

static void finish(struct volume *volume)
{
    struct compaction compaction = *volume->compaction;
    struct segment *output = volume->compaction_output;

    *volume->compaction = (struct compaction){0};
    volume->compaction_output = NULL;
    for (size_t i = 0; i < compaction.input_count; i++)
        retire_input(compaction.inputs[i]);
    if (compaction.copied == 0 || output->extent_count == 0) {
        segment_retire(output);
    } else {
        output->last = compaction.copied;
        segment_enlist(output);
    }
    volume->stats.compactions++;
    mark_gc_dirty(volume);
}

bool compaction_step(struct volume *volume)
{
    struct compaction *compaction = volume->compaction;
    struct segment *output = volume->compaction_output;

    if (output == NULL)
        return false;
    bool is_copied = compaction->current == compaction->input_count;
    if (output->extent_count == 0 || output->state == SEGMENT_CLOSED ||
        (is_copied && compaction->copied == 0)) {
        finish(volume);
        return true;
    }
    compaction->is_stuck &= segment_written(output) < output->size;
    if (output->state != SEGMENT_ACTIVE || compaction->is_stuck)
        return false;

    bool progressed = copy_slice(compaction, output);
    if (compaction->copied == 0)
        return progressed;
    compaction->is_stuck = !segment_write(output);
    if (compaction->current == compaction->input_count && !compaction->is_stuck) {
        volume->backend->seal(output);
        segment_sync(output);
    }
    return progressed;
}
