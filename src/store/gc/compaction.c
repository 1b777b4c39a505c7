#include "store/gc/compaction.h"

#include <stdlib.h>

#include "store/cursor.h"
#include "store/index/index.h"
#include "store/log/damage.h"
#include "store/log/state.h"
#include "store/log/watermark.h"

static void rely_on_settled(const struct segment *segment)
{
    for (size_t i = 0; i < segment->claim_count; i++)
        segment->claims[i].store->relied = store_settled(segment->claims[i].store);
}

static void retire_input(struct segment *segment)
{
    for (size_t i = 0; segment->damaged && i < segment->claim_count; i++)
        ledger_forget_segment(segment->claims[i].store, segment);
    segment->is_input = false;
    segment_retire(segment);
}

void compaction_discard(struct segment *segment)
{
    rely_on_settled(segment);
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
    uint64_t capacity = min_u64(input_bytes, 2 * (uint64_t)volume->space.segment_bytes);
    struct segment *output =
        segment_create(volume, header, (uint32_t)max_u64(capacity, oldest->size));

    output->born = oldest->born;
    output->last = claims_last(inputs[count - 1]);
    for (size_t i = 0; i < oldest->claim_count; i++) {
        const struct claim *model = &oldest->claims[i];
        struct claim *claim = claim_add(output, model->store, model->span);
        claim->from = model->from;
        claim->horizon = model->horizon;
        claim->settled = store_settled(model->store);
    }
    return output;
}

void compaction_start(struct segment *const *inputs, size_t count)
{
    struct compaction *compaction = &inputs[0]->volume->compaction;

    assert(compaction->output == NULL && count <= COMPACTION_INPUTS_MAX);
    *compaction = (struct compaction){
        .output = create_output(inputs, count),
        .input_count = count,
        .scan = scan_at(inputs[0], 0, true),
    };
    rely_on_settled(inputs[0]);
    for (size_t i = 0; i < count; i++) {
        compaction->inputs[i] = inputs[i];
        inputs[i]->is_input = true;
        for (size_t j = 0; j < inputs[i]->claim_count; j++)
            claim_spare_kills(inputs[i], &inputs[i]->claims[j]);
    }
}

static void count_output(struct segment *output, struct claim *claim, const struct record *record,
                         uint32_t bytes)
{
    struct volume *volume = output->volume;

    segment_commit(output, bytes);
    claim_count(claim, record, bytes, volume->now);
    claim->store->debt.items++;
    claim->store->debt.bytes += bytes;
    volume->compaction.copied = record->version;
    volume->stats.compacted_bytes += bytes;
}

/* Returns where the copy is. */
static uint32_t copy(struct segment *output, struct claim *claim, const struct segment *input,
                     const struct found *found)
{
    uint32_t offset = output->size;

    frame_move(segment_reserve(output, found->frame.bytes), &found->frame,
               segment_seed_at(input, found->offset), segment_seed_at(output, offset));
    count_output(output, claim, &found->frame.record, found->frame.bytes);
    return offset;
}

static void keep_live(struct segment *output, struct claim *claim, const struct segment *input,
                      const struct found *found, slot_t *slot)
{
    uint32_t bytes = found->frame.bytes;
    uint32_t offset = copy(output, claim, input, found);
    uint64_t payload = payload_make(&output->volume->slots, output->slot, offset, bytes);

    index_replace(&claim->store->index, slot, payload | (slot_load(slot) & PAYLOAD_READ));
    claim_remove_live(found->claim, found->hash, bytes);
    claim_add_live(claim, found->hash, bytes);
}

/* What killed it may yet be lost or taken back. */
static void keep_dead(struct segment *output, struct claim *claim, const struct segment *input,
                      const struct found *found)
{
    copy(output, claim, input, found);
    claim_note_dead(claim, claim->blind ? found->frame.record.version : claim->settled,
                    claim->store->progress.last);
}

static bool can_purge(const struct claim *claim, uint64_t version)
{
    const struct store *store = claim->store;

    return version < claim->horizon && !claim->blind && store->loader == NULL &&
           watermarks_floor_is_settled(store) && version < cursors_horizon(store);
}

/* A delete, or an expired put, is needed for as long as any older put of its key exists. */
static void keep_tomb(struct segment *output, struct claim *claim, const struct found *found)
{
    struct compaction *compaction = &output->volume->compaction;
    struct record tomb = found->frame.record;

    if (can_purge(claim, tomb.version)) {
        claim->store->progress.purged = max_u64(claim->store->progress.purged, tomb.version);
        compaction->purged = tomb.version;
        return;
    }
    tomb.kind = RECORD_DELETE;
    uint32_t bytes = frame_bytes(&tomb);
    frame_encode(segment_reserve(output, bytes), &tomb, found->frame.written_at,
                 segment_seed_at(output, output->size));
    count_output(output, claim, &tomb, bytes);
}

/* Returns whether an indexed record stays in the index. */
static bool stays_indexed(struct segment *input, const struct found *found)
{
    const struct record *record = &found->frame.record;
    struct store *store = found->claim->store;

    if (!claim_covers(found->claim, record->version))
        return false;
    if (record->kind == RECORD_DELETE)
        return store_is_hiding(store) && input->volume->salvage_before == 0;
    if (frame_value_is_intact(&found->frame))
        return true;
    if (input->volume->salvage_before != 0)
        return false;
    damage_report_value(input, found->offset, store, record->version);
    return true;
}

/* Watermarks have no claim and are left out: the manifest has those that matter. */
static void rewrite(struct segment *output, struct segment *input, const struct found *found)
{
    const struct record *record = &found->frame.record;

    if (found->claim == NULL)
        return;
    struct claim *claim = segment_claim(output, found->hash);
    slot_t *slot = ledger_slot(input, found);
    if (slot != NULL && stays_indexed(input, found)) {
        keep_live(output, claim, input, found, slot);
        return;
    }
    if (slot != NULL)
        ledger_remove(found, slot);
    if (!claim_covers(found->claim, record->version))
        return;

    uint32_t deadline = record->item.deadline;
    bool is_put = record->kind == RECORD_PUT && slot == NULL;
    if (is_put && (claim->blind || segment_is_spared(input, found->offset)))
        keep_dead(output, claim, input, found);
    else if (!is_put || (deadline != 0 && deadline <= output->volume->expired_until))
        keep_tomb(output, claim, found);
}

/* An appraisal cannot foresee all that must be kept, so each further input has to fit whole. */
static void next_input(struct compaction *compaction)
{
    const struct segment *output = compaction->output;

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
        input->is_input = false;
        free(input->spared);
        input->spared = NULL;
        for (size_t i = 0; i < input->claim_count; i++)
            claim_untrack(&input->claims[i]);
    }
}

/* Returns false if it must wait for the device. */
static bool copy_slice(struct compaction *compaction)
{
    struct effort effort = {0};
    struct batch batch;

    while (!effort_is_spent(&effort) && compaction->current < compaction->input_count) {
        enum scan_step step = scan_batch(&compaction->scan, &batch, SCAN_BATCH_MAX, &effort);
        if (step == SCAN_WAIT)
            return false;
        for (size_t i = 0; i < batch.count; i++)
            rewrite(compaction->output, compaction->scan.segment, &batch.found[i]);
        if (step == SCAN_END)
            next_input(compaction);
    }
    return true;
}

static void finish(struct volume *volume)
{
    struct compaction compaction = volume->compaction;

    volume->compaction = (struct compaction){0};
    for (size_t i = 0; i < compaction.input_count; i++)
        retire_input(compaction.inputs[i]);
    if (compaction.copied == 0 || compaction.output->claim_count == 0) {
        segment_retire(compaction.output);
    } else {
        compaction.output->last = compaction.copied;
        segment_enlist(compaction.output);
    }
    volume->stats.compactions++;
    agenda_touch(volume);
}

bool compaction_step(struct volume *volume)
{
    struct compaction *compaction = &volume->compaction;
    struct segment *output = compaction->output;

    if (output == NULL)
        return false;
    bool is_copied = compaction->current == compaction->input_count;
    if (output->claim_count == 0 || output->closed || (is_copied && compaction->copied == 0)) {
        finish(volume);
        return true;
    }
    compaction->is_stuck &= segment_written(output) < output->size;
    if (output->sealed || compaction->is_stuck)
        return false;

    bool progressed = copy_slice(compaction);
    if (compaction->copied == 0)
        return progressed;
    compaction->is_stuck = !segment_write(output);
    if (compaction->current == compaction->input_count && !compaction->is_stuck) {
        segment_seal(output);
        segment_sync(output);
    }
    return progressed;
}
