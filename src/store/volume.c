#include "store/volume.h"

#include "base/memory.h"
#include "base/reserve.h"
#include "store/io/writer.h"
#include "store/log/state.h"
#include "store/recovery/directory.h"
#include "store/recovery/load.h"

/* Below the owner's own period, so that each of its timer's calls makes a tick. */
enum { TICK_MS = 90 };

static void read_clock(struct volume *volume)
{
    volume->now_ms = clock_steady_ms(volume->env->clock);
    volume->now = clock_unix_seconds(volume->env->clock);
}

struct volume *volume_open_for(const struct volume_config *config, struct inspector *inspector,
                               struct error *error)
{
    struct volume *volume = memory_aligned(sizeof *volume);

    volume->config = *config;
    volume->env = config->env;
    volume->disk = config->env->disk;
    volume->reclaim = volume->indexes.reclaim = config->reclaim;
    volume->inspector = inspector;
    volume->may_evict = config->evicts;
    volume->next_id = 1;
    volume->disk_limit.allowed_bytes = UINT64_MAX;
    volume->vacant.volume = volume;
    list_init(&volume->allocated);
    fetches_init(&volume->fetches);
    list_init(&volume->trash);
    manifest_init(volume);
    read_clock(volume);
    if (volume->disk == NULL ? !space_init(volume, 0, 0, 0, error)
                             : !directory_open(volume, error)) {
        volume_free(volume);
        return NULL;
    }
    mark_gc_dirty(volume);
    return volume;
}

struct volume *volume_open(const struct volume_config *config, struct error *error)
{
    struct volume *volume = volume_open_for(config, NULL, error);

    if (volume == NULL)
        return NULL;
    disk_limit_measure(volume);
    scrub_open(volume);
    for (size_t i = 0; i < volume->store_count; i++)
        load_start(volume->stores[i], true);
    return volume;
}

void volume_free(struct volume *volume)
{
    while (volume->store_count > 0)
        store_free(volume->stores[volume->store_count - 1]);
    reclaim_collect(volume->reclaim);
    fetches_free(&volume->fetches);
    trash_abandon(volume);
    LIST_EACH(at, &volume->allocated)
        segment_free(CONTAINER_OF(at, struct segment, entry));
    blockfile_close(&volume->writer.file);
    restore_close(&volume->reader);
    statefile_abandon(&volume->manifest.file);
    scrub_close(volume);
    backing_free(&volume->backing);
    pool_free(&volume->indexes.pool);
    segment_table_free(&volume->segment_table);
    free(volume->segments);
    free(volume->stores);
    free(volume);
}

bool volume_is_loading(const struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        if (!volume->stores[i]->ready)
            return true;
    }
    return false;
}

void volume_fail(struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++)
        store_fail(volume->stores[i]);
}

static void tick(struct volume *volume)
{
    volume->next_tick_ms = volume->now_ms + TICK_MS;
    volume->stats.index_is_growing = volume->indexes.rebuilds != volume->rebuilds_seen;
    volume->rebuilds_seen = volume->indexes.rebuilds;
    pool_trim(&volume->indexes.pool);
    fetches_tick(&volume->fetches);
    load_tick(volume);
    manifest_tick(volume);
    survey_tick(volume);
    scrub_tick(volume);
    disk_limit_mark_dirty(volume, false);
    gc_tick(volume);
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
    volume->due = false;

    bool progressed = stall_step(volume);
    progressed |= gc_step(volume);
    progressed |= take_turn(volume);
    progressed |= manifest_step(volume);
    for (size_t i = 0; i < volume->store_count; i++)
        progressed |= store_try_ready(volume->stores[i]);
    trash_empty(volume);
    return volume->due |= progressed;
}

bool volume_work(struct volume *volume)
{
    fetches_release(&volume->fetches);
    read_clock(volume);
    if (volume->now_ms >= volume->next_tick_ms)
        tick(volume);
    disk_limit_step(volume);
    return volume->due && work(volume);
}

bool volume_work_blocking(struct volume *volume)
{
    fetches_release(&volume->fetches);
    work(volume);
    reclaim_collect(volume->reclaim);
    volume->disk->drain(volume->disk);
    return volume->due;
}

static bool is_all_synced(const struct volume *volume)
{
    for (size_t i = 0; i < volume->store_count; i++) {
        const struct store *store = volume->stores[i];
        if (!list_is_empty(&store->tail) || store_is_reshaping(store))
            return false;
    }
    return true;
}

bool volume_shut_down(struct volume *volume)
{
    if (volume->disk == NULL)
        return true;
    volume->is_stopping = true;
    for (size_t i = 0; i < volume->store_count; i++) {
        store_write(volume->stores[i]);
        writer_seal(volume->stores[i]);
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

    for (size_t i = 0; i < volume->store_count; i++)
        last = max_u64(last, volume->stores[i]->progress.last);
    return last;
}

void volume_get_stats(const struct volume *volume, struct volume_stats *stats)
{
    *stats = volume->stats;
    stats->configured_bytes = volume->space.wanted_bytes;
    stats->capacity_bytes = min_u64(volume->space.capacity_bytes, volume->space.wanted_bytes);
    if (volume->disk != NULL && volume->disk->reserve != NULL)
        stats->reserve_bytes = reserve_status(volume->disk).held_bytes;
    stats->is_stalled = volume->stall.is_on;
    stats->log_bytes = volume->space.log_bytes;
    stats->index_bytes = volume->indexes.pool.used_bytes;
}
