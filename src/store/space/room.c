#include "store/space/room.h"

#include "store/space/disk_limit.h"
#include "store/space/excess.h"

enum {
    SPARE_NUMBERS = 256, /* segment numbers that clients' writes may not take */
    OVERHEAD_SHARE = 64, /* for the manifest, and the ends of segments */
    DEMAND_MS = 2000,
};

uint64_t room_headroom(const struct volume *volume)
{
    const struct volume_space *space = volume->space;

    return max_u64(space_record_bytes_for(volume, space->total_bytes), volume->demand->bytes) +
           space->segment_bytes;
}

bool room_is_fragmented(const struct volume *volume)
{
    uint64_t full_segments = volume->usage.log_bytes / volume->space->segment_bytes;

    return volume->segment_count > 3 * full_segments + 2 * volume->store_count + 16 ||
           volume->segment_table.free_count < 2 * SPARE_NUMBERS;
}

/* The part of `free_bytes` that deletes may use. The rest is for compaction's output. */
static uint64_t spare_of(const struct volume_space *space, uint64_t free_bytes)
{
    return minus(free_bytes, space->segment_bytes + space->segment_bytes / 4);
}

void room_update_overdraft(struct volume *volume, bool is_growing)
{
    const struct volume_space *space = volume->space;
    uint64_t *overdraft_bytes = &volume->demand->overdraft_bytes;
    uint64_t demand_bytes = volume->config.evicts ? 0 : volume->demand->bytes;
    uint64_t spare_bytes = spare_of(space, space_free(volume));
    uint64_t limit_bytes =
        volume->usage.log_bytes + space->segment_bytes / 2 + demand_bytes + demand_bytes / 4;
    bool is_stuck = volume->config.evicts ? *overdraft_bytes == 0 && space_free(volume) == 0
                                          : !is_growing && spare_bytes < max_u64(KIB, demand_bytes);

    if (spare_bytes >= max_u64(space->segment_bytes / 2, demand_bytes))
        *overdraft_bytes = 0;
    else if (is_stuck)
        *overdraft_bytes = limit_bytes;
    else
        *overdraft_bytes = min_u64(*overdraft_bytes, limit_bytes);
}

struct room room_measure(const struct volume *volume)
{
    const struct volume_space *space = volume->space;
    const struct segment *output = volume->compaction_output;
    uint64_t output_bytes = output == NULL ? 0 : min_u64(output->size, space->segment_bytes);
    uint64_t capacity = minus(space->total_bytes, space_overhead(volume));
    uint64_t available = minus(capacity + output_bytes, volume->usage.log_bytes);
    struct room room = {
        .bytes = minus(available, (uint64_t)WORKING_SEGMENTS * space->segment_bytes),
        .keys = minus(space->keys_max, volume->indexes.keys),
        .spare_bytes = max_u64(spare_of(space, available),
                               minus(volume->demand->overdraft_bytes, volume->usage.log_bytes)),
        .largest_bytes = minus(capacity, (WORKING_SEGMENTS + 1ULL) * space->segment_bytes),
    };

    room.spare_bytes = min_u64(room.spare_bytes, disk_limit_room(volume));
    if (volume->segment_table.free_count < SPARE_NUMBERS || disk_limit_lacks_inodes(volume))
        room.bytes = 0;
    room.copy_bytes = room.bytes;
    room.copy_keys = room.keys;
    if (!volume->config.evicts) {
        room.copy_bytes = min_u64(spare_of(space, available), room.spare_bytes);
        room.copy_keys = minus(space->keys_max + space->keys_max / 64, volume->indexes.keys);
    }
    return room;
}

void volume_demand(struct volume *volume, uint64_t bytes)
{
    if (bytes < volume->demand->bytes || bytes > room_measure(volume).largest_bytes)
        return;
    if (bytes > volume->demand->bytes)
        mark_gc_dirty(volume);
    volume->demand->bytes = bytes;
    volume->demand->until_ms = volume->now_ms + DEMAND_MS;
}

struct volume_limit volume_limit(const struct volume *volume)
{
    const struct volume_space *space = volume->space;
    const struct excess *excess = volume->excess;
    uint64_t bytes = min_u64(space->wanted_bytes, space->capacity_bytes);

    return (struct volume_limit){
        .bytes = minus(bytes - bytes / OVERHEAD_SHARE, space_kept_free_for(volume, bytes)),
        .keys = space->wanted_keys,
        .is_exceeded = excess->is_from_start && (excess->ceiling_bytes | excess->ceiling_keys) != 0,
    };
}

void room_tick(struct volume *volume)
{
    if (volume->now_ms >= volume->demand->until_ms)
        volume->demand->bytes = 0;
}
