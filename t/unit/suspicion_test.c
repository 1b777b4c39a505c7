/* How soon a node or a manager that has gone is given up, and when it must not be. */
#include "cluster/manager/manager.h"
#include "unit/fleet.h"
#include "unit/unit.h"

/* The time until the node is in no chain. */
static uint64_t await_drop(struct fleet *fleet, size_t i)
{
    uint64_t start_ms = fleet_now_ms(fleet);

    FLEET_AWAIT(fleet, fleet_chains(fleet, i) == 0);
    return fleet_now_ms(fleet) - start_ms;
}

static struct fleet *elective_at_rest(size_t count)
{
    struct fleet *fleet = fleet_new(1);

    for (size_t i = 0; i < FLEET_NODES_MAX; i++) {
        fleet->nodes[i].uses_election = true;
        fleet->nodes[i].config.join = NULL;
    }
    fleet_form(fleet, count);
    fleet_run(fleet, 5000);
    return fleet;
}

START_TEST(a_crashed_member_is_dropped_at_once)
{
    struct fleet *fleet = elective_at_rest(3);
    size_t manager = fleet_manager(fleet);

    fleet_kill(fleet, (manager + 1) % 3);
    ck_assert_uint_le(await_drop(fleet, (manager + 1) % 3), 2 * HEARTBEAT_MS);
    ASSERT_SAYS(fleet->nodes[manager].log.text, "refuses connections");
    fleet_free(fleet);
}
END_TEST

START_TEST(a_broken_link_to_the_manager_drops_nobody)
{
    struct fleet *fleet = elective_at_rest(3);
    uint64_t epoch = fleet->map->epoch;

    while (fake_network_break(fleet->world, fleet->nodes[fleet_manager(fleet)].endpoint.host))
        continue;
    fleet_run(fleet, 5000);
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_free(fleet);
}
END_TEST

/* The others may have lost their last writes with their power, and the crashed node has them. */
START_TEST(a_crashed_member_stays_if_the_others_fall_silent_with_it)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.role = ROLE_FRONT;
    fleet_form(fleet, 4);
    fleet_run(fleet, 5000);

    fleet_pause(fleet, 2, true);
    fleet_pause(fleet, 3, true);
    fleet_kill(fleet, 1);
    fleet_run(fleet, 2000);
    ck_assert_uint_eq(fleet_chains(fleet, 1), fleet->map->range_count);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_crashed_manager_is_deposed_at_once)
{
    struct fleet *fleet = elective_at_rest((size_t)_i);
    size_t manager = fleet_manager(fleet);

    fleet_kill(fleet, manager);
    ck_assert_uint_le(await_drop(fleet, manager), 3 * HEARTBEAT_MS);
    ck_assert_uint_eq(fleet->election.depositions, 1);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_successor_gives_the_others_time_to_dial_it)
{
    struct fleet *fleet = elective_at_rest(3);
    const struct map *map = fleet->map;
    struct manager_config config = {.node_id = map->nodes[1].id, .grace_ms = 500, .elected = true};
    struct manager *successor = manager_open(&config, &fleet->nodes[0].env, map);

    manager_note_deposed(successor, map->nodes[0].id, fleet_now_ms(fleet));
    for (unsigned waited_ms = 0; waited_ms < config.grace_ms; waited_ms += HEARTBEAT_MS) {
        ck_assert(!manager_is_isolated(successor));
        fleet_run(fleet, HEARTBEAT_MS);
        manager_tick(successor);
    }
    ck_assert(manager_is_isolated(successor));
    manager_free(successor);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_frozen_manager_is_deposed_after_the_failure_timeout)
{
    struct fleet *fleet = elective_at_rest((size_t)_i);
    size_t manager = fleet_manager(fleet);

    fleet_pause(fleet, manager, true);
    uint64_t waited_ms = await_drop(fleet, manager);
    ck_assert_uint_ge(waited_ms, FAILURE_TIMEOUT_DEFAULT_MS - HEARTBEAT_MS);
    ck_assert_uint_le(waited_ms, FAILURE_TIMEOUT_DEFAULT_MS + 3 * HEARTBEAT_MS);

    fleet_pause(fleet, manager, false);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, (size_t)_i, 0));
    ck_assert_uint_eq(fleet->election.depositions, 1);
    fleet_free(fleet);
}
END_TEST

START_TEST(the_next_successor_steps_in_if_the_first_has_died_too)
{
    struct fleet *fleet = elective_at_rest(6);
    size_t manager = fleet_manager(fleet);
    size_t first = 0;

    while (fleet_entry(fleet, first) != &fleet->map->nodes[1])
        first++;
    ck_assert_ptr_eq(fleet_entry(fleet, manager), &fleet->map->nodes[0]);
    fleet_kill(fleet, manager);
    fleet_kill(fleet, first);
    ck_assert_uint_le(await_drop(fleet, manager), 5 * HEARTBEAT_MS);
    fleet_free(fleet);
}
END_TEST

static bool is_among_successors(struct fleet *fleet, size_t i, int count)
{
    ptrdiff_t place = fleet_entry(fleet, i) - fleet->map->nodes;

    return place >= 1 && place <= count;
}

/* One or two nodes that have lost the manager are a minority, though they are the first in line.
 * The manager still hears them at first, so no map that drops them ends their challenge. */
START_TEST(a_minority_deposes_nobody)
{
    struct fleet *fleet = elective_at_rest(5);
    size_t manager = fleet_manager(fleet);

    ck_assert_ptr_eq(fleet_entry(fleet, manager), &fleet->map->nodes[0]);
    for (size_t a = 0; a < 5; a++)
        for (size_t b = 0; b < 5; b++)
            if (is_among_successors(fleet, a, _i) && !is_among_successors(fleet, b, _i))
                fake_network_block(fleet->world, (unsigned)b, (unsigned)a, true);
    fleet_run(fleet, 10000);
    ck_assert_uint_eq(fleet->election.depositions, 0);
    ck_assert_uint_eq(fleet_manager(fleet), manager);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_manager_that_others_hear_is_not_deposed)
{
    struct fleet *fleet = elective_at_rest(3);
    size_t manager = fleet_manager(fleet);

    fleet_cut(fleet, manager, (manager + (size_t)_i) % 3, true);
    fleet_run(fleet, 10000);
    ck_assert_uint_eq(fleet->election.depositions, 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(the_founders_failure_timeout_is_the_clusters)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.failure_timeout_ms = 3000;
    fleet_form(fleet, 3);
    fleet_run(fleet, 10000);
    ASSERT_SAYS(fleet->nodes[1].log.text, "--failure-timeout 3000 applies");
    fleet_pause(fleet, 2, true);
    uint64_t waited_ms = await_drop(fleet, 2);
    ck_assert_uint_ge(waited_ms, 3000 - HEARTBEAT_MS);
    ck_assert_uint_le(waited_ms, 3000 + 2 * HEARTBEAT_MS);
    fleet_free(fleet);
}
END_TEST

UNIT_SUITE(suspicion, tests)
{
    tcase_add_test(tests, a_crashed_member_is_dropped_at_once);
    tcase_add_test(tests, a_broken_link_to_the_manager_drops_nobody);
    tcase_add_test(tests, a_crashed_member_stays_if_the_others_fall_silent_with_it);
    tcase_add_loop_test(tests, a_crashed_manager_is_deposed_at_once, 2, 8);
    tcase_add_loop_test(tests, a_frozen_manager_is_deposed_after_the_failure_timeout, 3, 8);
    tcase_add_test(tests, a_successor_gives_the_others_time_to_dial_it);
    tcase_add_test(tests, the_next_successor_steps_in_if_the_first_has_died_too);
    tcase_add_loop_test(tests, a_minority_deposes_nobody, 1, 3);
    tcase_add_loop_test(tests, a_manager_that_others_hear_is_not_deposed, 1, 3);
    tcase_add_test(tests, the_founders_failure_timeout_is_the_clusters);
}
