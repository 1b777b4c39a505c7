#include "store/io/scan.h"

#include "base/hash.h"
#include "store/io/residency.h"
#include "store/log/damage.h"

enum {
    RESIDENT_STEP_BYTES = 64 * KIB,
    RESYNC_STEP_BYTES = 16 * KIB,
};

struct segment_scan scan_at(struct segment *segment, uint32_t offset, bool reads_values)
{
    offset = (uint32_t)max_u64(offset, SEGMENT_HEADER_BYTES);
    return (struct segment_scan){segment, offset, .reads_values = reads_values};
}

/* Returns whether the next `length` bytes are resident. If not, it starts a read. */
static bool bring_in(struct segment_scan *scan, uint32_t length)
{
    if (scan->offset + length <= scan->resident_to)
        return true;
    length = (uint32_t)max_u64(length, RESIDENT_STEP_BYTES);
    if (!residency_stream(scan->segment, scan->offset, length))
        return false;
    scan->resident_to = (uint32_t)min_u64(scan->offset + length, segment_written(scan->segment));
    return true;
}

static enum scan_step end_gap(struct segment_scan *scan, struct found *found, uint64_t version_max)
{
    found->offset = scan->gap;
    found->frame.record.version = version_max;
    scan->gap = 0;
    return SCAN_GAP;
}

enum scan_step scan_next(struct segment_scan *scan, struct found *found)
{
    const struct segment *segment = scan->segment;
    struct frame *frame = &found->frame;

    for (uint32_t start = scan->offset; scan->offset - start < RESYNC_STEP_BYTES;) {
        if (scan->offset >= segment->size)
            return scan->gap == 0 ? SCAN_END : end_gap(scan, found, segment->last);
        if (!bring_in(scan, FRAME_HEAD_MAX_BYTES))
            return SCAN_WAIT;
        if (!segment_decode(segment, scan->offset, frame)) {
            scan->gap = scan->gap == 0 ? scan->offset : scan->gap;
            scan->offset += FRAME_ALIGNMENT;
            continue;
        }
        if (scan->gap != 0)
            return end_gap(scan, found,
                           frame->is_sync_mark ? segment->last : frame->record.version - 1);
        if (scan->reads_values && !bring_in(scan, frame->bytes))
            return SCAN_WAIT;
        found->offset = scan->offset;
        scan->offset += frame->bytes;
        return SCAN_FRAME;
    }
    return SCAN_AGAIN;
}

static void identify(const struct segment *segment, struct found *found)
{
    found->extent = NULL;
    found->hash = 0;
    if (found->frame.record.kind == RECORD_WATERMARK)
        return;
    found->hash = hash_key(segment->volume->config.hash_secret, found->frame.record.item.key);
    found->extent = segment_extent(segment, found->hash);
}

/* The prefetches are made in one tight loop, so that their cache misses overlap. */
static void prefetch_buckets(const struct batch *batch)
{
    const slot_t *buckets[2 * SCAN_BATCH_MAX];
    size_t count = 0;

    for (const struct found *found = batch->found; found < batch->found + batch->count; found++) {
        const struct table *table =
            found->extent == NULL ? NULL : cuckoo_table(&found->extent->store->index, found->hash);
        if (table != NULL)
            table_buckets(table, found->hash, &buckets[2 * count++]);
    }
    for (size_t i = 0; i < 2 * count; i++)
        prefetch(buckets[i]);
}

enum scan_step scan_batch(struct segment_scan *scan, struct batch *batch, size_t count_max,
                          struct effort *effort)
{
    batch->count = 0;
    while (batch->count < count_max && !effort_is_spent(effort)) {
        struct found *found = &batch->found[batch->count];
        uint32_t start = scan->offset;

        enum scan_step step = scan_next(scan, found);
        effort->records++;
        effort->bytes += scan->offset - start;
        if (step == SCAN_GAP) {
            damage_report_gap(scan->segment, found->offset, found->frame.record.version);
        } else if (step == SCAN_FRAME && !found->frame.is_sync_mark) {
            identify(scan->segment, found);
            batch->count++;
        } else if (step == SCAN_WAIT || step == SCAN_END) {
            if (batch->count == 0)
                return step;
            break;
        }
    }
    if (count_max > 1)
        prefetch_buckets(batch);
    return batch->count > 0 ? SCAN_FRAME : SCAN_AGAIN;
}
