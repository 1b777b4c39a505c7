#include "cluster/map/map_edit.h"

#include "base/memory.h"

/* Terms count seconds from 2025, which keeps epochs exact in a JSON number. */
enum { TERM_ORIGIN_UNIX_SECONDS = 1735689600 };

struct map *map_new(void)
{
    struct map *map = memory_zeroed(1, sizeof *map);

    map->references = 1;
    map->failure_timeout_ms = FAILURE_TIMEOUT_DEFAULT_MS;
    return map;
}

struct map *map_new_cluster(struct random *random)
{
    struct map *map = map_new();

    map->cluster_id = random_id(random);
    map->hash_secret = random_next(random);
    map->replicas = map->min_replicas = 1;
    map->ranges = memory_zeroed(1, sizeof *map->ranges);
    map->ranges[0].joiner = MAP_NO_NODE;
    map->range_count = 1;
    return map;
}

static void *copy_array(const void *array, size_t count, size_t element_bytes)
{
    if (count == 0)
        return NULL;
    return memcpy(memory_resize(NULL, count, element_bytes), array, count * element_bytes);
}

struct map *map_copy(const struct map *map)
{
    struct map *copy = map_new();
    size_t offset = offsetof(struct map, cluster_id);

    /* All but `references`, which other threads may be changing. */
    memcpy((char *)copy + offset, (const char *)map + offset, sizeof *map - offset);
    copy->nodes = copy_array(map->nodes, map->node_count, sizeof *map->nodes);
    copy->ranges = copy_array(map->ranges, map->range_count, sizeof *map->ranges);
    return copy;
}

uint64_t map_next_term(uint64_t epoch, uint32_t unix_seconds)
{
    /* By the clock, so that a successor also outranks an earlier one that died before anyone saw
     * its map. One term is skipped in case the old manager's count was about to carry into it. */
    uint64_t by_clock = max_u64(unix_seconds, TERM_ORIGIN_UNIX_SECONDS) - TERM_ORIGIN_UNIX_SECONDS;

    return max_u64((epoch >> MAP_TERM_SHIFT) + 2, by_clock) << MAP_TERM_SHIFT;
}

void map_range_remove_member(struct map_range *range, size_t position)
{
    assert(position < range->member_count);
    if (position < range->synced_count)
        range->synced_count--;
    range->member_count--;
    memmove(&range->members[position], &range->members[position + 1],
            (range->member_count - position) * sizeof range->members[0]);
}

bool map_node_equal(const struct map_node *a, const struct map_node *b)
{
    return a->id == b->id && a->number == b->number && a->role == b->role &&
           a->durable == b->durable && a->down == b->down && a->draining == b->draining &&
           a->replaced == b->replaced && a->capacity_bytes == b->capacity_bytes &&
           strcmp(a->zone, b->zone) == 0 && strcmp(a->peer_address, b->peer_address) == 0 &&
           strcmp(a->client_address, b->client_address) == 0;
}

bool map_range_equal(const struct map_range *a, const struct map_range *b)
{
    return span_equal(a->span, b->span) && a->version == b->version &&
           a->generation == b->generation && a->member_count == b->member_count &&
           a->synced_count == b->synced_count && a->joiner == b->joiner &&
           a->target_count == b->target_count &&
           memcmp(a->members, b->members, a->member_count * sizeof a->members[0]) == 0 &&
           memcmp(a->targets, b->targets, a->target_count * sizeof a->targets[0]) == 0;
}

bool map_differs(const struct map *copy, const struct map *map)
{
    if (copy->manager_id != map->manager_id || copy->value_max_bytes != map->value_max_bytes ||
        copy->failure_timeout_ms != map->failure_timeout_ms || copy->replicas != map->replicas ||
        copy->min_replicas != map->min_replicas || copy->elected != map->elected ||
        copy->moves_pending != map->moves_pending || copy->node_count != map->node_count ||
        copy->range_count != map->range_count)
        return true;
    for (size_t i = 0; i < map->node_count; i++)
        if (!map_node_equal(&copy->nodes[i], &map->nodes[i]))
            return true;
    for (size_t i = 0; i < map->range_count; i++)
        if (!map_range_equal(&copy->ranges[i], &map->ranges[i]))
            return true;
    return false;
}
