#include "store/io/trash.h"

#include <errno.h>

#include "base/memory.h"
#include "base/reserve.h"
#include "store/log/state.h"
#include "store/space/disk_limit.h"

enum { RETRY_MS = 500 };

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

static void add(struct volume *volume, struct trash contents)
{
    struct trash *trash = memory_zeroed(1, sizeof *trash);

    *trash = contents;
    trash->job = (struct disk_job){.work = remove_work, .done = remove_done};
    trash->volume = volume;
    list_append(volume->trash, &trash->entry);
    volume->usage.trash_files++;
    volume_wake(volume);
}

void trash_segment(struct segment *segment)
{
    if (segment->file < 0) {
        give_back_room(segment->volume, FILE_SEGMENT, segment->size);
        return;
    }
    add(segment->volume, (struct trash){
                             .kind = FILE_SEGMENT,
                             .id = segment->header.id,
                             .bytes = segment->size,
                             .unlisted_by = segment->unlisted_by,
                             .file = segment->file,
                             .view = segment->view,
                             .view_bytes = segment->capacity,
                         });
    segment->file = -1;
    segment->view = NULL;
}

void trash_checkpoint(struct volume *volume, uint64_t id, uint64_t bytes)
{
    add(volume, (struct trash){
                    .kind = FILE_CHECKPOINT,
                    .id = id,
                    .bytes = bytes,
                    .unlisted_by = mark_manifest_dirty(volume),
                    .file = -1,
                });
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
