#include "store/index/checkpoint.h"

#include "store/io/writer.h"
#include "store/log/state.h"

enum {
    /* One is written for each so many times its size in log. Replay costs more by the record than
     * by the byte, so small records bring it forward, more so while compaction adds little. */
    LOG_RATIO = 16,
    LOG_RATIO_MIN = 8,
    LOG_RATIO_MIN_WITH_ROOM = 3,
    DEBT_BYTES_MIN = 256 * MIB,
    DEBT_ITEMS_MIN = 1024 * 1024,
    INDEX_BYTES_PER_KEY = 9,
    REPLAY_BYTES_PER_RECORD =
        256, /* replaying one takes about as long as loading this much index */
    PAUSE_AFTER_FAILURE_MS = 60 * 1000,
};

static bool is_due(const struct store *store)
{
    const struct volume *volume = store->volume;
    uint64_t bytes = store->count.items * INDEX_BYTES_PER_KEY;
    uint64_t sharing = min_u64(volume->store_count, 8);
    uint64_t debt_min = min_u64(DEBT_BYTES_MIN, volume->space.total_bytes / 2) / sharing;

    if (!store->ready || store->failed || store->count.items == 0 || volume->salvage_before != 0)
        return false;
    if (volume->is_stopping)
        return max_u64(store->debt.bytes, store->debt.items * REPLAY_BYTES_PER_RECORD) >
               cuckoo_bytes(&store->index);
    if (store->debt.bytes >= max_u64(LOG_RATIO * bytes, debt_min))
        return true;
    if (store->debt.items < max_u64(store->count.items / 4, DEBT_ITEMS_MIN / sharing))
        return false;
    bool has_room = space_free(volume) > volume->space.total_bytes / 8;
    return store->debt.bytes >= (has_room ? LOG_RATIO_MIN_WITH_ROOM : LOG_RATIO_MIN) * bytes;
}

static void discard(struct store *store)
{
    if (store->checkpoint.id != 0)
        trash_checkpoint(store->volume, store->checkpoint.id, store->checkpoint.bytes);
    store->checkpoint = (struct checkpoint){0};
}

static bool fits(const struct volume *volume, uint64_t bytes)
{
    uint64_t total = volume->space.checkpoint_bytes + bytes;
    uint64_t allowance = space_checkpoint_allowance(volume);

    if (bytes + volume->space.segment_bytes > disk_limit_room(volume))
        return false;
    return total <= allowance ||
           total - allowance + 2 * space_headroom(volume) <= volume_room(volume).bytes;
}

static void begin_extent(struct segment *segment, struct extent *extent, uint64_t unused)
{
    (void)unused;
    extent->replay_from = segment->size;
    extent->unsaved_bytes = 0;
    if (extent->sweep == SWEEP_ALL)
        extent->sweep = SWEEP_NONE;

    /* Replay would bring back a dead put that compaction had spared, unless it also meets its
     * superseder. So puts that are dead by now must not be spared. */
    extent_untrack(extent);
}

static void begin(struct store *store)
{
    struct volume *volume = store->volume;
    struct checkpoint_writer *writer = &volume->writer;
    size_t extents = 0;

    for (size_t i = 0; i < volume->segment_count; i++)
        extents += extent_of_store(volume->segments[i], store) != NULL;
    uint64_t bytes = space_checkpoint_bytes(cuckoo_bytes(&store->index), 1, extents);
    if (!fits(volume, bytes)) {
        discard(store); /* a full volume has room for one at a time */
        return;
    }
    writer->store = store;
    writer->result = (struct checkpoint){.id = volume->next_id++, .bytes = bytes};
    writer->debt = store->debt;
    writer->phase = WRITING_TABLES;
    volume->space.checkpoint_bytes += bytes;
    blockfile_open(&writer->file, volume, writer->result.id);
    segment_table_hold(&volume->segment_table, true);
    store_each_extent(store, begin_extent, 0);
    volume->due = true;
}

/* `result.bytes` is what has been booked, and in the end what has been used. */
static void write_block(struct checkpoint_writer *writer, bool is_last)
{
    struct volume *volume = writer->store->volume;
    uint64_t end = writer->file.offset + buffer_length(&writer->file.block);

    if (end > writer->result.bytes || is_last) {
        volume->space.checkpoint_bytes += end - writer->result.bytes;
        writer->result.bytes = end;
    }
    volume->stats.checkpoint_bytes += buffer_length(&writer->file.block);
    disk_limit_before_write(volume);
    blockfile_write(&writer->file, is_last);
}

static void write_table(struct checkpoint_writer *writer)
{
    struct store *store = writer->store;
    const struct table *table =
        cuckoo_table(&store->index, store->saving ? store->saved_hash + 1 : store->span.first);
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
    store->saving = true;
    store->saved_hash = table_last(table);
    write_block(writer, false);
}

static void encode_extent(struct segment *segment, struct extent *extent, uint64_t unused)
{
    struct buffer *out = &segment->volume->writer.file.block;
    const struct accounts *accounts = &extent->accounts;
    int64_t live_bytes = accounts->live.bytes - extent->unsaved_bytes;

    (void)unused;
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
    store_each_extent(store, encode_extent, 0);

    writer->result.summary_offset = writer->file.offset;
    writer->result.version = store->progress.last;
    writer->phase = AWAITING_SYNC;
    store->saving = false;
    segment_table_hold(&volume->segment_table, false);
    writer_sync_soon(store);
    write_block(writer, true);
}

void checkpoint_review(struct volume *volume)
{
    struct checkpoint_writer *writer = &volume->writer;

    if (writer->store != NULL && writer->phase == AWAITING_SUMMARY)
        write_summary(writer);
    if (volume->disk == NULL || volume->stall.is_on || volume->now_ms < writer->not_before_ms)
        return;
    for (size_t i = 0; i < volume->store_count && writer->file.id == 0; i++) {
        /* Each takes its turn at being first. */
        struct store *store = volume->stores[(i + volume->stats.checkpoints) % volume->store_count];
        if (is_due(store))
            begin(store);
    }
}

static void publish(struct checkpoint_writer *writer)
{
    struct store *store = writer->store;

    discard(store);
    store->checkpoint = writer->result;
    store->debt.items -= writer->debt.items;
    store->debt.bytes -= writer->debt.bytes;
    store->volume->stats.checkpoints++;
    mark_manifest_dirty(store->volume);
    mark_gc_dirty(store->volume);
    blockfile_close(&writer->file);
    writer->store = NULL;
}

static void clean_up(struct volume *volume)
{
    struct checkpoint_writer *writer = &volume->writer;

    if (writer->file.result < 0) {
        log_warning(volume->env->log, "cannot write %s/%s: %s; the next start may be slower",
                    volume->disk->path, file_name_of(FILE_CHECKPOINT, writer->file.id).text,
                    strerror(-writer->file.result));
        writer->not_before_ms = volume->now_ms + PAUSE_AFTER_FAILURE_MS;
    }
    trash_checkpoint(volume, writer->result.id, writer->result.bytes);
    blockfile_close(&writer->file);
    mark_gc_dirty(volume);
}

bool checkpoint_step(struct volume *volume)
{
    struct checkpoint_writer *writer = &volume->writer;

    if (writer->file.id == 0 || writer->file.is_busy)
        return false;
    if (writer->store != NULL && (writer->file.result < 0 || writer->store->failed))
        checkpoint_interrupt(writer->store);

    const struct store *store = writer->store;
    if (store == NULL) {
        clean_up(volume);
    } else if (writer->phase == AWAITING_SYNC && store->progress.synced >= writer->result.version) {
        publish(writer);
    } else if (writer->phase != WRITING_TABLES) {
        return false;
    } else if (store->saving && store->saved_hash == span_last(store->span)) {
        writer->phase = AWAITING_SUMMARY;
        mark_gc_dirty(volume);
    } else {
        write_table(writer);
    }
    return true;
}

void checkpoint_interrupt(struct store *store)
{
    struct volume *volume = store->volume;

    if (volume->reader.store == store)
        volume->reader.store = NULL;
    if (volume->writer.store != store)
        return;
    volume->writer.store = NULL;
    store->saving = false;
    segment_table_hold(&volume->segment_table, false);
    volume->due = true;
}

void checkpoint_forget(struct store *store)
{
    checkpoint_interrupt(store);
    discard(store);
}
