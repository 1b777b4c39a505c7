#include "store/recovery/stall.h"

#include "store/log/state.h"

enum { RETRY_MS = 500 };

void volume_stall(struct volume *volume, const char *cause)
{
    if (volume->stall.is_on)
        return;
    volume->stall = (struct stall){.is_on = true, .retry_ms = volume->now_ms + RETRY_MS};
    log_error(volume->env->log,
              "%s; writes are refused, and will resume by themselves: make room on the disk",
              cause);
    mark_gc_dirty(volume);
}

/* One that has been retired, or whose store has failed for good, will never be written. */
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
    for (size_t i = 0; i < volume->store_count; i++)
        store_write(volume->stores[i]);
}

/* They only make a start quicker, and their room may be enough to go on with. */
static void give_up_checkpoints(struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        struct store *store = volume->stores[i];
        if (store->loader == NULL && store->checkpoint.id != 0) {
            checkpoint_forget(store);
            store->debt = store->count;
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
    return volume->manifest.file.lacked_room || volume->disk_limit.is_exhausted;
}

bool stall_step(struct volume *volume)
{
    struct stall *stall = &volume->stall;

    if (!stall->is_on)
        return false;
    if (volume->now_ms >= stall->retry_ms) {
        stall->retry_ms = volume->now_ms + RETRY_MS;
        retry_segments(volume);
        if (awaits_room(volume))
            give_up_checkpoints(volume);
    }
    if (awaits_room(volume))
        return false;
    stall->is_on = false;
    log_notice(volume->env->log, "%s has room again; writes have resumed", volume->disk->path);
    mark_gc_dirty(volume);
    return true;
}
