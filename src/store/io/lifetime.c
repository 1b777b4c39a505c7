#include "store/io/lifetime.h"

#include "base/blocks.h"
#include "base/memory.h"
#include "base/reserve.h"
#include "store/space/disk_limit.h"

enum { RETRY_MS = 500 };

/* A file that is to be removed. */
struct trash {
    struct disk_job job;
    struct list entry;
    struct volume *volume;
    enum file_kind kind;
    uint64_t id;
    uint64_t bytes;
    uint64_t unlisted_by;
    uint64_t retry_ms; /* after a removal that found the disk full */
    bool is_removing;
    int result;

    /* The kernel frees a file's pages in the call that closes it last, so the job does that. */
    int file;
    const char *view;
    size_t view_bytes;
};

static void close_file(struct trash *trash)
{
    struct disk *disk = trash->volume->disk;

    if (trash->view != NULL)
        disk->unmap(disk, trash->view, trash->view_bytes);
    if (trash->file >= 0)
        disk->close(disk, trash->file);
    trash->view = NULL;
    trash->file = -1;
}

static void give_back_room(struct volume *volume, enum file_kind kind, uint64_t bytes)
{
    if (kind == FILE_SEGMENT) {
        assert(volume->usage.log_bytes >= volume->usage.leaving_bytes &&
               volume->usage.leaving_bytes >= bytes);
        volume->usage.log_bytes -= bytes;
        volume->usage.leaving_bytes -= bytes;
    } else {
        volume->usage.checkpoint_bytes -= bytes;
    }
    mark_gc_dirty(volume);
}

static void remove_work(struct disk_job *job)
{
    struct trash *trash = CONTAINER_OF(job, struct trash, job);
    struct disk *disk = trash->volume->disk;

    close_file(trash);
    trash->result = disk->remove(disk, file_name_of(trash->kind, trash->id).text);
    /* A file system that copies on write needs room even for this. */
    if (disk_lacks_room(trash->result))
        (void)reserve_draw(disk, RESERVE_FOR_STATE, DISK_PAGE_BYTES);
}

static void remove_done(struct disk_job *job)
{
    struct trash *trash = CONTAINER_OF(job, struct trash, job);
    struct volume *volume = trash->volume;

    volume->usage.removing_files--;
    if (disk_lacks_room(trash->result)) {
        trash->is_removing = false;
        trash->retry_ms = volume->now_ms + RETRY_MS;
        return;
    }
    if (trash->result == 0 || trash->result == -ENOENT) {
        give_back_room(volume, trash->kind, trash->bytes);
    } else {
        volume->usage.leaving_bytes -= trash->kind == FILE_SEGMENT ? trash->bytes : 0;
        log_warning(volume->env->log, "cannot remove %s/%s: %s; it takes room until the next start",
                    volume->path, file_name_of(trash->kind, trash->id).text,
                    strerror(-trash->result));
    }
    disk_limit_mark_dirty(volume, true);
    list_remove(&trash->entry);
    volume->usage.trash_files--;
    free(trash);
}

static struct trash *add(struct volume *volume, enum file_kind kind, uint64_t id, uint64_t bytes)
{
    struct trash *trash = memory_zeroed(1, sizeof *trash);

    *trash = (struct trash){.volume = volume, .kind = kind, .id = id, .bytes = bytes, .file = -1};
    trash->job = (struct disk_job){.work = remove_work, .done = remove_done};
    list_append(volume->trash, &trash->entry);
    volume->usage.trash_files++;
    volume_wake(volume);
    return trash;
}

/* Takes over the file and view of a retired segment that nothing uses any more. */
static void trash_segment(struct segment *segment)
{
    if (segment->file < 0) {
        give_back_room(segment->volume, FILE_SEGMENT, segment->size);
        return;
    }
    struct trash *trash = add(segment->volume, FILE_SEGMENT, segment->header.id, segment->size);
    trash->unlisted_by = segment->unlisted_by;
    trash->file = segment->file;
    trash->view = segment->view;
    trash->view_bytes = segment->capacity;
    segment->file = -1;
    segment->view = NULL;
}

void trash_checkpoint(struct volume *volume, uint64_t id, uint64_t bytes)
{
    add(volume, FILE_CHECKPOINT, id, bytes)->unlisted_by = mark_manifest_dirty(volume);
}

/* A start can do without a checkpoint that the manifest names, and a stalled volume may need its
 * room to save the manifest. */
static bool may_remove(const struct trash *trash)
{
    const struct volume *volume = trash->volume;

    return trash->unlisted_by <= volume->dirty.saves_done ||
           (trash->kind == FILE_CHECKPOINT && volume->is_stalled);
}

void trash_empty(struct volume *volume)
{
    LIST_EACH(at, volume->trash) {
        struct trash *trash = CONTAINER_OF(at, struct trash, entry);
        if (!trash->is_removing && may_remove(trash) && volume->now_ms >= trash->retry_ms) {
            trash->is_removing = true;
            volume->usage.removing_files++;
            volume->disk->submit(volume->disk, &trash->job);
        }
    }
}

void trash_abandon(struct volume *volume)
{
    LIST_EACH(at, volume->trash) {
        struct trash *trash = CONTAINER_OF(at, struct trash, entry);
        close_file(trash);
        free(trash);
    }
    list_init(volume->trash);
}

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
    segment->pins = 1; /* released when it has been retired and no reader can see it */
    list_init(&segment->unclosed_entry);
    list_append(&volume->allocated, &segment->entry);
    volume->backend->create(segment);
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
    segment->flush.has_extra_block = volume->disk->has_extra_block(volume->disk, file);
    segment->size = segment->flush.writeback_from = size;
    segment->state = SEGMENT_SEALED;
    atomic_store(&segment->written, size);
    volume->usage.log_bytes += size;
    return segment;
}

static void release_number(void *object)
{
    struct segment *segment = object;

    segment_table_release(&segment->volume->segment_table, segment->number);
    segment_unpin(segment);
}

void segment_retire(struct segment *segment)
{
    struct volume *volume = segment->volume;

    assert(segment->unlisted_by == 0 && segment->gc.activity == GC_UNTOUCHED);
    while (segment->extent_count > 0)
        extents_remove(segment, segment->extents[0].store);
    if (segment->appender != NULL && segment->appender->writer.active == segment)
        segment->appender->writer.active = NULL;
    segment_detach(segment);
    segment->flush.wants_sync = false;
    segment_delist(segment);
    segment->unlisted_by = mark_manifest_dirty(volume);
    volume->usage.leaving_bytes += segment->size;
    reclaim_retire(volume->reclaim, segment, release_number);
}

void segment_pin(struct segment *segment)
{
    assert(segment->pins > 0);
    segment->pins++;
}

void segment_unpin(struct segment *segment)
{
    if (--segment->pins > 0)
        return;
    assert(segment->unlisted_by != 0);
    trash_segment(segment);
    segment_free(segment);
}

void segment_free(struct segment *segment)
{
    segment->volume->backend->release(segment);
    EACH_EXTENT(extent, segment)
        buffer_free(&extent->superseded);
    list_remove(&segment->entry);
    free(segment->extents);
    block_free(segment->pending);
    free(segment->gc.retained);
    free(segment);
}
