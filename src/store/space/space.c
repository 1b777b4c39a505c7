#include "store/space/space.h"

#include "base/pages.h"
#include "store/space/excess.h"

#define GIB ((uint64_t)1024 * MIB)
/* Every segment is mapped, so a 32-bit address space sets a far lower limit. */
#define TOTAL_BYTES_MAX (sizeof(void *) < 8 ? GIB : 16384 * GIB)

enum {
    SEGMENT_BYTES_MIN = 4 * KIB,
    ROUNDED_SEGMENT_BYTES_MIN = 32 * KIB, /* a tiny volume counts bytes rather than pages */
    SEGMENT_BYTES_USUAL_MAX = 64 * MIB,
    SEGMENTS_USUAL = 256,
    SEGMENTS_USUAL_MAX = 2048, /* each takes a file descriptor */
    OFFSET_BITS_MIN = 27,
    NUMBER_BITS_MIN = 12,

    TINY_VOLUME_BYTES = 4 * MIB,
    TINY_PAGE_BYTES = 256,
    INDEX_BYTES_PER_TEN_KEYS = 94,
    FRAME_BYTES_MIN = 32,
    FALSE_MATCH_BITS = 10, /* in a full index, one absent key in 1024 reads the log */
    FRESH_INDEX_BYTES_MAX = 2 * MIB,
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

uint64_t space_segment_bytes_for(const struct volume *volume, uint64_t total_bytes)
{
    const struct backend *backend = volume->backend;
    unsigned offset_bits = volume->segment_table.offset_bits;
    uint64_t share = total_bytes / SEGMENTS_USUAL;
    uint64_t bytes = min_u64(backend->small_segment_factor * share, backend->small_segment_bytes);

    bytes = clamp(max_u64(bytes, share), SEGMENT_BYTES_MIN, SEGMENT_BYTES_USUAL_MAX);
    bytes = clamp(total_bytes / SEGMENTS_USUAL_MAX, bytes, GIB);
    bytes -= bytes % (bytes >= 2 * HUGE_PAGE_BYTES ? HUGE_PAGE_BYTES : DISK_PAGE_BYTES);
    return offset_bits == 0 ? bytes : min_u64(bytes, UINT64_C(1) << (offset_bits - 1));
}

static void derive_sizes(struct volume *volume)
{
    struct volume_space *space = volume->space;
    uint64_t memory_bytes = volume->config.memory_bytes;
    uint64_t segment_bytes = space_segment_bytes_for(volume, space->capacity_bytes);

    space->segment_bytes = (uint32_t)segment_bytes;
    space->batch_bytes = (uint32_t)min_u64(segment_bytes, BATCH_BYTES_MAX);
    if (volume->backend->is_memory) {
        space->wanted_keys = memory_bytes * 10 / INDEX_BYTES_PER_TEN_KEYS;
        space->keys_max = max_u64(space->wanted_keys, space->total_bytes / FRAME_BYTES_MIN);
        space->uses_huge_pages = segment_bytes >= 2 * HUGE_PAGE_BYTES;
    } else {
        /* Some of -m goes to bookkeeping, and two bits of it to each page of the log. */
        uint64_t index_bytes =
            minus(memory_bytes - memory_bytes / 16, space->wanted_bytes / DISK_PAGE_BYTES / 4);
        space->wanted_keys = max_u64(index_bytes, memory_bytes / 4) * 10 / INDEX_BYTES_PER_TEN_KEYS;
        space->keys_max =
            max_u64(space->wanted_keys, volume->config.evicts ? volume->excess->ceiling_keys : 0);
    }

    uint64_t segments = max_u64(space->capacity_bytes / segment_bytes, 1);
    space->tracked_puts_max =
        (size_t)clamp(memory_bytes / 256 / sizeof(struct superseded) / segments, 16, 4096);
}

void space_set_wanted(struct volume *volume, uint64_t bytes)
{
    volume->space->wanted_bytes = clamp(bytes, SPACE_BYTES_MIN, TOTAL_BYTES_MAX);
}

void space_apply_limits(struct volume *volume)
{
    struct volume_space *space = volume->space;
    uint64_t bytes =
        max_u64(space->wanted_bytes, volume->config.evicts ? volume->excess->ceiling_bytes : 0);

    /* A lower limit that the file system has set stays in force. */
    if (bytes != space->configured_bytes &&
        space->total_bytes >= min_u64(bytes, space->configured_bytes))
        space->total_bytes = space->capacity_bytes = bytes;
    space->configured_bytes = bytes;
    derive_sizes(volume);
}

void space_init(struct volume *volume, unsigned offset_bits, size_t segment_count)
{
    struct volume_space *space = volume->space;

    space_apply_limits(volume);

    /* Compaction's output may be twice a segment, and most segments are smaller than one. */
    uint64_t numbers = max_u64(4 * (space->total_bytes / space->segment_bytes), 2 * segment_count);
    offset_bits = (unsigned)max_u64(offset_bits, bits_for(space->segment_bytes) + 1);
    segment_table_init(&volume->segment_table, (unsigned)max_u64(offset_bits, OFFSET_BITS_MIN),
                       (unsigned)max_u64(bits_for(numbers), NUMBER_BITS_MIN), volume);

    bool is_tiny = min_u64(space->total_bytes, volume->config.memory_bytes) < TINY_VOLUME_BYTES;
    volume->indexes.pool.page_bytes = is_tiny ? TINY_PAGE_BYTES : DISK_PAGE_BYTES;
    volume->indexes.tag_bits = (uint8_t)(63 - payload_number_shift(&volume->segment_table) -
                                         volume->segment_table.number_bits);
}

static void announce_capacity(const struct volume *volume, uint64_t old_bytes)
{
    const struct volume_space *space = volume->space;

    if (space->capacity_bytes == space->configured_bytes)
        log_notice(volume->env->log, "%s has room for all of --store-size again", volume->path);
    else if (old_bytes == space->configured_bytes)
        log_warning(volume->env->log,
                    "%s has room for %llu MB, less than the store's %llu MB; it %s at what the "
                    "disk allows: make room on the disk, or lower --store-size",
                    volume->path, (unsigned long long)(space->capacity_bytes / MIB),
                    (unsigned long long)(space->configured_bytes / MIB),
                    volume->config.evicts ? "evicts" : "refuses writes");
}

void space_set_limit(struct volume *volume, uint64_t bytes)
{
    struct volume_space *space = volume->space;
    uint64_t old_bytes = space->capacity_bytes;

    bytes = clamp(bytes, 1, space->configured_bytes);
    if (bytes != space->total_bytes)
        mark_gc_dirty(volume);
    space->total_bytes = bytes;

    uint64_t distance = max_u64(bytes, old_bytes) - min_u64(bytes, old_bytes);
    if (distance <= (bytes == space->configured_bytes ? 0 : old_bytes / CAPACITY_STEPS))
        return;
    space->capacity_bytes = bytes;
    derive_sizes(volume);
    announce_capacity(volume, old_bytes);
}

/* A store with part of the ring is taken to share the node's keys with up to 7 others. */
static unsigned sharing_bits(struct span span)
{
    return (unsigned)min_u64(span.depth, 3);
}

unsigned space_precision_min(const struct volume *volume, struct span span)
{
    uint64_t keys =
        min_u64(volume->space->keys_max, volume->space->configured_bytes / FRAME_BYTES_MIN);
    return span.depth + bits_for(keys) + FALSE_MATCH_BITS - sharing_bits(span);
}

unsigned space_precision(const struct volume *volume, struct span span)
{
    /* Each doubling of its first size gives the index a spare bit, for a higher -m or a split. */
    uint64_t limit_bytes = min_u64(volume->config.memory_bytes, volume->space->configured_bytes);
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
    volume->space->rounding_bytes = 0;
    if (volume->space->segment_bytes < ROUNDED_SEGMENT_BYTES_MIN)
        return;
    volume->space->rounding_bytes = (volume->store_count + 1) * DISK_PAGE_BYTES;
    EACH_SEGMENT(segment, volume) {
        volume->space->rounding_bytes +=
            segment->state != SEGMENT_ACTIVE ? -segment->size % DISK_PAGE_BYTES : 0;
        volume->space->rounding_bytes += segment->flush.has_extra_block ? DISK_PAGE_BYTES : 0;
    }
}

uint64_t space_overhead(const struct volume *volume)
{
    const struct volume_space *space = volume->space;
    uint64_t overhead = space->rounding_bytes;

    if (!volume->backend->is_memory) {
        overhead += 2 * volume->usage.manifest_bytes; /* the old one and the new */
        overhead += max_u64(space_checkpoint_allowance(volume), volume->usage.checkpoint_bytes);
    } else {
        overhead += volume->indexes.pool.used_bytes + space->total_bytes / 128;
        overhead += space->uses_huge_pages ? volume->store_count * HUGE_PAGE_BYTES : 0;
    }
    return overhead;
}

uint64_t space_largest_segment(const struct volume *volume)
{
    uint64_t bytes = 0;

    EACH_SEGMENT(segment, volume)
        bytes = max_u64(bytes, segment->size);
    return bytes;
}

uint64_t space_free(const struct volume *volume)
{
    return minus(volume->space->total_bytes, space_overhead(volume) + volume->usage.log_bytes);
}

uint64_t space_record_bytes_for(const struct volume *volume, uint64_t total_bytes)
{
    return min_u64(volume->config.value_max_bytes + SEGMENT_HEADER_BYTES + FRAME_HEAD_MAX_BYTES,
                   total_bytes / 32);
}

uint64_t space_kept_free_for(const struct volume *volume, uint64_t total_bytes)
{
    return (WORKING_SEGMENTS + 1) * space_segment_bytes_for(volume, total_bytes) +
           space_record_bytes_for(volume, total_bytes);
}

uint64_t volume_index_bytes_for(uint64_t keys)
{
    return keys * INDEX_BYTES_PER_TEN_KEYS / 10;
}
