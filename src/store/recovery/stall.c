#include "store/recovery/stall.h"

#include "store/gc/scheduler.h"
#include "store/index/checkpoint.h"
#include "store/io/flush.h"
#include "store/io/manifest.h"
#include "store/io/writer.h"
#include "store/space/disk_limit.h"

enum { RETRY_MS = 500 };

/* A segment that has been retired, or whose store has failed for good, will never be written. */
static bool is_wanted(const struct segment *segment)
{
    return segment->extent_count > 0 && !segment->extents[0].store->failed;
}

/* In order of creation, which is the order of each store's log. */
static void retry_segments(struct volume *volume)
{
    LIST_EACH(at, &volume->allocated) {
        struct segment *segment = CONTAINER_OF(at, struct segment, entry);
        if (is_wanted(segment) && !segment_retry(segment))
            return;
    }
    EACH_STORE(store, volume) {
        if (writer_write(store))
            gc_note_write(volume);
    }
}

/* Checkpoints only make a start quicker, and their room may be enough to end the stall. */
static void give_up_checkpoints(struct volume *volume)
{
    EACH_STORE(store, volume) {
        if (!store_is_rebuilding(store) && store->checkpoint.saved.id != 0) {
            checkpoint_forget(store);
            store->checkpoint.debt = store->count;
        }
    }
}

static bool awaits_room(const struct volume *volume)
{
    LIST_EACH(at, &volume->allocated) {
        const struct segment *segment = CONTAINER_OF(at, struct segment, entry);
        if (is_wanted(segment) && segment_awaits_room(segment))
            return true;
    }
    return volume->manifest->file.lacked_room || volume->disk_limit->is_exhausted;
}

bool stall_step(struct volume *volume)
{
    if (!volume->is_stalled)
        return false;
    if (volume->now_ms >= volume->stall_tried_ms + RETRY_MS) {
        volume->stall_tried_ms = volume->now_ms;
        retry_segments(volume);
        if (awaits_room(volume))
            give_up_checkpoints(volume);
    }
    if (awaits_room(volume))
        return false;
    volume->is_stalled = false;
    log_notice(volume->env->log, "%s has room again; writes have resumed", volume->path);
    mark_gc_dirty(volume);
    return true;
}
