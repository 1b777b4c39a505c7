#include "store/log/segment.h"

#include <errno.h>

#include "base/memory.h"
#include "base/reserve.h"
#include "store/io/manifest.h"
#include "store/io/residency.h"
#include "store/io/rewrite.h"
#include "store/io/verify.h"
#include "store/io/writer.h"
#include "store/log/state.h"

enum {
    PENDING_MIN_BYTES = 1 * KIB,
    PENDING_KEPT_BYTES = 64 * KIB,
    WRITEBACK_BYTES = 8 * MIB,
    RETAINED_UNIT_BYTES = 16, /* less than any frame */
};

static struct segment *segment_new(struct volume *volume, const struct segment_header *header,
                                   uint32_t capacity)
{
    struct segment *segment = memory_aligned(sizeof *segment);

    segment->volume = volume;
    segment->header = *header;
    segment->last = header->first;
    segment->origin_id = header->id;
    segment->capacity = capacity;
    segment->file = -1;
    segment->pins = 1;
    list_init(&segment->tail_entry);
    list_append(&volume->allocated, &segment->entry);
    if (volume->disk != NULL)
        residency_init(segment);
    segment->number = segment_table_take(&volume->segment_table, segment);
    return segment;
}

struct segment *segment_create(struct volume *volume, struct segment_header header,
                               uint32_t capacity)
{
    header.id = volume->next_id++;
    header.salt = random_next(&volume->env->random) ^ header.id << 16;

    struct segment *segment = segment_new(volume, &header, capacity);
    segment->surveyed = true;
    if (volume->disk == NULL)
        segment->view = backing_take(volume, capacity);
    segment_header_encode(segment_reserve(segment, SEGMENT_HEADER_BYTES), &header);
    segment_commit(segment, SEGMENT_HEADER_BYTES);
    return segment;
}

struct segment *segment_adopt(struct volume *volume, const struct segment_header *header, int file,
                              uint32_t size, int *result)
{
    const char *view = NULL;

    *result = volume->disk->map(volume->disk, file, size, &view);
    if (*result < 0)
        return NULL;

    struct segment *segment = segment_new(volume, header, size);
    segment->view = view;
    segment->file = file;
    segment->has_extra_block = volume->disk->has_extra_block(volume->disk, file);
    segment->size = segment->writeback_from = size;
    segment->sealed = true;
    atomic_store(&segment->written, size);
    volume->space.log_bytes += size;
    return segment;
}

void segment_enlist(struct segment *segment)
{
    struct volume *volume = segment->volume;
    size_t at = volume->segment_count++;

    volume->segments =
        memory_resize(volume->segments, volume->segment_count, sizeof(struct segment *));
    for (; at > 0 && volume->segments[at - 1]->header.first > segment->header.first; at--)
        volume->segments[at] = volume->segments[at - 1];
    volume->segments[at] = segment;
    volume->layout++;
}

static void delist(struct segment *segment)
{
    struct volume *volume = segment->volume;
    size_t kept = 0;

    for (size_t i = 0; i < volume->segment_count; i++) {
        if (volume->segments[i] != segment)
            volume->segments[kept++] = volume->segments[i];
    }
    volume->segment_count = kept;
    volume->layout++;
}

static void release_slot(void *object)
{
    struct segment *segment = object;

    segment_table_release(&segment->volume->segment_table, segment->number);
    segment_unpin(segment);
}

void segment_retire(struct segment *segment)
{
    struct volume *volume = segment->volume;

    while (segment->extent_count > 0)
        extents_remove(segment, segment->extents[0].store);
    if (segment->writer != NULL && segment->writer->active == segment)
        segment->writer->active = NULL;
    segment->writer = NULL;
    segment->wants_sync = false;
    list_remove(&segment->tail_entry);
    sweep_forget(volume, segment);
    delist(segment);
    segment->unlisted_by = mark_manifest_dirty(volume);
    volume->space.leaving_bytes += segment->size;
    reclaim_retire(volume->reclaim, segment, release_slot);
}

void segment_free(struct segment *segment)
{
    struct disk *disk = segment->volume->disk;

    if (disk == NULL)
        backing_give(segment->volume, (char *)segment->view, segment->capacity);
    else if (segment->view != NULL)
        disk->unmap(disk, segment->view, segment->capacity);
    if (disk != NULL && segment->file >= 0)
        disk->close(disk, segment->file);
    for (size_t i = 0; i < segment->extent_count; i++)
        buffer_free(&segment->extents[i].superseded);
    list_remove(&segment->entry);
    free(segment->extents);
    free((void *)segment->resident);
    free(segment->pending);
    free(segment->spared);
    free(segment);
}

void segment_pin(struct segment *segment)
{
    segment->pins++;
}

void segment_unpin(struct segment *segment)
{
    if (--segment->pins > 0)
        return;
    trash_segment(segment);
    segment_free(segment);
}

/* What a caller was given earlier may be what it is appending now, so the old buffer lingers. */
static void grow_pending(struct segment *segment, size_t used, size_t needed)
{
    char *old = segment->pending;

    segment->pending_capacity = max_size(needed + needed / 2, PENDING_MIN_BYTES);
    segment->pending = memory_resize(NULL, segment->pending_capacity, 1);
    if (old != NULL) {
        memcpy(segment->pending, old, used);
        reclaim_retire(segment->volume->reclaim, old, free);
    }
}

char *segment_reserve(struct segment *segment, uint32_t bytes)
{
    assert(!segment->sealed && bytes <= segment->capacity - segment->size);
    if (segment->volume->disk == NULL)
        return (char *)segment->view + segment->size;

    size_t used = segment->size - segment_written(segment);
    if (used + bytes > segment->pending_capacity)
        grow_pending(segment, used, used + bytes);
    return segment->pending + used;
}

void segment_commit(struct segment *segment, uint32_t bytes)
{
    segment->size += bytes;
    segment->volume->space.log_bytes += bytes;
    if (segment->volume->disk == NULL)
        atomic_store_explicit(&segment->written, segment->size, memory_order_release);
}

static void report_failure(struct segment *segment, const char *action, int result)
{
    struct volume *volume = segment->volume;
    bool fails_all = segment->header.kind == SEGMENT_COMPACTED;
    struct error cause;

    if (segment->extent_count == 0)
        return;
    error_set(&cause, "cannot %s %s/%s: %s", action, volume->disk->path,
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
    for (size_t i = 0; i < segment->extent_count; i++) {
        /* Until a change of shape is durable, the manifest cannot be saved for any store. */
        fails_all |= store_is_reshaping(segment->extents[i].store);
        store_fail(segment->extents[i].store);
    }
    if (fails_all)
        volume_fail(volume);
}

static void start_job(struct segment *segment, void (*work)(struct disk_job *job),
                      void (*done)(struct disk_job *job), uint32_t from)
{
    struct disk *disk = segment->volume->disk;

    segment->job = (struct segment_job){
        .job = {.work = work, .done = done},
        .running = true,
        .from = from,
        .to = segment_written(segment),
        .version = segment->written_version,
        .truncates = segment->has_torn_end,
        .copy_id = segment->is_distrusted ? segment->volume->next_id++ : 0,
    };
    segment->writeback_from = segment->job.to;
    segment_pin(segment);
    disk->submit(disk, &segment->job.job);
}

static void finish_job(struct disk_job *job)
{
    struct segment *segment = CONTAINER_OF(job, struct segment, job.job);

    segment->job.running = false;
    if (segment->wants_sync)
        segment_sync(segment);
    segment_unpin(segment);
}

static void writeback_work(struct disk_job *job)
{
    struct segment *segment = CONTAINER_OF(job, struct segment, job.job);
    struct disk *disk = segment->volume->disk;

    disk->start_writeback(disk, segment->file, segment->job.from,
                          segment->job.to - segment->job.from);
}

static int create_file(struct segment *segment)
{
    struct disk *disk = segment->volume->disk;
    int file =
        reserve_create(disk, RESERVE_FOR_DATA, file_name_of(FILE_SEGMENT, segment->header.id).text);

    if (file < 0)
        return file;
    segment->file = file;
    return 0;
}

static int write_pending(struct segment *segment, uint32_t offset, struct slice pending)
{
    struct disk *disk = segment->volume->disk;
    int result = segment->file < 0 ? create_file(segment) : 0;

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
    if (segment->stall != STALL_NONE)
        return false;
    int result = write_pending(segment, from, pending);
    if (result < 0) {
        segment->stall = disk_lacks_room(result) ? STALL_WRITE : STALL_NONE;
        report_failure(segment, "write", result);
        return false;
    }
    residency_set(segment, from, pending.length);
    atomic_store_explicit(&segment->written, segment->size, memory_order_release);
    segment->written_version = segment->last;
    disk_limit_after_write(segment->volume);

    /* Left alone, dirty pages pile up until the kernel makes write() wait. */
    uint32_t whole_pages = segment->writeback_from / DISK_PAGE_BYTES * DISK_PAGE_BYTES;
    if (segment->size - whole_pages >= WRITEBACK_BYTES && !segment->job.running && !segment->sealed)
        start_job(segment, writeback_work, finish_job, whole_pages);
    return true;
}

void segment_seal(struct segment *segment)
{
    segment->sealed = true;
    if (segment->volume->disk != NULL)
        return;
    segment->closed = true;
    backing_trim((char *)segment->view, segment->size, segment->capacity);
}

void segment_cut(struct segment *segment, uint32_t size)
{
    segment->volume->space.log_bytes -= segment->size - size;
    segment->has_torn_end = true;
    segment->size = size;
    atomic_store(&segment->written, size);
}

void segment_distrust(struct segment *segment, uint32_t offset)
{
    if (!segment->is_distrusted)
        segment->distrusted_from = offset;
    segment->is_distrusted = true;
}

/* Takes the result of a doubted segment's sync, which may be an error left by the last process.
 * Returns 0 if the device has the doubted bytes in the end. */
static int verify_or_rewrite(struct segment *segment, int result)
{
    struct segment_job *job = &segment->job;

    if (result == 0)
        result = verify_all((struct verification){.segment = segment,
                                                  .source = VERIFY_DEVICE,
                                                  .file_id = segment->header.id,
                                                  .offset = segment->distrusted_from,
                                                  .end = job->to});
    if (result == 0 || disk_lacks_room(result))
        return result;
    job->has_rewritten = true;
    return rewrite_segment(segment,
                           (struct rewrite){job->copy_id, segment->distrusted_from, job->to});
}

static void sync_work(struct disk_job *job)
{
    struct segment *segment = CONTAINER_OF(job, struct segment, job.job);
    struct disk *disk = segment->volume->disk;
    int result = segment->job.truncates ? disk->truncate(disk, segment->file, segment->job.to) : 0;

    if (result == 0)
        result = disk->sync(disk, segment->file);
    if (segment->job.copy_id != 0)
        result = verify_or_rewrite(segment, result);
    if (result == 0 && (segment->job.from == 0 || segment->job.copy_id != 0))
        result = disk->sync_directory(disk);
    segment->job.has_extra_block = disk->has_extra_block(disk, segment->file);
    segment->job.result = result;
}

static void note_synced(struct segment *segment)
{
    if (segment->writer != NULL)
        write_note_synced(segment->writer);
    else
        segment->closed = segment->sealed && segment->synced == segment->size;
    if (segment->closed)
        mark_gc_dirty(segment->volume);
}

static void note_sync_failure(struct segment *segment, int result)
{
    /* The kernel has given up on the pages, so a second sync would succeed and prove nothing. */
    if (disk_lacks_room(result)) {
        segment->stall = STALL_SYNC;
        segment_distrust(segment, segment->synced);
    } else {
        segment->sync_failed = true;
    }
    report_failure(segment, "sync", result);
}

static void note_sync_success(struct segment *segment)
{
    struct volume *volume = segment->volume;

    if (segment->job.has_rewritten)
        log_notice(volume->env->log,
                   "%s/%s had not reached the device, and has been written again; nothing is "
                   "lost, but check the disk",
                   volume->disk->path, file_name_of(FILE_SEGMENT, segment->header.id).text);
    if (segment->synced == 0)
        mark_manifest_dirty(volume);
    if (segment->stall == STALL_SYNC)
        segment->stall = segment_written(segment) < segment->size ? STALL_WRITE : STALL_NONE;
    segment->has_extra_block = segment->job.has_extra_block;
    segment->synced = segment->job.to;
    segment->synced_version = segment->job.version;
    segment->has_torn_end = segment->is_distrusted = false;
    volume->due |= volume->stall.is_on;
    note_synced(segment);
}

static void sync_done(struct disk_job *job)
{
    struct segment *segment = CONTAINER_OF(job, struct segment, job.job);

    segment->volume->stats.syncs++;
    if (segment->job.result < 0)
        note_sync_failure(segment, segment->job.result);
    else
        note_sync_success(segment);
    finish_job(job);
}

void segment_sync(struct segment *segment)
{
    if (segment->volume->disk == NULL || segment->sync_failed || segment->closed ||
        segment->stall == STALL_SYNC)
        return;
    if (segment->sealed)
        segment_trim(segment);
    segment->wants_sync = segment->job.running;
    if (segment->job.running)
        return;
    if (segment->synced < segment_written(segment) || segment->has_torn_end)
        start_job(segment, sync_work, sync_done, segment->synced);
    else
        note_synced(segment);
}

bool segment_awaits_room(const struct segment *segment)
{
    /* A sealed one may be waiting behind another, with nobody else to write it. */
    return segment->stall != STALL_NONE ||
           (segment->sealed && segment_written(segment) < segment->size);
}

bool segment_retry(struct segment *segment)
{
    if (segment->stall == STALL_SYNC && !segment->job.running)
        start_job(segment, sync_work, sync_done, segment->synced);
    if (segment_written(segment) == segment->size)
        return true;
    if (segment->stall == STALL_WRITE)
        segment->stall = STALL_NONE;
    if (!segment_write(segment))
        return false;
    if (segment->sealed)
        segment_sync(segment);
    return true;
}

void segment_trim(struct segment *segment)
{
    if (segment->pending == NULL || segment_written(segment) < segment->size)
        return;
    if (segment->sealed || segment->pending_capacity > PENDING_KEPT_BYTES) {
        free(segment->pending);
        segment->pending = NULL;
        segment->pending_capacity = 0;
    }
}

void segment_retain(struct segment *segment, uint32_t offset)
{
    uint32_t unit = offset / RETAINED_UNIT_BYTES;

    if (segment->spared == NULL)
        segment->spared = memory_zeroed(segment->size / RETAINED_UNIT_BYTES / 8 + 1, 1);
    segment->spared[unit / 8] |= (uint8_t)(1U << unit % 8);
}

bool segment_is_retained(const struct segment *segment, uint32_t offset)
{
    uint32_t unit = offset / RETAINED_UNIT_BYTES;
    return segment->spared != NULL && (segment->spared[unit / 8] >> unit % 8 & 1) != 0;
}
