/* Writes the manifest. open.c reads it. */
#include "store/io/manifest.h"

#include "store/log/state.h"
#include "store/log/watermark.h"

enum {
    RETRY_MS = 500,
    CATCH_UP_MS = 2000,
    /* A manifest of many segments is saved less often, to no more than about this. */
    CATCH_UP_BYTES_PER_MS = 16,
};

static void encode_watermarks(struct buffer *out, const struct store *store, uint64_t last)
{
    LIST_EACH(at, &store->watermarks) {
        const struct record *record = &CONTAINER_OF(at, struct watermark, entry)->record;
        if (record->version > last)
            break;
        encode_u64(out, record->version);
        encode_u64(out, record->floor);
        encode_slice(out, record->item.value);
    }
    encode_u64(out, 0);
}

static void encode_store(struct buffer *out, const struct store *store)
{
    uint64_t last = max_u64(store->shaped_last, store->progress.synced);

    encode_span(out, store->span);
    encode_u64(out, store->id);
    encode_u64(out, store->closed_id);
    encode_u64(out, last);
    encode_u64(out, store->progress.purged);
    encode_u64(out, store->finalized);
    encode_u64(out, store->merged);
    encode_u64(out, store->damaged);
    encode_u64(out, store->lost);
    encode_u64(out, store->checkpoint.id);
    encode_u64(out, store->checkpoint.bytes);
    encode_u64(out, store->checkpoint.summary_offset);
    encode_u64(out, store->checkpoint.version);
    encode_watermarks(out, store, last);
}

/* The rest of a tail is found by the segments' own headers. */
static bool is_listed(const struct segment *segment)
{
    if (segment->extent_count == 0)
        return false;
    return segment->closed ||
           (segment->synced > 0 && segment->writer->tail.next == &segment->tail_entry);
}

static void encode_segment(struct buffer *out, const struct segment *segment)
{
    encode_u64(out, segment->header.id);
    encode_u64(out, segment->header.salt);
    encode_u64(out, segment->header.first);
    encode_u64(out, segment->closed ? segment->last : segment->synced_version);
    encode_u64(out, segment->origin_id);
    encode_u32(out, segment->closed ? segment->size : segment->synced);
    encode_u8(out, (segment->closed ? 0 : LISTED_OPEN) | (segment->damaged ? LISTED_DAMAGED : 0) |
                       (segment->disowned ? LISTED_DISOWNED : 0));
    encode_u32(out, (uint32_t)segment->extent_count);
    for (size_t i = 0; i < segment->extent_count; i++) {
        encode_span(out, segment->extents[i].span);
        encode_u64(out, segment->extents[i].from);
        encode_u64(out, segment->extents[i].to);
    }
}

static void encode(struct buffer *out, struct volume *volume)
{
    uint32_t listed = 0;

    for (size_t i = 0; i < volume->segment_count; i++)
        listed += is_listed(volume->segments[i]);
    encode_u64(out, volume->config.hash_secret);
    encode_u64(out, excess_saved_size(volume));
    encode_u64(out, volume->next_id);
    encode_u32(out, volume->expired_until);
    encode_u8(out, volume->segment_table.offset_bits);
    encode_u32(out, (uint32_t)volume->store_count);
    encode_u32(out, listed);
    for (size_t i = 0; i < volume->store_count; i++)
        encode_store(out, volume->stores[i]);
    for (size_t i = 0; i < volume->segment_count; i++) {
        if (is_listed(volume->segments[i]))
            encode_segment(out, volume->segments[i]);
    }
    volume->manifest.bytes = buffer_length(out);
}

static void note_saved(struct statefile *file, const struct error *error)
{
    struct volume *volume = CONTAINER_OF(file, struct volume, manifest.file);
    struct manifest *manifest = &volume->manifest;

    volume->due = true;
    if (error == NULL) {
        manifest->saved = manifest->started;
    } else if (file->lacked_room) {
        volume_stall(volume, error->text);
    } else {
        if (!manifest->is_failing || volume->stall.is_on)
            log_error(volume->env->log, "%s; writes are refused: repair the disk, then restart",
                      error->text);
        volume_fail(volume);
    }
    manifest->is_stale |= error != NULL;
    manifest->is_failing = error != NULL;
}

void manifest_init(struct volume *volume)
{
    volume->manifest.file = (struct statefile){
        .disk = volume->disk, .name = MANIFEST_NAME, .format = FORMAT_VERSION, .saved = note_saved};
}

uint64_t mark_manifest_dirty(struct volume *volume)
{
    volume->manifest.is_stale = volume->due = true;
    return volume->manifest.started + 1;
}

bool manifest_is_blocked(const struct volume *volume)
{
    for (size_t i = 0; volume->disk != NULL && i < volume->segment_count; i++) {
        const struct segment *segment = volume->segments[i];
        if (!segment->closed && segment->writer == NULL)
            return true;
    }
    return false;
}

bool manifest_step(struct volume *volume)
{
    struct manifest *manifest = &volume->manifest;

    if (!manifest->is_stale || manifest->file.saving || manifest_is_blocked(volume) ||
        (manifest->is_failing && volume->now_ms < manifest->started_ms + RETRY_MS))
        return false;
    manifest->is_stale = manifest->is_behind = false;
    manifest->started++;
    manifest->started_ms = volume->now_ms;
    if (volume->disk == NULL) {
        manifest->saved = manifest->started;
        return true;
    }

    struct buffer contents = {0};
    encode(&contents, volume);
    disk_limit_before_write(volume);
    statefile_save_later(&manifest->file, buffer_slice(&contents));
    buffer_free(&contents);
    return true;
}

void manifest_tick(struct volume *volume)
{
    const struct manifest *manifest = &volume->manifest;
    uint64_t pause_ms = max_u64(CATCH_UP_MS, manifest->bytes / CATCH_UP_BYTES_PER_MS);

    if (manifest->is_behind && volume->now_ms >= manifest->started_ms + pause_ms)
        mark_manifest_dirty(volume);
}

bool manifest_save(struct volume *volume, struct error *error)
{
    struct buffer contents = {0};

    encode(&contents, volume);
    bool saved = statefile_save(&volume->manifest.file, buffer_slice(&contents), error);
    buffer_free(&contents);
    return saved;
}
