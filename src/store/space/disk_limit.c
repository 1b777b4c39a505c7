#include "store/space/disk_limit.h"

#include "base/reserve.h"

enum {
    FILL_RETRY_MS = 500,
    FALLING_MS = 1000,
    CONTESTED_MS = 30 * 1000,
    DRAW_SHARE = 32,
    STATE_PAGES = 16,
    MAP_BYTES_MAX = 256 * KIB,
    /* A volume's reserve is sized for this much more than it holds, however large it may grow. */
    GROWTH_BYTES = 64 * MIB,
};

/* What the volume's files take, or will take once all that has been counted is written. */
static uint64_t used_bytes(const struct volume *volume)
{
    const struct usage *usage = &volume->usage;

    return usage->log_bytes + usage->checkpoint_bytes + volume->space->rounding_bytes +
           2 * usage->manifest_bytes;
}

static uint64_t unwritten_bytes(const struct volume *volume)
{
    uint64_t bytes = volume->usage.unwritten_checkpoint_bytes;

    LIST_EACH(at, &volume->allocated) {
        const struct segment *segment = CONTAINER_OF(at, struct segment, entry);
        bytes += segment->size - segment_written(segment);
    }
    return bytes;
}

static uint64_t manifest_margin(const struct volume *volume)
{
    return 2 * (volume->usage.manifest_bytes + DISK_PAGE_BYTES);
}

static uint64_t state_margin(const struct volume *volume, uint64_t total_bytes)
{
    return manifest_margin(volume) + min_u64(total_bytes / 1024, MAP_BYTES_MAX);
}

/* The margin has room for the state files, and for writes that have already been admitted. Under -M
 * only compaction frees room, so it also covers segments that were made under a higher limit, which
 * are larger than the working segment that is kept for compaction's output. */
static uint64_t margin(const struct volume *volume, uint64_t total_bytes)
{
    uint64_t write_bytes = volume->config.value_max_bytes + volume->space->batch_bytes;
    uint64_t largest_bytes = volume->config.evicts ? 0 : space_largest_segment(volume);

    return state_margin(volume, total_bytes) + min_u64(write_bytes, total_bytes / 32) +
           minus(largest_bytes, space_segment_bytes_for(volume, total_bytes));
}

uint64_t disk_limit_room(const struct volume *volume)
{
    uint64_t kept_bytes = state_margin(volume, volume->space->total_bytes);

    return minus(volume->disk_limit->allowed_bytes, used_bytes(volume) + kept_bytes);
}

/* Measuring. */

static bool fell_within(const struct volume *volume, uint64_t period_ms)
{
    return volume->disk_limit->fell_ms != 0 &&
           volume->now_ms < volume->disk_limit->fell_ms + period_ms;
}

bool disk_limit_is_falling(const struct volume *volume)
{
    return fell_within(volume, FALLING_MS);
}

/* Notes when another program takes room and leaves the disk full. `bytes` is ours plus the free. */
static void watch_for_fall(struct volume *volume, uint64_t bytes, bool is_full)
{
    struct disk_limit *limit = volume->disk_limit;
    bool has_fallen = minus(limit->peak_bytes, bytes) > volume->space->segment_bytes / 2;

    if (has_fallen && is_full)
        limit->fell_ms = max_u64(volume->now_ms, 1);
    if (has_fallen || bytes > limit->peak_bytes)
        limit->peak_bytes = bytes;
}

/* While the reserve grows or a file is being removed, a measurement would miscount the room. */
static bool is_resizing_files(const struct volume *volume)
{
    return reserve_status(volume->disk).is_filling || volume->usage.removing_files > 0;
}

static void measure(struct volume *volume)
{
    struct disk_limit *limit = volume->disk_limit;
    struct disk *disk = volume->disk;
    uint64_t segment_bytes = volume->space->segment_bytes;
    uint64_t free_bytes = 0;

    if (disk->free_bytes(disk, &free_bytes) < 0)
        return;

    struct reserve_status reserve = reserve_status(disk);
    uint64_t own_bytes = minus(used_bytes(volume), unwritten_bytes(volume)) + reserve.held_bytes;
    if (!is_resizing_files(volume)) {
        limit->own_bytes = own_bytes;
        watch_for_fall(volume, own_bytes + free_bytes, free_bytes < segment_bytes);
    }

    /* The file system's figure knows nothing of quotas, so a call that failed outweighs it. */
    limit->allowed_bytes =
        own_bytes +
        (reserve.is_over_quota ? min_u64(free_bytes, reserve.held_bytes / DRAW_SHARE) : free_bytes);
    limit->draws_seen = reserve.draws;
    space_set_limit(volume, minus(limit->allowed_bytes, margin(volume, limit->allowed_bytes)));

    /* Under contention a draw frees only what it needs, or the other program takes the rest. */
    reserve_set_terms(disk, manifest_margin(volume),
                      fell_within(volume, CONTESTED_MS) ? 0 : reserve.held_bytes / DRAW_SHARE);
}

void disk_limit_open(struct volume *volume)
{
    volume->disk_limit->has_reserve = volume->disk->reserve != NULL;
    if (volume->disk_limit->has_reserve)
        measure(volume);
}

static bool holds_items(const struct segment *segment)
{
    EACH_EXTENT(extent, segment) {
        if (extent->accounts.live.bytes > 0 && extent_floor(extent) <= segment->last)
            return true;
    }
    return false;
}

bool disk_limit_lacks_inodes(const struct volume *volume)
{
    if (!volume->disk_limit->has_reserve || !reserve_status(volume->disk).lacks_inodes)
        return false;
    /* To evict a segment that is still open would take a new one for the watermark. */
    EACH_SEGMENT(segment, volume) {
        if (segment->state != SEGMENT_ACTIVE && holds_items(segment))
            return true;
    }
    return false;
}

void volume_expect(struct volume *volume, uint64_t bytes)
{
    if (bytes > volume->space->batch_bytes && volume->disk_limit->has_reserve &&
        bytes > reserve_status(volume->disk).held_bytes / 2)
        measure(volume);
}

/* Filling the reserve. */

/* Enough that a volume whose disk had just filled would be full, but not yet short of room. */
static uint64_t reserve_target(const struct volume *volume)
{
    const struct volume_space *space = volume->space;
    uint64_t total_bytes = min_u64(space->total_bytes, used_bytes(volume) + GROWTH_BYTES);

    return space_kept_free_for(volume, total_bytes) + margin(volume, total_bytes) +
           minus(space_checkpoint_allowance(volume), volume->usage.checkpoint_bytes);
}

/* Whether another program competes for the room. The reserve then takes any that turns up, and
 * gives it only to a call that has failed. At other times it shrinks ahead of the writes, since a
 * file system is slow when it is quite full. */
static bool is_contested(const struct volume *volume)
{
    return fell_within(volume, CONTESTED_MS) || reserve_status(volume->disk).is_over_quota;
}

/* What `du` would show beyond used_bytes(): the state files, and a few blocks for each store and
 * each file on its way out. A tiny volume counts only bytes. */
static uint64_t uncounted_bytes(const struct volume *volume)
{
    uint64_t pages = STATE_PAGES + 4 * volume->store_count + 2 * volume->usage.trash_files;

    return volume->space->rounding_bytes == 0 ? 0 : pages * DISK_PAGE_BYTES;
}

/* The most that the reserve may hold, if `gap_bytes` are to be left. */
static uint64_t reserve_ceiling(const struct volume *volume, uint64_t gap_bytes)
{
    uint64_t taken_bytes = used_bytes(volume) + gap_bytes;
    uint64_t bytes = minus(volume->space->configured_bytes, taken_bytes + uncounted_bytes(volume));

    if (is_contested(volume))
        return bytes;
    return min_u64(bytes, max_u64(minus(volume->disk_limit->allowed_bytes, taken_bytes),
                                  state_margin(volume, volume->space->total_bytes)));
}

/* Returns what the reserve should hold. */
static uint64_t plan_reserve(const struct volume *volume, struct reserve_status reserve)
{
    const struct volume_space *space = volume->space;
    uint64_t target = reserve_target(volume);

    /* The only sign that a quota has room again is to get well past what it last allowed. */
    if (reserve.is_over_quota)
        return max_u64(reserve.held_bytes,
                       min_u64(minus(volume->disk_limit->own_bytes + target, used_bytes(volume)),
                               reserve_ceiling(volume, space->segment_bytes)));
    if (reserve.held_bytes > 3 * target && space->total_bytes == space->configured_bytes)
        return target;

    /* The gap and the slack keep a volume at its limit from resizing the file all the time. */
    target = min_u64(target, reserve_ceiling(volume, 2 * (uint64_t)space->segment_bytes));
    return reserve.held_bytes + target / 8 + DISK_PAGE_BYTES <= target ? target
                                                                       : reserve.held_bytes;
}

/* Returns whether it started one. */
static bool start_fill(struct volume *volume)
{
    struct reserve_status reserve = reserve_status(volume->disk);
    uint64_t bytes = plan_reserve(volume, reserve);

    if (volume->now_ms < volume->disk_limit->next_fill_ms ||
        (bytes == reserve.held_bytes && !reserve.needs_fill))
        return false;
    reserve_fill(volume->disk, bytes);
    return true;
}

static void finish_fill(struct volume *volume)
{
    struct disk_limit *limit = volume->disk_limit;
    struct reserve_status reserve = reserve_status(volume->disk);
    struct error cause;

    if (reserve.needs_fill && !limit->is_dirty)
        limit->next_fill_ms = volume->now_ms + FILL_RETRY_MS;
    limit->is_exhausted = reserve.is_short && reserve.held_bytes == 0;
    if (!limit->is_exhausted)
        return;
    error_set(&cause, "the disk of %s is full, and the reserve on it is used up", volume->path);
    volume_stall(volume, cause.text);
}

void disk_limit_mark_dirty(struct volume *volume, bool has_freed)
{
    volume->disk_limit->is_dirty = true;
    if (has_freed)
        volume->disk_limit->next_fill_ms = 0;
}

void disk_limit_step(struct volume *volume)
{
    struct disk_limit *limit = volume->disk_limit;

    if (!(limit->is_dirty || limit->awaits_fill) || !limit->has_reserve ||
        reserve_status(volume->disk).is_filling || volume->is_stopping)
        return;
    if (limit->awaits_fill)
        finish_fill(volume);
    limit->awaits_fill = limit->is_dirty && start_fill(volume);
    limit->is_dirty = false;
    if (!is_resizing_files(volume))
        measure(volume);
}

void disk_limit_before_write(struct volume *volume)
{
    uint64_t segment_bytes = volume->space->segment_bytes;

    if (volume->disk_limit->has_reserve)
        reserve_limit(volume->disk, reserve_ceiling(volume, segment_bytes / 4),
                      reserve_ceiling(volume, segment_bytes / 2));
}

void disk_limit_after_write(struct volume *volume)
{
    if (volume->disk_limit->has_reserve &&
        reserve_status(volume->disk).draws != volume->disk_limit->draws_seen)
        measure(volume);
}
