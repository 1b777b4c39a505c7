#include "store/volume.h"

#include "base/memory.h"
#include "base/reserve.h"
#include "store/gc/compaction.h"
#include "store/gc/scheduler.h"
#include "store/gc/sweep.h"
#include "store/index/checkpoint.h"
#include "store/io/backends.h"
#include "store/io/lifetime.h"
#include "store/io/manifest.h"
#include "store/io/residency.h"
#include "store/io/writer.h"
#include "store/offline.h"
#include "store/recovery/directory.h"
#include "store/recovery/lifecycle.h"
#include "store/recovery/load.h"
#include "store/recovery/restore.h"
#include "store/recovery/scrub.h"
#include "store/recovery/stall.h"
#include "store/space/disk_limit.h"
#include "store/space/excess.h"
#include "store/space/room.h"

/* The owner calls every 100 ms. This is a little less, so that each of those calls makes a tick. */
enum { TICK_MS = 90 };

#define PART_MEMBER(tag, name) struct tag name;
#define PART_ADDRESS(tag, name) .name = &parts->name,

/* One allocation holds a volume and the state of all its modules. */
struct volume_parts {
    struct volume volume;
    VOLUME_PARTS(PART_MEMBER)
};

static void read_clock(struct volume *volume)
{
    volume->now_ms = clock_steady_ms(volume->env->clock);
    volume->now = clock_unix_seconds(volume->env->clock);
}

static struct volume *allocate(const struct volume_config *config, struct check_observer *observer)
{
    struct volume_parts *parts = memory_aligned(sizeof *parts);

    parts->disk_limit.allowed_bytes = UINT64_MAX;
    parts->scheduler.may_evict = config->evicts;
    parts->volume = (struct volume){.config = *config,
                                    .env = config->env,
                                    .disk = config->env->disk,
                                    .reclaim = config->reclaim,
                                    .observer = observer,
                                    .next_id = 1,
                                    .indexes.reclaim = config->reclaim,
                                    VOLUME_PARTS(PART_ADDRESS)};
    return &parts->volume;
}

struct volume *volume_open_for(const struct volume_config *config, struct check_observer *observer,
                               struct error *error)
{
    struct volume *volume = allocate(config, observer);

    list_init(&volume->allocated);
    list_init(volume->trash);
    fetches_init(volume->fetches);
    manifest_init(volume);
    mark_gc_dirty(volume);
    read_clock(volume);
    if (volume->disk == NULL) {
        volume->backend = &memory_backend;
        volume->path = "memory";
        space_set_wanted(volume, config->memory_bytes);
        space_init(volume, 0, 0);
    } else if (!directory_open(volume, error)) {
        volume_free(volume);
        return NULL;
    }
    return volume;
}

struct volume *volume_open(const struct volume_config *config, struct error *error)
{
    struct volume *volume = volume_open_for(config, NULL, error);

    for (size_t i = 0; volume != NULL && i < volume->store_count; i++)
        load_start(volume->stores[i], true);
    return volume;
}

void volume_free(struct volume *volume)
{
    while (volume->store_count > 0) {
        load_cancel(volume->stores[volume->store_count - 1]);
        store_free(volume->stores[volume->store_count - 1]);
    }
    reclaim_collect(volume->reclaim);
    fetches_free(volume->fetches);
    trash_abandon(volume);
    LIST_EACH(at, &volume->allocated)
        segment_free(CONTAINER_OF(at, struct segment, entry));
    blockfile_close(&volume->checkpointer->file);
    restore_close(volume->restore);
    statefile_abandon(&volume->manifest->file);
    statefile_abandon(&volume->scrub->file);
    spare_memory_free(volume->spare_memory);
    pool_free(&volume->indexes.pool);
    segment_table_free(&volume->segment_table);
    free(volume->segments);
    free(volume->stores);
    free(volume);
}

/* The totals that are kept for speed must agree with what they add up. */
static void assert_accounts(const struct volume *volume)
{
    struct store_count total = {0};
    uint64_t live_bytes = 0;
    uint64_t log_bytes = volume->usage.leaving_bytes;

    EACH_STORE(store, volume) {
        assert(store->progress.synced <= store->progress.written);
        assert(store->progress.written <= store->progress.last);
        total.items += store->count.items;
        total.bytes += store->count.bytes;
    }
    for (size_t i = 0; i <= volume->segment_count; i++) {
        const struct segment *segment =
            i < volume->segment_count ? volume->segments[i] : volume->compaction_output;
        log_bytes += segment == NULL ? 0 : segment->size;
        for (size_t j = 0; segment != NULL && j < segment->extent_count; j++)
            live_bytes += segment->extents[j].accounts.live.bytes;
    }
    assert(total.items == volume->indexes.keys && total.bytes == live_bytes);
    assert(log_bytes <= volume->usage.log_bytes); /* a file that cannot be removed still counts */
}

static void tick(struct volume *volume)
{
    volume->next_tick_ms = volume->now_ms + TICK_MS;
    volume->stats.index_is_growing = volume->indexes.has_grown;
    volume->indexes.has_grown = false;
    pool_trim(&volume->indexes.pool);
    fetches_tick(volume->fetches);
    load_tick(volume);
    manifest_tick(volume);
    survey_tick(volume);
    scrub_tick(volume);
    disk_limit_mark_dirty(volume, false);
    room_tick(volume);
    gc_tick(volume);
    assert_accounts(volume);
}

/* Requests wait for such a store, and it waits only for the disk. */
static bool has_reshaping_store(const struct volume *volume)
{
    EACH_STORE(store, volume) {
        if (store->phase == PHASE_RESHAPING)
            return true;
    }
    return false;
}

/* The tasks take turns, so that a long one holds up no other. */
static bool take_turn(struct volume *volume)
{
    static bool (*const tasks[])(struct volume * volume) = {
        load_step, sweep_step, compaction_step, checkpoint_step, survey_step, scrub_step,
    };

    for (size_t i = 0; i < COUNT_OF(tasks); i++) {
        volume->turn = (volume->turn + 1) % COUNT_OF(tasks);
        if (tasks[volume->turn](volume))
            return true;
    }
    return false;
}

static bool work(struct volume *volume)
{
    volume->dirty.any = false;

    bool progressed = stall_step(volume);
    progressed |= gc_step(volume);
    progressed |= has_reshaping_store(volume) ? load_step(volume) : take_turn(volume);
    if (manifest_begin_save(volume)) {
        volume->backend->save_manifest(volume);
        progressed = true;
    }
    EACH_STORE(store, volume)
        progressed |= store_try_ready(store);
    trash_empty(volume);
    return volume->dirty.any |= progressed;
}

bool volume_work(struct volume *volume)
{
    fetches_release(volume->fetches);
    read_clock(volume);
    if (volume->now_ms >= volume->next_tick_ms)
        tick(volume);
    disk_limit_step(volume);
    return volume->dirty.any && work(volume);
}

bool volume_work_blocking(struct volume *volume)
{
    fetches_release(volume->fetches);
    work(volume);
    reclaim_collect(volume->reclaim);
    volume->disk->drain(volume->disk);
    return volume->dirty.any;
}

static bool is_all_synced(const struct volume *volume)
{
    EACH_STORE(store, volume) {
        if (!list_is_empty(&store->flush.unclosed) || !store_shape_is_saved(store))
            return false;
    }
    return true;
}

bool volume_shut_down(struct volume *volume)
{
    if (volume->backend->is_memory)
        return true;
    volume->is_stopping = true;
    EACH_STORE(store, volume) {
        store_write(store);
        writer_seal(store);
    }
    mark_gc_dirty(volume);
    while (volume_work_blocking(volume))
        continue;
    return is_all_synced(volume);
}

size_t volume_store_count(const struct volume *volume)
{
    return volume->store_count;
}

struct store *volume_store_at(const struct volume *volume, size_t position)
{
    assert(position < volume->store_count);
    return volume->stores[position];
}

uint64_t volume_last_version(const struct volume *volume)
{
    uint64_t last = 0;

    EACH_STORE(store, volume)
        last = max_u64(last, store->progress.last);
    return last;
}

void volume_set_memory_limit(struct volume *volume, uint64_t memory_bytes)
{
    volume->config.memory_bytes = memory_bytes;
    volume->backend->apply_memory_limit(volume);
    mark_gc_dirty(volume);
}

void volume_get_stats(const struct volume *volume, struct volume_stats *stats)
{
    *stats = volume->stats;
    stats->configured_bytes = volume->space->wanted_bytes;
    stats->capacity_bytes = min_u64(volume->space->capacity_bytes, volume->space->wanted_bytes);
    if (volume->disk_limit->has_reserve)
        stats->reserve_bytes = reserve_status(volume->disk).held_bytes;
    stats->is_stalled = volume->is_stalled;
    stats->log_bytes = volume->usage.log_bytes;
    stats->index_bytes = volume->indexes.pool.used_bytes;
}
