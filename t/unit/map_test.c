#include "cluster/map/map_codec.h"
#include "cluster/map/map_edit.h"
#include "unit/fleet.h"
#include "unit/unit.h"

static struct map *sample_map(void)
{
    struct fleet *fleet = fleet_formed(5);
    struct map *map = map_copy(fleet->map);

    fleet_free(fleet);
    return map;
}

START_TEST(a_map_survives_encoding_and_no_prefix_of_it_does)
{
    struct map *map = sample_map();
    struct buffer bytes = {0};
    struct error error;

    map_encode(&bytes, map);
    const struct map *decoded = map_decode(buffer_slice(&bytes), &error);
    ck_assert(decoded != NULL && !map_differs(decoded, map));
    ck_assert_uint_eq(decoded->hash_secret, map->hash_secret);
    ck_assert_uint_eq(decoded->next_number, map->next_number);
    for (size_t length = 0; length < buffer_length(&bytes); length++)
        ck_assert_ptr_null(map_decode((struct slice){bytes.memory, length}, &error));
    buffer_free(&bytes);
    map_release(decoded);
    map_release(map);
}
END_TEST

/* Release 0.1 reads only format 1. */
START_TEST(only_a_failure_timeout_of_its_own_gives_a_map_format_2)
{
    struct map *map = sample_map();
    struct buffer bytes = {0};
    struct error error;

    map->failure_timeout_ms = FAILURE_TIMEOUT_DEFAULT_MS + (uint32_t)_i;
    map_encode(&bytes, map);
    ck_assert_int_eq(bytes.memory[0], 1 + _i);
    const struct map *decoded = map_decode(buffer_slice(&bytes), &error);
    ck_assert_uint_eq(decoded->failure_timeout_ms, map->failure_timeout_ms);

    bytes.memory[0] = 3;
    ck_assert_ptr_null(map_decode(buffer_slice(&bytes), &error));
    ASSERT_SAYS(error.text, "needs a newer fawnd");
    buffer_free(&bytes);
    map_release(decoded);
    map_release(map);
}
END_TEST

START_TEST(a_change_is_small_and_needs_its_base)
{
    struct map *base = sample_map();
    struct map *map = map_copy(base);
    struct buffer bytes = {0};
    struct error error;

    map->ranges[5].version = ++map->epoch;
    map_range_remove_member(&map->ranges[5], 0);
    map->nodes[2].down = true;
    map_encode_change(&bytes, map, base);
    ck_assert_uint_le(buffer_length(&bytes), 200);

    const struct map *decoded = map_decode_change(buffer_slice(&bytes), base, &error);
    ck_assert(decoded != NULL && !map_differs(decoded, map));
    ck_assert_ptr_null(map_decode(buffer_slice(&bytes), &error));
    ck_assert_ptr_null(map_decode_change(buffer_slice(&bytes), map, &error));
    buffer_free(&bytes);
    map_release(decoded);
    map_release(map);
    map_release(base);
}
END_TEST

/* Returns words that the refusal should have. */
static const char *spoil(struct map *map, int how)
{
    struct map_range *range = &map->ranges[3];

    switch (how) {
    case 0:
        map->range_count--;
        return "do not cover";
    case 1:
        range->span = map->ranges[2].span;
        return "overlap";
    case 2:
        range->members[1] = range->members[0];
        return "twice";
    case 3:
        range->targets[0] = 77;
        return "does not exist";
    case 4:
        range->synced_count = 1;
        return "synced members";
    case 5:
        range->joiner = range->members[0];
        return "joiner";
    case 6:
        range->version = map->epoch + 1;
        return "newer than the map";
    case 7:
        map->nodes[2].id = map->nodes[1].id;
        return "one id";
    case 8:
        map->manager_id++;
        return "manager";
    default:
        map->min_replicas = 4;
        return "replicas";
    }
}

START_TEST(a_map_that_breaks_a_promise_is_refused)
{
    struct map *map = sample_map();
    const char *words = spoil(map, _i);
    struct buffer bytes = {0};
    struct error error;

    map_encode(&bytes, map);
    ck_assert_ptr_null(map_decode(buffer_slice(&bytes), &error));
    ASSERT_SAYS(error.text, words);
    buffer_free(&bytes);
    map_release(map);
}
END_TEST

START_TEST(each_hash_finds_its_range)
{
    struct map *map = sample_map();

    for (const struct map_range *at = map->ranges; at < map->ranges + map->range_count; at++) {
        ck_assert_ptr_eq(map_range_of(map, at->span.first), at);
        ck_assert_ptr_eq(map_range_of(map, span_last(at->span)), at);
    }
    map_release(map);
}
END_TEST

START_TEST(health_is_that_of_the_worst_chain)
{
    struct map *map = sample_map();
    struct map_range *range = &map->ranges[7];

    ck_assert_int_eq(map_health(map).state, CLUSTER_OK);
    range->target_count--;
    ck_assert_int_eq(map_health(map).state, CLUSTER_REBALANCING);
    map_range_remove_member(range, 2);
    ck_assert_int_eq(map_health(map).state, CLUSTER_DEGRADED);
    map->min_replicas = 3;
    ck_assert_int_eq(map_health(map).state, CLUSTER_UNAVAILABLE);
    map_release(map);
}
END_TEST

UNIT_SUITE(map, tests)
{
    tcase_add_test(tests, a_map_survives_encoding_and_no_prefix_of_it_does);
    tcase_add_loop_test(tests, only_a_failure_timeout_of_its_own_gives_a_map_format_2, 0, 2);
    tcase_add_test(tests, a_change_is_small_and_needs_its_base);
    tcase_add_loop_test(tests, a_map_that_breaks_a_promise_is_refused, 0, 10);
    tcase_add_test(tests, each_hash_finds_its_range);
    tcase_add_test(tests, health_is_that_of_the_worst_chain);
}
