#include "store/io/flush.h"

#include "base/reserve.h"
#include "store/io/lifetime.h"

#include "store/io/residency.h"
#include "store/io/verify.h"
#include "store/space/disk_limit.h"

enum { WRITEBACK_BYTES = 8 * MIB };

/* Stalls the volume if the disk is full, and otherwise fails the stores that need the segment. */
static void handle_failure(struct segment *segment, const char *action, int result)
{
    struct volume *volume = segment->volume;
    bool fails_all = segment->header.kind == SEGMENT_COMPACTED;
    struct error cause;

    if (segment->extent_count == 0)
        return;
    error_set(&cause, "cannot %s %s/%s: %s", action, volume->path,
              file_name_of(FILE_SEGMENT, segment->header.id).text,
              result == -EBADMSG ? "the device has lost part of it" : strerror(-result));
    if (disk_lacks_room(result)) {
        volume_stall(volume, cause.text);
        return;
    }
    log_error(volume->env->log, "%s; writes that depend on it are refused: %s, then restart",
              cause.text,
              result == -EMFILE ? "raise the hard limit on open files (ulimit -Hn)"
                                : "repair the disk or make room on it");
    EACH_EXTENT(extent, segment) {
        /* Until a change of shape is durable, the manifest cannot be saved for any store. */
        fails_all |= !store_shape_is_saved(extent->store);
        store_fail(extent->store);
    }
    if (fails_all)
        volume_fail(volume);
}

static void start_job(struct segment *segment, void (*work)(struct disk_job *job),
                      void (*done)(struct disk_job *job), uint32_t from)
{
    struct disk *disk = segment->volume->disk;

    assert(!segment->flush.job.running && segment->file >= 0);
    segment->flush.job = (struct segment_job){
        .job = {.work = work, .done = done},
        .running = true,
        .from = from,
        .to = segment_written(segment),
        .version = segment->flush.written_version,
        .truncates = segment->flush.has_torn_end,
        .copy_id = segment->flush.is_distrusted ? segment->volume->next_id++ : 0,
    };
    segment->flush.writeback_from = segment->flush.job.to;
    segment_pin(segment);
    disk->submit(disk, &segment->flush.job.job);
}

static void finish_job(struct disk_job *job)
{
    struct segment *segment = CONTAINER_OF(job, struct segment, flush.job.job);

    segment->flush.job.running = false;
    if (segment->flush.wants_sync)
        segment_sync(segment);
    segment_unpin(segment);
}

static void writeback_work(struct disk_job *job)
{
    struct segment *segment = CONTAINER_OF(job, struct segment, flush.job.job);
    struct disk *disk = segment->volume->disk;

    disk->start_writeback(disk, segment->file, segment->flush.job.from,
                          segment->flush.job.to - segment->flush.job.from);
}

/* The first write also makes and maps the file. */
static int write_pending(struct segment *segment, uint32_t offset, struct slice pending)
{
    struct disk *disk = segment->volume->disk;

    if (segment->file < 0)
        segment->file = reserve_create(disk, RESERVE_FOR_DATA,
                                       file_name_of(FILE_SEGMENT, segment->header.id).text);
    int result = segment->file < 0 ? segment->file : 0;
    if (result == 0 && segment->view == NULL)
        result = disk->map(disk, segment->file, segment->capacity, &segment->view);
    if (result < 0)
        return result;
    disk_limit_before_write(segment->volume);
    return reserve_write(disk, RESERVE_FOR_DATA, segment->file, offset, pending);
}

bool segment_write(struct segment *segment)
{
    uint32_t from = segment_written(segment);
    struct slice pending = {segment->pending, segment->size - from};

    if (pending.length == 0)
        return true;
    if (segment->flush.fault != FLUSH_HEALTHY)
        return false;
    int result = write_pending(segment, from, pending);
    if (result < 0) {
        segment->flush.fault = disk_lacks_room(result) ? FLUSH_WRITE_STALLED : FLUSH_HEALTHY;
        handle_failure(segment, "write", result);
        return false;
    }
    residency_set(segment, from, pending.length);
    atomic_store_explicit(&segment->written, segment->size, memory_order_release);
    segment->flush.written_version = segment->last;
    disk_limit_after_write(segment->volume);

    /* Left alone, dirty pages pile up until the kernel makes write() wait. */
    uint32_t whole_pages = segment->flush.writeback_from / DISK_PAGE_BYTES * DISK_PAGE_BYTES;
    if (segment->size - whole_pages >= WRITEBACK_BYTES && !segment->flush.job.running &&
        segment->state == SEGMENT_ACTIVE)
        start_job(segment, writeback_work, finish_job, whole_pages);
    return true;
}

void segment_cut(struct segment *segment, uint32_t size)
{
    assert(segment->state == SEGMENT_SEALED && size <= segment->size);
    segment->volume->usage.log_bytes -= segment->size - size;
    segment->flush.has_torn_end = true;
    segment->size = size;
    atomic_store(&segment->written, size);
}

void segment_distrust(struct segment *segment, uint32_t offset)
{
    if (!segment->flush.is_distrusted)
        segment->flush.distrusted_from = offset;
    segment->flush.is_distrusted = true;
}

/* Takes the result of a distrusted segment's sync, which may be an error left by the last process.
 * Returns 0 if the device has the distrusted bytes in the end. */
static int verify_or_rewrite(struct segment *segment, int result)
{
    struct segment_job *job = &segment->flush.job;

    if (result == 0)
        result = verify_all(segment, segment->header.id, segment->flush.distrusted_from, job->to);
    if (result == 0 || disk_lacks_room(result))
        return result;
    job->has_rewritten = true;
    return rewrite_segment(segment,
                           (struct rewrite){job->copy_id, segment->flush.distrusted_from, job->to});
}

static void sync_work(struct disk_job *disk_job)
{
    struct segment *segment = CONTAINER_OF(disk_job, struct segment, flush.job.job);
    struct segment_job *job = &segment->flush.job;
    struct disk *disk = segment->volume->disk;
    int result = job->truncates ? disk->truncate(disk, segment->file, job->to) : 0;

    if (result == 0)
        result = disk->sync(disk, segment->file);
    if (job->copy_id != 0)
        result = verify_or_rewrite(segment, result);
    if (result == 0 && (job->from == 0 || job->copy_id != 0))
        result = disk->sync_directory(disk);
    job->has_extra_block = disk->has_extra_block(disk, segment->file);
    job->result = result;
}

/* Lets recovery tell damage before this point from a torn tail. The mark needs no sync of its own:
 * without it, recovery merely knows less. */
static void append_sync_mark(struct store *store, struct sync_mark mark)
{
    struct segment *active = store->writer.active;

    if (active == NULL || active->capacity - active->size < SYNC_MARK_BYTES) {
        mark_manifest_dirty(store->volume);
        return;
    }
    sync_mark_encode(segment_reserve(active, SYNC_MARK_BYTES), &mark,
                     segment_seed_at(active, active->size));
    segment_commit(active, SYNC_MARK_BYTES);
    if (store->progress.written == store->progress.last)
        segment_write(active);
}

/* Closes the store's segments that are wholly synced, in order, and advances its `synced`. */
static void advance_synced(struct store *store)
{
    struct sync_mark mark = {0};

    LIST_EACH(at, &store->flush.unclosed) {
        struct segment *segment = CONTAINER_OF(at, struct segment, unclosed_entry);
        if (segment->flush.synced == 0)
            break;
        mark = (struct sync_mark){segment->header.id, segment->flush.synced,
                                  segment->flush.synced_version};
        if (segment->state == SEGMENT_ACTIVE || segment->flush.synced < segment->size)
            break;
        segment->state = SEGMENT_CLOSED;
        segment_detach(segment);
        store->flush.closed_id = segment->header.id;
        mark_manifest_dirty(store->volume);
        mark_gc_dirty(store->volume);
    }
    if (mark.version <= store->progress.synced)
        return;
    assert(mark.version <= store->progress.last);
    store->progress.synced = mark.version;
    /* A write that stalled in a later segment has left `written` behind. */
    store->progress.written = max_u64(store->progress.written, mark.version);
    if (store->volume->dirty.manifest == MANIFEST_CLEAN)
        store->volume->dirty.manifest = MANIFEST_LAGGING;
    mark_final_advanced(store->volume);
    append_sync_mark(store, mark);
}

static void note_synced(struct segment *segment)
{
    if (segment->appender == NULL) {
        if (segment->state != SEGMENT_ACTIVE && segment->flush.synced == segment->size)
            segment->state = SEGMENT_CLOSED;
    } else if (!segment->appender->failed) {
        advance_synced(segment->appender);
    }
    if (segment->state == SEGMENT_CLOSED)
        mark_gc_dirty(segment->volume);
}

static void note_sync_failure(struct segment *segment, int result)
{
    /* The kernel has given up on the pages, so a second sync would succeed and prove nothing. */
    if (disk_lacks_room(result)) {
        segment->flush.fault = FLUSH_SYNC_STALLED;
        segment_distrust(segment, segment->flush.synced);
    } else {
        segment->flush.fault = FLUSH_SYNC_FAILED;
    }
    handle_failure(segment, "sync", result);
}

static void note_sync_success(struct segment *segment)
{
    struct volume *volume = segment->volume;

    if (segment->flush.job.has_rewritten)
        log_notice(volume->env->log,
                   "%s/%s had not reached the device, and has been written again; nothing is "
                   "lost, but check the disk",
                   volume->path, file_name_of(FILE_SEGMENT, segment->header.id).text);
    if (segment->flush.synced == 0)
        mark_manifest_dirty(volume);
    if (segment->flush.fault == FLUSH_SYNC_STALLED)
        segment->flush.fault =
            segment_written(segment) < segment->size ? FLUSH_WRITE_STALLED : FLUSH_HEALTHY;
    segment->flush.has_extra_block = segment->flush.job.has_extra_block;
    segment->flush.synced = segment->flush.job.to;
    segment->flush.synced_version = segment->flush.job.version;
    segment->flush.has_torn_end = segment->flush.is_distrusted = false;
    if (volume->is_stalled)
        volume_wake(volume);
    note_synced(segment);
}

static void sync_done(struct disk_job *job)
{
    struct segment *segment = CONTAINER_OF(job, struct segment, flush.job.job);

    segment->volume->stats.syncs++;
    if (segment->flush.job.result < 0)
        note_sync_failure(segment, segment->flush.job.result);
    else
        note_sync_success(segment);
    finish_job(job);
}

void segment_sync(struct segment *segment)
{
    if (segment->flush.fault == FLUSH_SYNC_FAILED || segment->state == SEGMENT_CLOSED ||
        segment->flush.fault == FLUSH_SYNC_STALLED)
        return;
    if (segment->state != SEGMENT_ACTIVE)
        segment_trim(segment);
    segment->flush.wants_sync = segment->flush.job.running;
    if (segment->flush.job.running)
        return;
    if (segment->flush.synced < segment_written(segment) || segment->flush.has_torn_end)
        start_job(segment, sync_work, sync_done, segment->flush.synced);
    else
        note_synced(segment);
}

bool segment_awaits_room(const struct segment *segment)
{
    /* A sealed one may be queued behind a stalled one, and no further append will write it. */
    return segment->flush.fault != FLUSH_HEALTHY ||
           (segment->state != SEGMENT_ACTIVE && segment_written(segment) < segment->size);
}

bool segment_retry(struct segment *segment)
{
    if (segment->flush.fault == FLUSH_SYNC_STALLED && !segment->flush.job.running)
        start_job(segment, sync_work, sync_done, segment->flush.synced);
    if (segment_written(segment) == segment->size)
        return true;
    if (segment->flush.fault == FLUSH_WRITE_STALLED)
        segment->flush.fault = FLUSH_HEALTHY;
    if (!segment_write(segment))
        return false;
    if (segment->state != SEGMENT_ACTIVE)
        segment_sync(segment);
    return true;
}
