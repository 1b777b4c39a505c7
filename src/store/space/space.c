#include "store/space/space.h"

#include "base/pages.h"
#include "store/log/state.h"

#define GIB ((uint64_t)1024 * MIB)
/* Every segment is mapped, so a 32-bit address space sets a far lower limit. */
#define TOTAL_BYTES_MAX (sizeof(void *) < 8 ? GIB : 16384 * GIB)

enum {
    TOTAL_BYTES_MIN = 64 * KIB,
    SEGMENT_BYTES_MIN = 4 * KIB,
    ROUNDED_SEGMENT_BYTES_MIN = 32 * KIB, /* a tiny volume counts bytes rather than pages */
    SEGMENT_BYTES_USUAL_MAX = 64 * MIB,
    SEGMENTS_USUAL = 256,
    SEGMENTS_USUAL_MAX = 2048, /* each takes a file descriptor */
    WORKING_SEGMENTS = 3,
    SPARE_NUMBERS = 256,
    OFFSET_BITS_MIN = 27,
    NUMBER_BITS_MIN = 12,

    TINY_VOLUME_BYTES = 4 * MIB,
    TINY_PAGE_BYTES = 256,
    INDEX_BYTES_PER_TEN_KEYS = 94,
    FRAME_BYTES_MIN = 32,
    FALSE_MATCH_BITS =
        10, /* one absent key in 1024 reads the log, when the index is at its limit */
    FRESH_INDEX_BYTES_MAX = 2 * MIB,
    OVERHEAD_SHARE = 64, /* for the manifest, and the ends of segments */
    DEMAND_MS = 2000,
    BATCH_BYTES_MAX = 256 * KIB,
    CAPACITY_STEPS = 32, /* the capacity moves when the limit is this small a part away from it */
};

static unsigned bits_for(uint64_t count)
{
    return count <= 1 ? 0 : 64 - (unsigned)__builtin_clzll(count - 1);
}

static uint64_t clamp(uint64_t value, uint64_t lowest, uint64_t highest)
{
    return min_u64(max_u64(value, lowest), highest);
}

static uint64_t less(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

static uint64_t choose_segment_bytes(uint64_t total_bytes, bool on_disk)
{
    uint64_t bytes = total_bytes / SEGMENTS_USUAL;

    /* Each segment costs some syncs or a mapping, which should not be for too little. */
    bytes = max_u64(bytes, on_disk ? min_u64(2 * bytes, MIB / 2) : min_u64(4 * bytes, 64 * KIB));
    bytes = clamp(bytes, SEGMENT_BYTES_MIN, SEGMENT_BYTES_USUAL_MAX);
    bytes = clamp(total_bytes / SEGMENTS_USUAL_MAX, bytes, GIB);
    return bytes - bytes % (bytes >= 2 * HUGE_PAGE_BYTES ? HUGE_PAGE_BYTES : DISK_PAGE_BYTES);
}

uint64_t space_segment_bytes_for(const struct volume *volume, uint64_t total_bytes)
{
    uint64_t bytes = choose_segment_bytes(total_bytes, volume->disk != NULL);

    if (volume->segment_table.offset_bits == 0)
        return bytes;
    return min_u64(bytes, UINT64_C(1) << (volume->segment_table.offset_bits - 1));
}

static void apply_limits(struct volume *volume)
{
    struct volume_space *space = &volume->space;
    uint64_t memory_bytes = volume->config.memory_bytes;
    uint64_t index_bytes = memory_bytes;

    if (volume->disk != NULL)
        index_bytes =
            less(memory_bytes - memory_bytes / 16, space->wanted_bytes / DISK_PAGE_BYTES / 4);

    uint64_t segment_bytes = space_segment_bytes_for(volume, space->capacity_bytes);
    space->segment_bytes = (uint32_t)segment_bytes;
    space->batch_bytes = (uint32_t)min_u64(segment_bytes, BATCH_BYTES_MAX);
    space->wanted_keys = max_u64(index_bytes, memory_bytes / 4) * 10 / INDEX_BYTES_PER_TEN_KEYS;
    space->keys_max = space->wanted_keys;
    if (volume->disk == NULL)
        space->keys_max = max_u64(space->keys_max, space->total_bytes / FRAME_BYTES_MIN);
    else if (volume->config.evicts)
        space->keys_max = max_u64(space->keys_max, volume->excess.ceiling_keys);
    space->uses_huge_pages = volume->disk == NULL && segment_bytes >= 2 * HUGE_PAGE_BYTES;

    uint64_t segments = max_u64(space->capacity_bytes / segment_bytes, 1);
    space->tracked_puts_max =
        (size_t)clamp(memory_bytes / 256 / sizeof(struct superseded) / segments, 16, 4096);
}

static uint64_t memory_limit(const struct volume *volume)
{
    return clamp(volume->config.memory_bytes, TOTAL_BYTES_MIN, TOTAL_BYTES_MAX);
}

void space_apply_ceilings(struct volume *volume)
{
    struct volume_space *space = &volume->space;
    uint64_t bytes =
        max_u64(space->wanted_bytes, volume->config.evicts ? volume->excess.ceiling_bytes : 0);

    /* A lower limit that the file system has set stays. */
    if (bytes != space->configured_bytes &&
        space->total_bytes >= min_u64(bytes, space->configured_bytes))
        space->total_bytes = space->capacity_bytes = bytes;
    space->configured_bytes = bytes;
    apply_limits(volume);
}

bool space_init(struct volume *volume, uint64_t disk_bytes, unsigned offset_bits,
                size_t segment_count, struct error *error)
{
    struct volume_space *space = &volume->space;

    if (volume->disk != NULL && disk_bytes < TOTAL_BYTES_MIN)
        return error_set(error,
                         "%s has room for only %llu bytes; a store needs %u: raise --store-size, "
                         "or make room on the disk",
                         volume->disk->path, (unsigned long long)disk_bytes, TOTAL_BYTES_MIN);
    if (volume->disk != NULL && disk_bytes > TOTAL_BYTES_MAX)
        log_notice(volume->env->log,
                   "using only %llu GB of %s, the most that this build can address",
                   (unsigned long long)(TOTAL_BYTES_MAX / GIB), volume->disk->path);
    space->wanted_bytes =
        volume->disk == NULL ? memory_limit(volume) : min_u64(disk_bytes, TOTAL_BYTES_MAX);
    space_apply_ceilings(volume);

    /* Compaction's output may be twice a segment, and most segments are smaller than one. */
    uint64_t slots = max_u64(4 * (space->total_bytes / space->segment_bytes), 2 * segment_count);
    offset_bits = (unsigned)max_u64(offset_bits, bits_for(space->segment_bytes) + 1);
    segment_table_init(&volume->segment_table, (unsigned)max_u64(offset_bits, OFFSET_BITS_MIN),
                       (unsigned)max_u64(bits_for(slots), NUMBER_BITS_MIN), &volume->vacant);

    bool is_tiny = min_u64(space->total_bytes, volume->config.memory_bytes) < TINY_VOLUME_BYTES;
    volume->indexes.pool.page_bytes = is_tiny ? TINY_PAGE_BYTES : DISK_PAGE_BYTES;
    volume->indexes.tag_bits = (uint8_t)(63 - payload_bits(&volume->segment_table));
    return true;
}

static void announce_capacity(const struct volume *volume, uint64_t old_bytes)
{
    const struct volume_space *space = &volume->space;

    if (space->capacity_bytes == space->configured_bytes)
        log_notice(volume->env->log, "%s has room for all of --store-size again",
                   volume->disk->path);
    else if (old_bytes == space->configured_bytes)
        log_warning(volume->env->log,
                    "%s has room for %llu MB, less than the store's %llu MB; it %s at what the "
                    "disk allows: make room on the disk, or lower --store-size",
                    volume->disk->path, (unsigned long long)(space->capacity_bytes / MIB),
                    (unsigned long long)(space->configured_bytes / MIB),
                    volume->config.evicts ? "evicts" : "refuses writes");
}

void space_set_limit(struct volume *volume, uint64_t bytes)
{
    struct volume_space *space = &volume->space;
    uint64_t old_bytes = space->capacity_bytes;

    bytes = clamp(bytes, 1, space->configured_bytes);
    if (bytes != space->total_bytes)
        mark_gc_dirty(volume);
    space->total_bytes = bytes;

    uint64_t distance = max_u64(bytes, old_bytes) - min_u64(bytes, old_bytes);
    if (distance <= (bytes == space->configured_bytes ? 0 : old_bytes / CAPACITY_STEPS))
        return;
    space->capacity_bytes = bytes;
    apply_limits(volume);
    announce_capacity(volume, old_bytes);
}

/* A node with several stores spreads its keys over at least this many bits' worth of them. */
static unsigned sharing_bits(struct span span)
{
    return (unsigned)min_u64(span.depth, 3);
}

unsigned space_precision_min(const struct volume *volume, struct span span)
{
    uint64_t keys =
        min_u64(volume->space.keys_max, volume->space.configured_bytes / FRAME_BYTES_MIN);
    return span.depth + bits_for(keys) + FALSE_MATCH_BITS - sharing_bits(span);
}

unsigned space_precision(const struct volume *volume, struct span span)
{
    /* Each doubling of the first size is one more bit, for when -m is raised or the store split. */
    uint64_t limit_bytes = min_u64(volume->config.memory_bytes, volume->space.configured_bytes);
    uint64_t bytes = min_u64(limit_bytes / 512, FRESH_INDEX_BYTES_MAX) >> sharing_bits(span);
    unsigned cheap =
        (unsigned)span.depth + volume->indexes.tag_bits + bits_for(bytes / BUCKET_BYTES);

    return (unsigned)max_u64(space_precision_min(volume, span), cheap);
}

uint64_t space_checkpoint_bytes(uint64_t index_bytes, size_t stores, size_t extents)
{
    return index_bytes + index_bytes / 128 + 128 * stores + 160 * extents;
}

uint64_t space_checkpoint_allowance(const struct volume *volume)
{
    return space_checkpoint_bytes(volume->indexes.pool.used_bytes, volume->store_count,
                                  volume->segment_count);
}

void space_count_rounding(struct volume *volume)
{
    volume->space.rounding_bytes = 0;
    if (volume->space.segment_bytes < ROUNDED_SEGMENT_BYTES_MIN)
        return;
    volume->space.rounding_bytes = (volume->store_count + 1) * DISK_PAGE_BYTES;
    for (size_t i = 0; i < volume->segment_count; i++) {
        const struct segment *segment = volume->segments[i];
        volume->space.rounding_bytes += segment->sealed ? -segment->size % DISK_PAGE_BYTES : 0;
        volume->space.rounding_bytes += segment->has_extra_block ? DISK_PAGE_BYTES : 0;
    }
}

uint64_t space_overhead(const struct volume *volume)
{
    const struct volume_space *space = &volume->space;
    uint64_t overhead = space->rounding_bytes;

    if (volume->disk != NULL) {
        overhead += 2 * volume->manifest.bytes; /* the old one and the new */
        overhead += max_u64(space_checkpoint_allowance(volume), space->checkpoint_bytes);
    } else {
        overhead += volume->indexes.pool.used_bytes + space->total_bytes / 128;
        overhead += space->uses_huge_pages ? volume->store_count * HUGE_PAGE_BYTES : 0;
    }
    return overhead;
}

/* What the log may take, with the reserve. */
static uint64_t log_capacity(const struct volume *volume)
{
    return less(volume->space.total_bytes, space_overhead(volume));
}

uint64_t space_free(const struct volume *volume)
{
    return less(log_capacity(volume), volume->space.log_bytes);
}

/* The largest record for which room is kept unasked. */
static uint64_t usual_record_bytes(const struct volume *volume, uint64_t total_bytes)
{
    return min_u64(volume->config.value_max_bytes + SEGMENT_HEADER_BYTES + FRAME_HEAD_MAX_BYTES,
                   total_bytes / 32);
}

uint64_t space_headroom(const struct volume *volume)
{
    const struct volume_space *space = &volume->space;

    return max_u64(usual_record_bytes(volume, space->total_bytes), space->demand_bytes) +
           space->segment_bytes;
}

uint64_t space_kept_free_for(const struct volume *volume, uint64_t total_bytes)
{
    return (WORKING_SEGMENTS + 1) * space_segment_bytes_for(volume, total_bytes) +
           usual_record_bytes(volume, total_bytes);
}

bool space_is_fragmented(const struct volume *volume)
{
    uint64_t full_segments = volume->space.log_bytes / volume->space.segment_bytes;

    return volume->segment_count > 3 * full_segments + 2 * volume->store_count + 16 ||
           volume->segment_table.free_count < 2 * SPARE_NUMBERS;
}

static uint64_t spare_of(const struct volume_space *space, uint64_t free_bytes)
{
    return less(free_bytes, space->segment_bytes + space->segment_bytes / 4);
}

void space_review_overdraft(struct volume *volume, bool is_growing)
{
    struct volume_space *space = &volume->space;
    uint64_t demand_bytes = volume->config.evicts ? 0 : space->demand_bytes;
    uint64_t spare_bytes = spare_of(space, space_free(volume));
    uint64_t limit_bytes =
        space->log_bytes + space->segment_bytes / 2 + demand_bytes + demand_bytes / 4;
    bool is_stuck = volume->config.evicts ? space->overdraft_bytes == 0 && space_free(volume) == 0
                                          : !is_growing && spare_bytes < max_u64(KIB, demand_bytes);

    if (spare_bytes >= max_u64(space->segment_bytes / 2, demand_bytes))
        space->overdraft_bytes = 0;
    else if (is_stuck)
        space->overdraft_bytes = limit_bytes;
    else
        space->overdraft_bytes = min_u64(space->overdraft_bytes, limit_bytes);
}

struct room volume_room(const struct volume *volume)
{
    const struct volume_space *space = &volume->space;
    const struct segment *output = volume->compaction.output;
    uint64_t output_bytes = output == NULL ? 0 : min_u64(output->size, space->segment_bytes);
    uint64_t capacity = log_capacity(volume);
    uint64_t available = less(capacity + output_bytes, space->log_bytes);
    struct room room = {
        .bytes = less(available, (uint64_t)WORKING_SEGMENTS * space->segment_bytes),
        .keys = less(space->keys_max, volume->indexes.keys),
        .spare_bytes =
            max_u64(spare_of(space, available), less(space->overdraft_bytes, space->log_bytes)),
        .largest_bytes = less(capacity, (WORKING_SEGMENTS + 1ULL) * space->segment_bytes),
        .growing = agenda_may_make_room(volume),
    };

    room.spare_bytes = min_u64(room.spare_bytes, disk_limit_room(volume));
    if (volume->segment_table.free_count < SPARE_NUMBERS || disk_limit_lacks_inodes(volume))
        room.bytes = 0;
    room.copy_bytes = room.bytes;
    room.copy_keys = room.keys;
    if (!volume->config.evicts) {
        room.copy_bytes = min_u64(spare_of(space, available), room.spare_bytes);
        room.copy_keys = less(space->keys_max + space->keys_max / 64, volume->indexes.keys);
    }
    return room;
}

void volume_demand(struct volume *volume, uint64_t bytes)
{
    struct volume_space *space = &volume->space;

    if (bytes < space->demand_bytes || bytes > volume_room(volume).largest_bytes)
        return;
    if (bytes > space->demand_bytes)
        mark_gc_dirty(volume);
    space->demand_bytes = bytes;
    space->demand_until_ms = volume->now_ms + DEMAND_MS;
}

void volume_set_memory_limit(struct volume *volume, uint64_t memory_bytes)
{
    uint64_t earlier_bytes = volume->space.configured_bytes;

    volume->config.memory_bytes = memory_bytes;
    if (volume->disk == NULL)
        volume->space.wanted_bytes = memory_limit(volume);
    space_apply_ceilings(volume);
    excess_note_new_limit(volume, earlier_bytes);
    mark_gc_dirty(volume);
}

struct volume_limit volume_limit(const struct volume *volume)
{
    const struct volume_space *space = &volume->space;
    const struct excess *excess = &volume->excess;
    uint64_t bytes = min_u64(space->wanted_bytes, space->capacity_bytes);

    return (struct volume_limit){
        .bytes = less(bytes - bytes / OVERHEAD_SHARE, space_kept_free_for(volume, bytes)),
        .keys = space->wanted_keys,
        .is_exceeded = excess->is_from_start && (excess->ceiling_bytes | excess->ceiling_keys) != 0,
    };
}

uint64_t volume_index_bytes_for(uint64_t keys)
{
    return keys * INDEX_BYTES_PER_TEN_KEYS / 10;
}
