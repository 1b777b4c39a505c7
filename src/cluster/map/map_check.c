/* The invariants of one map, and of the step from one map to the next. */
#include "base/memory.h"
#include "cluster/map/map_edit.h"

static int compare_ids(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a;
    uint64_t right = *(const uint64_t *)b;

    return (left > right) - (left < right);
}

static bool ids_are_distinct(const struct map *map)
{
    uint64_t *ids = memory_zeroed(map->node_count, sizeof *ids);
    bool distinct = true;

    for (size_t i = 0; i < map->node_count; i++)
        ids[i] = map->nodes[i].id;
    qsort(ids, map->node_count, sizeof *ids, compare_ids);
    for (size_t i = 1; i < map->node_count; i++)
        distinct &= ids[i] != ids[i - 1];
    free(ids);
    return distinct;
}

static const char *check_nodes(const struct map *map)
{
    if (map_node_by_id(map, map->manager_id) == NULL)
        return "its manager is not one of its nodes";
    for (size_t i = 0; i < map->node_count; i++)
        if (map->nodes[i].number >= MAP_NODES_MAX ||
            (i > 0 && map->nodes[i].number <= map->nodes[i - 1].number))
            return "its nodes are not in order of number";
    return ids_are_distinct(map) ? NULL : "two of its nodes have one id";
}

static bool names_distinct_nodes(const struct map *map, const uint16_t *numbers, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (map_node_by_number(map, numbers[i]) == NULL)
            return false;
        for (size_t j = 0; j < i; j++)
            if (numbers[j] == numbers[i])
                return false;
    }
    return true;
}

static const char *check_range(const struct map *map, const struct map_range *range)
{
    if (range->version > map->epoch || range->generation > range->version)
        return "a range is newer than the map";
    if (!names_distinct_nodes(map, range->members, range->member_count) ||
        !names_distinct_nodes(map, range->targets, range->target_count))
        return "a range names a node twice, or one that does not exist";
    if (range->synced_count != range->member_count &&
        (range->synced_count == 0 || range->synced_count + 1 != range->member_count))
        return "a chain has too few or too many synced members";
    if (range->joiner != MAP_NO_NODE &&
        (map_node_by_number(map, range->joiner) == NULL || range->member_count == 0 ||
         range->synced_count != range->member_count ||
         map_range_position(range, range->joiner) >= 0))
        return "a range has a joiner that cannot join it";
    return NULL;
}

static const char *check_ranges(const struct map *map)
{
    uint64_t next = 0;

    for (size_t i = 0; i < map->range_count; i++) {
        const struct map_range *range = &map->ranges[i];
        const char *fault = check_range(map, range);

        if (fault != NULL)
            return fault;
        if (range->span.first != next || (i > 0 && next == 0))
            return "its ranges overlap or leave a gap";
        next = span_last(range->span) + 1;
    }
    return next == 0 && map->range_count > 0 ? NULL : "its ranges do not cover the ring";
}

static const char *check_header(const struct map *map)
{
    if (map->cluster_id == 0 || map->epoch == 0 || map->next_number >= MAP_NODES_MAX)
        return "its cluster id, epoch or next number is out of range";
    if (map->min_replicas == 0 || map->min_replicas > map->replicas ||
        map->replicas > MAP_REPLICAS_MAX)
        return "its number of replicas is out of range";
    if (map->failure_timeout_ms < FAILURE_TIMEOUT_MIN_MS ||
        map->failure_timeout_ms > FAILURE_TIMEOUT_MAX_MS)
        return "its failure timeout is out of range";
    return NULL;
}

bool map_check(const struct map *map, struct error *error)
{
    const char *fault = check_header(map);

    if (fault == NULL)
        fault = check_nodes(map);
    if (fault == NULL)
        fault = check_ranges(map);
    return fault == NULL || error_set(error, "the map is not valid: %s", fault);
}

/* Unless the range's data is given up, a chain keeps a synced member, and gains only its joiner,
 * which does not count as synced yet. Any change of its members raises its version. */
static bool range_may_follow(const struct map_range *next, const struct map_range *old)
{
    bool is_same = next->member_count == old->member_count;

    if (next->generation > old->version || old->member_count == 0)
        return next->version >= old->version;
    for (int i = 0; i < next->member_count; i++) {
        int position = map_range_position(old, next->members[i]);
        if (position < 0 && (next->members[i] != old->joiner || i < next->synced_count))
            return false;
        is_same &= position == i;
    }
    return next->synced_count > 0 && next->version >= old->version + !is_same;
}

bool map_may_follow(const struct map *next, const struct map *map)
{
    for (size_t i = 0; i < next->range_count; i++)
        if (!range_may_follow(&next->ranges[i], map_range_of(map, next->ranges[i].span.first)))
            return false;
    return next->epoch > map->epoch && next->cluster_id == map->cluster_id;
}
