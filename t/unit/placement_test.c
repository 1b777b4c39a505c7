/* Evenness, zones and movement, on maps whose moves finish at once. */
#include <stdio.h>

#include "base/memory.h"
#include "cluster/manager/placement.h"
#include "cluster/map/map_edit.h"
#include "unit/unit.h"

enum { NODES_MAX = 64 };

static struct map *new_map(uint8_t replicas)
{
    struct map *map = map_new_cluster(&(struct random){1});

    map->replicas = replicas;
    map->nodes = memory_zeroed(NODES_MAX, sizeof *map->nodes);
    return map;
}

static void add_node(struct map *map, uint64_t capacity_bytes, const char *zone)
{
    struct map_node *node = &map->nodes[map->node_count];

    node->number = (uint16_t)map->node_count++;
    node->capacity_bytes = capacity_bytes;
    (void)snprintf(node->zone, sizeof node->zone, "%s", zone);
}

static void split_all(struct map *map)
{
    map->ranges = memory_resize(map->ranges, 2 * map->range_count, sizeof *map->ranges);
    for (size_t i = 2 * map->range_count; i-- > 0;) {
        map->ranges[i] = map->ranges[i / 2];
        map->ranges[i].span = span_half(map->ranges[i].span, i % 2);
    }
    map->range_count *= 2;
}

/* Returns how many copies had to be made. */
static size_t place(struct map *map)
{
    uint8_t states[NODES_MAX];
    size_t moved = 0;

    while (map->ranges[0].span.depth < placement_depths(map).least)
        split_all(map);
    for (size_t i = 0; i < map->node_count; i++)
        states[i] = map->nodes[i].draining ? PLACEMENT_NONE : PLACEMENT_OPEN;
    placement_run(map, states, true);
    for (struct map_range *range = map->ranges; range < map->ranges + map->range_count; range++) {
        ck_assert_uint_eq(range->target_count, map_copies_wanted(map));
        for (size_t i = 0; i < range->target_count; i++)
            moved += map_range_position(range, range->targets[i]) < 0;
        memcpy(range->members, range->targets, sizeof range->targets);
        range->member_count = range->synced_count = range->target_count;
    }
    return moved;
}

static size_t copies_of(const struct map *map, size_t number, bool heads_only)
{
    size_t count = 0;

    for (size_t i = 0; i < map->range_count; i++) {
        int position = map_range_position(&map->ranges[i], (uint16_t)number);
        count += heads_only ? position == 0 : position >= 0;
    }
    return count;
}

/* The fullest node's load over the mean, both by capacity. */
static double unevenness(const struct map *map)
{
    double capacity = 0;
    double fullest = 0;

    for (size_t i = 0; i < map->node_count; i++) {
        double own = (double)map->nodes[i].capacity_bytes;
        double fullness = (double)copies_of(map, i, false) / own;
        capacity += map->nodes[i].draining ? 0 : own;
        fullest = fullness > fullest ? fullness : fullest;
    }
    return fullest * capacity / (double)(map->range_count * map_copies_wanted(map));
}

START_TEST(growth_is_even_and_moves_only_the_newcomers_share)
{
    struct map *map = new_map((uint8_t)_i);

    for (size_t count = 1; count <= 40; count++) {
        add_node(map, 1000000 + count % 3 * 1000, "");

        size_t moved = place(map);
        size_t share = copies_of(map, count - 1, false);
        ck_assert_double_le(unevenness(map), 1.15);
        /* A split doubles the difference of one copy between nodes, which is then evened out. */
        ck_assert_uint_le(moved, share + share / 4);
        for (size_t i = 0; i < count; i++)
            ck_assert_uint_le(copies_of(map, i, true), map->range_count / count + 2);
        ck_assert_uint_eq(place(map), 0);
    }
    map_release(map);
}
END_TEST

START_TEST(ranges_are_as_few_as_evenness_allows)
{
    static const size_t ranges[] = {1, 4, 4, 16, 16, 16, 32};
    struct map *map = new_map(3);

    for (size_t i = 0; i < COUNT_OF(ranges); i++) {
        add_node(map, 1000, "");
        place(map);
        ck_assert_uint_eq(map->range_count, ranges[i]);
    }
    map_release(map);
}
END_TEST

START_TEST(shares_follow_capacity)
{
    struct random random = {(uint64_t)_i};
    struct map *map = new_map(3);

    for (size_t count = 1; count <= 30; count++) {
        add_node(map, 1000 + random_below(&random, 1500), "");
        place(map);
        /* With fewer, a large node's share may be more than one copy of everything. */
        if (count >= 6)
            ck_assert_double_le(unevenness(map), 1.15);
    }
    map_release(map);
}
END_TEST

START_TEST(chains_span_as_many_zones_as_there_are)
{
    static const char *const zones[] = {"a", "b", "c", "d"};
    size_t zone_count = (size_t)_i;
    struct map *map = new_map(3);

    /* Zone by zone, so that each new zone has to be brought into chains that are complete. */
    for (size_t i = 0; i < 4 * zone_count; i++) {
        add_node(map, 1000, zones[i / 4]);
        place(map);
        for (const struct map_range *at = map->ranges; at < map->ranges + map->range_count; at++) {
            unsigned seen = 0;
            for (size_t j = 0; j < at->member_count; j++)
                seen |= 1U << at->members[j] / 4;
            ck_assert_int_eq(__builtin_popcount(seen), (int)min_size(i / 4 + 1, 3));
        }
    }
    ck_assert_double_le(unevenness(map), 1.15);
    map_release(map);
}
END_TEST

START_TEST(a_drain_moves_little_more_than_the_leavers_share)
{
    struct map *map = new_map(3);

    for (size_t i = 0; i < 10; i++)
        add_node(map, 1000, "");
    place(map);
    for (size_t i = 0; i < 5; i++) {
        size_t share = copies_of(map, i, false);
        map->nodes[i].draining = true;
        ck_assert_uint_le(place(map), share + 2);
        ck_assert_uint_eq(copies_of(map, i, false), 0);
        ck_assert_double_le(unevenness(map), 1.15);
    }
    map_release(map);
}
END_TEST

UNIT_SUITE(placement, tests)
{
    tcase_add_loop_test(tests, growth_is_even_and_moves_only_the_newcomers_share, 1,
                        MAP_REPLICAS_MAX + 1);
    tcase_add_test(tests, ranges_are_as_few_as_evenness_allows);
    tcase_add_loop_test(tests, shares_follow_capacity, 0, 10);
    tcase_add_loop_test(tests, chains_span_as_many_zones_as_there_are, 1, 5);
    tcase_add_test(tests, a_drain_moves_little_more_than_the_leavers_share);
}
