#include "store/index/checkpoint.h"

#include "store/io/lifetime.h"
#include "store/io/writer.h"
#include "store/space/disk_limit.h"
#include "store/space/room.h"

enum {
    /* A checkpoint is due when the debt is this many times its size. Replay costs more by the
       record than by the byte, so small records lower the ratio, most of all with free room. */
    LOG_RATIO = 16,
    LOG_RATIO_MIN = 8,
    LOG_RATIO_MIN_WITH_ROOM = 3,
    DEBT_BYTES_MIN = 256 * MIB,
    DEBT_ITEMS_MIN = 1024 * 1024,
    INDEX_BYTES_PER_KEY = 9,
    REPLAY_BYTES_PER_RECORD = 256, /* replaying one takes as long as loading this much index */
    PAUSE_AFTER_FAILURE_MS = 60 * 1000,
};

static bool is_due(const struct store *store)
{
    const struct volume *volume = store->volume;
    struct store_count debt = store->checkpoint.debt;
    uint64_t bytes = store->count.items * INDEX_BYTES_PER_KEY;
    uint64_t sharing = min_u64(volume->store_count, 8);
    uint64_t debt_min = min_u64(DEBT_BYTES_MIN, volume->space->total_bytes / 2) / sharing;

    if (!store_is_readable(store) || store->failed || store->count.items == 0)
        return false;
    if (volume->is_stopping)
        return max_u64(debt.bytes, debt.items * REPLAY_BYTES_PER_RECORD) >
               cuckoo_bytes(&store->index);
    if (debt.bytes >= max_u64(LOG_RATIO * bytes, debt_min))
        return true;
    if (debt.items < max_u64(store->count.items / 4, DEBT_ITEMS_MIN / sharing))
        return false;
    bool has_room = space_free(volume) > volume->space->total_bytes / 8;
    return debt.bytes >= (has_room ? LOG_RATIO_MIN_WITH_ROOM : LOG_RATIO_MIN) * bytes;
}

static void discard(struct store *store)
{
    if (store->checkpoint.saved.id != 0)
        trash_checkpoint(store->volume, store->checkpoint.saved.id, store->checkpoint.saved.bytes);
    store->checkpoint.saved = (struct checkpoint){0};
}

static bool fits(const struct volume *volume, uint64_t bytes)
{
    uint64_t total = volume->usage.checkpoint_bytes + bytes;
    uint64_t allowance = space_checkpoint_allowance(volume);

    if (bytes + volume->space->segment_bytes > disk_limit_room(volume))
        return false;
    return total <= allowance ||
           total - allowance + 2 * room_headroom(volume) <= room_measure(volume).bytes;
}

static void begin(struct store *store)
{
    struct volume *volume = store->volume;
    struct checkpoint_writer *writer = volume->checkpointer;
    size_t extents = 0;

    EACH_SEGMENT(segment, volume)
        extents += extent_of_store(segment, store) != NULL;
    uint64_t bytes = space_checkpoint_bytes(cuckoo_bytes(&store->index), 1, extents);
    if (!fits(volume, bytes)) {
        discard(store); /* make room: a full volume can hold only one checkpoint of a store */
        return;
    }
    writer->store = store;
    writer->result = (struct checkpoint){.id = volume->next_id++, .bytes = bytes};
    writer->debt = store->checkpoint.debt;
    writer->state = CHECKPOINT_WRITING_TABLES;
    volume->dirty.checkpoint_awaits_final = true;
    volume->usage.checkpoint_bytes += bytes;
    volume->usage.unwritten_checkpoint_bytes = bytes;
    blockfile_open(&writer->file, volume, writer->result.id);
    segment_table_hold(&volume->segment_table, true);
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);) {
        at.extent->replay_from = at.segment->size;
        at.extent->unsaved_bytes = 0;
        if (at.extent->sweep == SWEEP_ALL)
            at.extent->sweep = SWEEP_NONE;
        /* If compaction copied a put that is superseded by now, replay would meet the copy but not
         * its superseder, and bring it back. So compaction must wait until it can drop those. */
        extent_untrack(at.extent);
    }
    volume_wake(volume);
}

/* Books more room if the block needs it, and gives back what is left after the last. */
static void write_block(struct checkpoint_writer *writer, bool is_last)
{
    struct volume *volume = writer->store->volume;
    uint64_t end = writer->file.offset + buffer_length(&writer->file.block);

    if (end > writer->result.bytes || is_last) {
        volume->usage.checkpoint_bytes += end - writer->result.bytes;
        writer->result.bytes = end;
    }
    volume->usage.unwritten_checkpoint_bytes = writer->result.bytes - writer->file.offset;
    volume->stats.checkpoint_bytes += buffer_length(&writer->file.block);
    disk_limit_before_write(volume);
    blockfile_write(&writer->file, is_last);
}

static void write_table(struct checkpoint_writer *writer)
{
    struct store *store = writer->store;
    const struct table *table = cuckoo_table(&store->index, store->checkpoint.has_saved_tables
                                                                ? store->checkpoint.saved_hash + 1
                                                                : store->span.first);
    struct buffer *out = blockfile_begin(&writer->file);

    encode_u8(out, table->shape.depth);
    encode_u8(out, table->shape.precision);
    encode_u8(out, table->shape.page_count);
    char *to = buffer_reserve(out, table->buckets * BUCKET_BYTES);
    for (uint32_t bucket = 0; bucket < table->buckets; bucket++) {
        const slot_t *slots = table_bucket(table, bucket);
        for (size_t i = 0; i < BUCKET_SLOTS; i++, to += sizeof *slots)
            store_u64(to, slot_load(&slots[i]));
    }
    buffer_commit(out, table->buckets * BUCKET_BYTES);
    store->checkpoint.has_saved_tables = true;
    store->checkpoint.saved_hash = table_last(table);
    write_block(writer, false);
}

static void encode_extent(struct buffer *out, const struct segment *segment,
                          const struct extent *extent)
{
    const struct accounts *accounts = &extent->accounts;
    int64_t live_bytes = accounts->live.bytes - extent->unsaved_bytes;

    encode_u64(out, segment->header.id);
    encode_u32(out, segment->number);
    encode_span(out, extent->span);
    encode_u32(out, extent->replay_from);
    encode_u32(out, segment->size);
    encode_u32(out, live_bytes < 0 ? 0 : (uint32_t)live_bytes);
    encode_u8(out, accounts->estimated);
    encode_u32(out, accounts->delete_bytes);
    encode_u64(out, accounts->last_delete);
    encode_u64(out, accounts->first_superseder);
    encode_u64(out, accounts->last_superseder);
    for (size_t i = 0; i < EXPIRY_CLASSES; i++) {
        encode_u32(out, accounts->live.expiry[i].earliest);
        encode_u32(out, accounts->live.expiry[i].latest);
        encode_u32(out, accounts->live.expiry[i].bytes);
    }
}

static void write_summary(struct checkpoint_writer *writer)
{
    struct store *store = writer->store;
    struct volume *volume = store->volume;
    struct buffer *out = blockfile_begin(&writer->file);

    encode_u16(out, FORMAT_VERSION);
    encode_u8(out, volume->segment_table.offset_bits);
    encode_u8(out, volume->segment_table.number_bits);
    encode_u32(out, (uint32_t)volume->indexes.pool.page_bytes);
    encode_u64(out, store->indexed_max);
    for (struct extent_walk at = {.store = store}; extent_walk_next(&at);)
        encode_extent(out, at.segment, at.extent);

    writer->result.summary_offset = writer->file.offset;
    writer->result.version = store->progress.last;
    writer->state = CHECKPOINT_AWAITING_SYNC;
    store->checkpoint.has_saved_tables = false;
    segment_table_hold(&volume->segment_table, false);
    writer_owe_sync(store, true);
    write_block(writer, true);
}

void checkpoint_schedule(struct volume *volume)
{
    struct checkpoint_writer *writer = volume->checkpointer;

    assert(volume->compaction_output == NULL);
    if (writer->state == CHECKPOINT_AWAITING_SUMMARY)
        write_summary(writer);
    if (volume->is_stalled || volume->now_ms < writer->not_before_ms)
        return;
    for (size_t i = 0; i < volume->store_count && writer->state == CHECKPOINT_IDLE; i++) {
        /* The stores take turns at being asked first. */
        struct store *store = volume->stores[(i + volume->stats.checkpoints) % volume->store_count];
        if (is_due(store))
            begin(store);
    }
}

static void close_file(struct volume *volume)
{
    blockfile_close(&volume->checkpointer->file);
    volume->checkpointer->state = CHECKPOINT_IDLE;
    volume->checkpointer->store = NULL;
    volume->usage.unwritten_checkpoint_bytes = 0;
    volume->dirty.checkpoint_awaits_final = false;
    mark_gc_dirty(volume);
}

static void publish(struct checkpoint_writer *writer)
{
    struct store *store = writer->store;

    discard(store);
    store->checkpoint.saved = writer->result;
    store->checkpoint.debt.items -= writer->debt.items;
    store->checkpoint.debt.bytes -= writer->debt.bytes;
    store->volume->stats.checkpoints++;
    mark_manifest_dirty(store->volume);
    close_file(store->volume);
}

static void clean_up(struct volume *volume)
{
    struct checkpoint_writer *writer = volume->checkpointer;

    if (writer->file.result < 0) {
        log_warning(volume->env->log, "cannot write %s/%s: %s; the next start may be slower",
                    volume->path, file_name_of(FILE_CHECKPOINT, writer->file.id).text,
                    strerror(-writer->file.result));
        writer->not_before_ms = volume->now_ms + PAUSE_AFTER_FAILURE_MS;
    }
    trash_checkpoint(volume, writer->result.id, writer->result.bytes);
    close_file(volume);
}

bool checkpoint_step(struct volume *volume)
{
    struct checkpoint_writer *writer = volume->checkpointer;

    if (writer->state <= CHECKPOINT_IDLE || writer->file.is_busy)
        return false;
    if (writer->store != NULL && (writer->file.result < 0 || writer->store->failed))
        checkpoint_interrupt(writer->store);

    const struct store *store = writer->store;
    assert((store == NULL) == (writer->state == CHECKPOINT_ABANDONED));
    if (store == NULL) {
        clean_up(volume);
    } else if (writer->state == CHECKPOINT_AWAITING_SYNC &&
               store->progress.synced >= writer->result.version) {
        publish(writer);
    } else if (writer->state != CHECKPOINT_WRITING_TABLES) {
        return false;
    } else if (store->checkpoint.has_saved_tables &&
               store->checkpoint.saved_hash == span_last(store->span)) {
        writer->state = CHECKPOINT_AWAITING_SUMMARY;
        mark_gc_dirty(volume);
    } else {
        write_table(writer);
    }
    return true;
}

void checkpoint_interrupt(struct store *store)
{
    struct volume *volume = store->volume;

    if (volume->checkpointer->store != store)
        return;
    volume->checkpointer->state = CHECKPOINT_ABANDONED;
    volume->checkpointer->store = NULL;
    volume->dirty.checkpoint_awaits_final = false;
    store->checkpoint.has_saved_tables = false;
    segment_table_hold(&volume->segment_table, false);
    volume_wake(volume);
}

void checkpoint_forget(struct store *store)
{
    checkpoint_interrupt(store);
    discard(store);
}
