#include "cluster/map/map.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

const struct map *map_retain(const struct map *map)
{
    atomic_fetch_add_explicit(&((struct map *)map)->references, 1, memory_order_relaxed);
    return map;
}

void map_release(const struct map *map)
{
    struct map *owned = (struct map *)map;

    assert(map == NULL || atomic_load_explicit(&owned->references, memory_order_relaxed) > 0);
    if (map == NULL || atomic_fetch_sub_explicit(&owned->references, 1, memory_order_acq_rel) > 1)
        return;
    free(owned->nodes);
    free(owned->ranges);
    free(owned);
}

void map_assign(const struct map **place, const struct map *map)
{
    const struct map *old = *place;

    *place = map == NULL ? NULL : map_retain(map);
    map_release(old);
}

const struct map_node *map_node_by_number(const struct map *map, uint16_t number)
{
    size_t low = 0;
    size_t high = map->node_count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (map->nodes[middle].number == number)
            return &map->nodes[middle];
        if (map->nodes[middle].number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

const struct map_node *map_node_by_id(const struct map *map, uint64_t id)
{
    for (size_t i = 0; i < map->node_count; i++)
        if (map->nodes[i].id == id)
            return &map->nodes[i];
    return NULL;
}

const struct map_node *map_manager(const struct map *map)
{
    return map_node_by_id(map, map->manager_id);
}

const struct map_range *map_range_of(const struct map *map, uint64_t hash)
{
    size_t low = 0;
    size_t high = map->range_count;

    while (high - low > 1) {
        size_t middle = low + (high - low) / 2;
        if (map->ranges[middle].span.first <= hash)
            low = middle;
        else
            high = middle;
    }
    return &map->ranges[low];
}

int map_range_position(const struct map_range *range, uint16_t number)
{
    for (int i = 0; i < range->member_count; i++)
        if (range->members[i] == number)
            return i;
    return -1;
}

bool map_range_targets(const struct map_range *range, uint16_t number)
{
    for (size_t i = 0; i < range->target_count; i++)
        if (range->targets[i] == number)
            return true;
    return false;
}

bool map_has_member(const struct map *map, uint16_t number)
{
    for (size_t i = 0; i < map->range_count; i++) {
        if (map_range_position(&map->ranges[i], number) >= 0)
            return true;
    }
    return false;
}

bool map_range_involves(const struct map_range *range, uint16_t number)
{
    return map_range_position(range, number) >= 0 || map_range_targets(range, number) ||
           (number != MAP_NO_NODE && range->joiner == number);
}

bool map_range_is_in_place(const struct map_range *range)
{
    if (range->joiner != MAP_NO_NODE || range->synced_count != range->member_count ||
        range->member_count != range->target_count)
        return false;
    for (size_t i = 0; i < range->member_count; i++)
        if (!map_range_targets(range, range->members[i]))
            return false;
    return true;
}

bool map_range_is_stopped(const struct map *map, const struct map_range *range)
{
    for (size_t i = 0; i < range->member_count; i++)
        if (map_node_by_number(map, range->members[i])->down)
            return true;
    return false;
}

bool map_node_is_holder(const struct map_node *node)
{
    return node->role != ROLE_FRONT && !node->draining && !node->replaced;
}

bool map_node_replaces(const struct map_node *newcomer, const struct map_node *old)
{
    return strcmp(newcomer->peer_address, old->peer_address) == 0 &&
           (newcomer->role != ROLE_FRONT || old->role == ROLE_FRONT || !old->durable);
}

bool map_node_is_tombstone(const struct map *map, const struct map_node *node)
{
    for (size_t i = 0; i < map->range_count && node->replaced; i++)
        if (map_range_involves(&map->ranges[i], node->number))
            return false;
    return node->replaced;
}

size_t map_copies_wanted(const struct map *map)
{
    size_t holders = 0;

    for (size_t i = 0; i < map->node_count && holders < map->replicas; i++)
        holders += map_node_is_holder(&map->nodes[i]);
    return holders;
}

enum cluster_state map_range_state(const struct map *map, const struct map_range *range,
                                   size_t copies_wanted)
{
    if (range->member_count < map->min_replicas || map_range_is_stopped(map, range))
        return CLUSTER_UNAVAILABLE;
    if (range->synced_count < copies_wanted)
        return CLUSTER_DEGRADED;
    return map_range_is_in_place(range) ? CLUSTER_OK : CLUSTER_REBALANCING;
}

struct map_health map_health(const struct map *map)
{
    struct map_health health = {.state = map->moves_pending ? CLUSTER_REBALANCING : CLUSTER_OK};
    size_t copies_wanted = map_copies_wanted(map);

    for (size_t i = 0; i < map->node_count; i++) {
        if (map->nodes[i].role == ROLE_FRONT || map_node_is_tombstone(map, &map->nodes[i]))
            continue;
        if (map->nodes[i].down)
            health.nodes_down++;
        else
            health.nodes_up++;
    }
    for (size_t i = 0; i < map->range_count; i++) {
        enum cluster_state state = map_range_state(map, &map->ranges[i], copies_wanted);
        health.ranges_in[state]++;
        if (state > health.state)
            health.state = state;
    }
    return health;
}

const char *cluster_state_name(enum cluster_state state)
{
    static const char *const names[] = {"ok", "rebalancing", "degraded", "unavailable"};

    return names[state];
}

const char *role_name(enum role role)
{
    static const char *const names[] = {"both", "front", "back"};

    return names[role];
}
