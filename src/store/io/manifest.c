#include "store/io/manifest.h"

#include "store/log/watermark.h"
#include "store/space/disk_limit.h"
#include "store/space/excess.h"

enum {
    RETRY_MS = 500,
    CATCH_UP_MS = 2000,
    /* A large manifest catches up less often, so that it writes no more than about this. */
    CATCH_UP_BYTES_PER_MS = 16,
};

static void encode_watermarks(struct buffer *out, const struct store *store, uint64_t last)
{
    LIST_EACH(at, &store->watermarks.list) {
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
    uint64_t last = max_u64(store->shape.last, store->progress.synced);

    encode_span(out, store->span);
    encode_u64(out, store->shape.id);
    encode_u64(out, store->flush.closed_id);
    encode_u64(out, last);
    encode_u64(out, store->progress.purged);
    encode_u64(out, store->finalized);
    encode_u64(out, store->shape.merged);
    encode_u64(out, store->damage.newest);
    encode_u64(out, store->damage.lost);
    encode_u64(out, store->checkpoint.saved.id);
    encode_u64(out, store->checkpoint.saved.bytes);
    encode_u64(out, store->checkpoint.saved.summary_offset);
    encode_u64(out, store->checkpoint.saved.version);
    encode_watermarks(out, store, last);
}

/* Only a store's first unclosed segment is listed. A start finds the others by their headers. */
static bool is_listed(const struct segment *segment)
{
    if (segment->extent_count == 0)
        return false;
    return segment->state == SEGMENT_CLOSED ||
           (segment->flush.synced > 0 &&
            segment->appender->flush.unclosed.next == &segment->unclosed_entry);
}

static void encode_segment(struct buffer *out, const struct segment *segment)
{
    bool is_closed = segment->state == SEGMENT_CLOSED;

    encode_u64(out, segment->header.id);
    encode_u64(out, segment->header.salt);
    encode_u64(out, segment->header.first);
    encode_u64(out, is_closed ? segment->last : segment->flush.synced_version);
    encode_u64(out, segment->origin_id);
    encode_u32(out, is_closed ? segment->size : segment->flush.synced);
    encode_u8(out, (is_closed ? 0 : LISTED_OPEN) | (segment->damaged ? LISTED_DAMAGED : 0) |
                       (segment->disowned ? LISTED_DISOWNED : 0));
    encode_u32(out, (uint32_t)segment->extent_count);
    EACH_EXTENT(extent, segment) {
        encode_span(out, extent->span);
        encode_u64(out, extent->from);
        encode_u64(out, extent->to);
    }
}

static void encode(struct buffer *out, const struct volume *volume)
{
    uint32_t listed = 0;

    EACH_SEGMENT(segment, volume)
        listed += is_listed(segment);
    encode_u64(out, volume->config.hash_secret);
    encode_u64(out, excess_saved_size(volume));
    encode_u64(out, volume->next_id);
    encode_u32(out, volume->expired_until);
    encode_u8(out, volume->segment_table.offset_bits);
    encode_u32(out, (uint32_t)volume->store_count);
    encode_u32(out, listed);
    EACH_STORE(store, volume)
        encode_store(out, store);
    EACH_SEGMENT(segment, volume) {
        if (is_listed(segment))
            encode_segment(out, segment);
    }
}

static void note_saved(struct statefile *file, const struct error *error)
{
    struct manifest *manifest = CONTAINER_OF(file, struct manifest, file);
    struct volume *volume = manifest->volume;

    volume_wake(volume);
    if (error == NULL) {
        volume->dirty.saves_done = volume->dirty.saves_started;
    } else if (file->lacked_room) {
        volume_stall(volume, error->text);
    } else {
        if (!manifest->is_failing || volume->is_stalled)
            log_error(volume->env->log, "%s; writes are refused: repair the disk, then restart",
                      error->text);
        volume_fail(volume);
    }
    if (error != NULL)
        mark_manifest_dirty(volume);
    manifest->is_failing = error != NULL;
}

void manifest_init(struct volume *volume)
{
    volume->manifest->volume = volume;
    volume->manifest->file = (struct statefile){
        .disk = volume->disk, .name = MANIFEST_NAME, .format = FORMAT_VERSION, .saved = note_saved};
}

bool manifest_is_blocked(const struct volume *volume)
{
    EACH_SEGMENT(segment, volume) {
        if (segment->state != SEGMENT_CLOSED && segment->appender == NULL)
            return true;
    }
    return false;
}

bool manifest_begin_save(struct volume *volume)
{
    struct manifest *manifest = volume->manifest;

    if (volume->dirty.manifest != MANIFEST_DIRTY || manifest->file.saving ||
        manifest_is_blocked(volume) ||
        (manifest->is_failing && volume->now_ms < manifest->started_ms + RETRY_MS))
        return false;
    volume->dirty.manifest = MANIFEST_CLEAN;
    volume->dirty.saves_started++;
    manifest->started_ms = volume->now_ms;
    return true;
}

void manifest_save_later(struct volume *volume)
{
    struct buffer contents = {0};

    assert(!manifest_is_blocked(volume));
    encode(&contents, volume);
    volume->usage.manifest_bytes = buffer_length(&contents);
    disk_limit_before_write(volume);
    statefile_save_later(&volume->manifest->file, buffer_slice(&contents));
    buffer_free(&contents);
}

void manifest_tick(struct volume *volume)
{
    uint64_t pause_ms = max_u64(CATCH_UP_MS, volume->usage.manifest_bytes / CATCH_UP_BYTES_PER_MS);

    if (volume->dirty.manifest == MANIFEST_LAGGING &&
        volume->now_ms >= volume->manifest->started_ms + pause_ms)
        mark_manifest_dirty(volume);
}

bool manifest_save(struct volume *volume, struct error *error)
{
    struct buffer contents = {0};

    encode(&contents, volume);
    volume->usage.manifest_bytes = buffer_length(&contents);
    bool saved = statefile_save(&volume->manifest->file, buffer_slice(&contents), error);
    buffer_free(&contents);
    return saved;
}
