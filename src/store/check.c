#include "store/check.h"

#include <stdio.h>

#include "store/index/checkpoint.h"
#include "store/log/damage.h"
#include "store/offline.h"
#include "store/recovery/load.h"
#include "store/recovery/log_end.h"

/* Offline, these only shape the index, and limit nothing. */
#define MEMORY_BYTES (64 * MIB)
#define VALUE_BYTES MIB

struct checker {
    struct reclaim reclaim;
    struct check_observer listener; /* given to the volume, to count what `observer` is told */
    bool is_salvaging;
    struct check_observer *observer;
    struct check_result result;
    struct volume *volume;
    uint64_t done_bytes;
};

static void pass_on(struct check_observer *observer, const char *file, uint64_t offset,
                    const char *what)
{
    struct checker *checker = CONTAINER_OF(observer, struct checker, listener);

    checker->result.damages++;
    if (!checker->is_salvaging)
        checker->observer->damage(checker->observer, file, offset, what);
}

static bool open_volume(struct checker *checker, struct env *env, struct error *error)
{
    struct volume_config config = {
        .env = env,
        .reclaim = &checker->reclaim,
        .memory_bytes = MEMORY_BYTES,
        .value_max_bytes = VALUE_BYTES,
        .must_exist = true,
        .takes_stored_secret = true,
    };

    reclaim_init(&checker->reclaim);
    checker->volume = volume_open_for(&config, &checker->listener, error);
    return checker->volume != NULL;
}

static void advance(struct checker *checker, uint64_t bytes)
{
    checker->done_bytes += bytes;
    checker->observer->progress(checker->observer, checker->done_bytes, checker->result.bytes);
}

static void verify_segment(struct checker *checker, struct segment *segment)
{
    struct disk *disk = checker->volume->disk;
    struct segment_scan scan = scan_at(segment, 0, true);
    uint32_t reported = 0;

    for (enum scan_step step = SCAN_AGAIN; step != SCAN_END;) {
        struct found found;
        step = scan_next(&scan, &found);
        if (step == SCAN_GAP)
            damage_announce(checker->volume, segment->header.id, found.offset, DAMAGED_RECORD);
        else if (step == SCAN_FRAME && !frame_value_is_intact(&found.frame))
            damage_announce(checker->volume, segment->header.id, found.offset, DAMAGED_VALUE);
        checker->result.records += step == SCAN_FRAME && !found.frame.is_sync_mark;

        uint32_t done = (uint32_t)min_u64(scan.offset, segment->size);
        if (step == SCAN_WAIT || step == SCAN_END || done - reported >= SLICE_BYTES) {
            disk->drain(disk);
            advance(checker, done - reported);
            reported = done;
        }
    }
}

static void verify_checkpoint(struct checker *checker, const struct checkpoint *checkpoint)
{
    struct volume *volume = checker->volume;
    struct blockfile file = {0};

    blockfile_open(&file, volume, checkpoint->id);
    while (file.result == 0 && file.offset < checkpoint->bytes) {
        uint64_t offset = file.offset;
        blockfile_read(&file);
        volume->disk->drain(volume->disk);
        advance(checker, file.offset - offset);
    }
    if (file.result < 0)
        pass_on(&checker->listener, file_name_of(FILE_CHECKPOINT, file.id).text, file.offset,
                blockfile_problem(&file));
    blockfile_close(&file);
}

/* The manifest remembers damage even when the damaged file is long gone. */
static void report_known_damage(struct checker *checker, const struct store *store)
{
    char what[128];

    if (!store_is_damaged(store))
        return;
    (void)snprintf(what, sizeof what, "range " SPAN_FORMAT " is marked as having lost records",
                   SPAN_ARGUMENTS(store->span));
    pass_on(&checker->listener, MANIFEST_NAME, 0, what);
}

bool check_verify(struct env *env, struct check_observer *observer, struct check_result *result,
                  struct error *error)
{
    struct checker checker = {.listener = {.damage = pass_on}, .observer = observer};

    if (!open_volume(&checker, env, error))
        return false;
    struct volume *volume = checker.volume;
    EACH_STORE(store, volume) {
        struct log_end_search search;
        for (log_end_begin(&search, store); log_end_step(&search) != SCAN_END;)
            volume->disk->drain(volume->disk);
    }

    checker.result.stores = volume->store_count;
    checker.result.segments = volume->segment_count;
    checker.result.bytes =
        volume->usage.log_bytes - volume->usage.leaving_bytes + volume->usage.checkpoint_bytes;
    EACH_SEGMENT(segment, volume)
        verify_segment(&checker, segment);
    EACH_STORE(store, volume)
        verify_checkpoint(&checker, &store->checkpoint.saved);

    bool has_found_none = checker.result.damages == 0;
    for (size_t i = 0; has_found_none && i < volume->store_count; i++)
        report_known_damage(&checker, volume->stores[i]);
    *result = checker.result;
    volume->disk->drain(volume->disk);
    volume_free(volume);
    return true;
}

static uint64_t bytes_to_rewrite(const struct volume *volume)
{
    uint64_t bytes = 0;

    EACH_SEGMENT(segment, volume)
        bytes += segment->header.id < volume->salvage_before ? segment->size : 0;
    return bytes;
}

/* Rewriting all of the log also removes every put that the index knows to be superseded. If the
 * record that superseded it was lost, a later replay would otherwise bring it back. */
static void rewrite_log(struct checker *checker)
{
    struct volume *volume = checker->volume;
    uint64_t total_bytes = volume->usage.log_bytes;

    volume->salvage_before = volume->next_id;
    EACH_STORE(store, volume) {
        load_start(store, true);
        store_set_stable(store, UINT64_MAX);
    }
    for (uint64_t layout = 0; volume_work_blocking(volume); layout = volume->layout) {
        if (layout != volume->layout)
            checker->observer->progress(checker->observer, total_bytes - bytes_to_rewrite(volume),
                                        total_bytes);
    }
}

static bool has_failed(const struct volume *volume)
{
    EACH_STORE(store, volume) {
        if (!store_is_readable(store) || store_status(store) == STORE_FAILED)
            return true;
    }
    return false;
}

bool check_salvage(struct env *env, struct check_observer *observer, uint64_t *items,
                   struct error *error)
{
    struct checker checker = {
        .listener = {.damage = pass_on}, .is_salvaging = true, .observer = observer};

    if (!open_volume(&checker, env, error))
        return false;
    struct volume *volume = checker.volume;
    rewrite_log(&checker);

    bool is_salvaged = !has_failed(volume) && bytes_to_rewrite(volume) == 0;
    *items = 0;
    for (size_t i = 0; is_salvaged && i < volume->store_count; i++) {
        struct store *store = volume->stores[i];
        /* Another node's copy may have the records that were lost here, so it must not be kept and
         * caught up. A copy that ends before `purged` is fetched again from nothing. */
        store->progress.purged = store->progress.last + 1;
        store->damage.newest = store->damage.lost = 0;
        checkpoint_forget(store);
        *items += store->count.items;
    }
    mark_manifest_dirty(volume);
    volume_shut_down(volume);
    is_salvaged &= !has_failed(volume);
    volume_free(volume);
    return is_salvaged || error_set(error, "cannot rewrite the log in %s", env->disk->path);
}
