/* Changes of manager: by hand, by inheritance and by election. */
#include "cluster/map/map_edit.h"
#include "cluster/membership/local_node.h"
#include "unit/fleet.h"
#include "unit/unit.h"

static struct fleet *elective(uint64_t seed, size_t count)
{
    struct fleet *fleet = fleet_new(seed);

    for (size_t i = 0; i < FLEET_NODES_MAX; i++) {
        fleet->nodes[i].uses_election = true;
        fleet->nodes[i].config.join = NULL;
    }
    fleet_form(fleet, count);
    return fleet;
}

START_TEST(forget_hands_the_role_on_and_the_old_manager_stays_out)
{
    struct fleet *fleet = fleet_formed(4);
    uint64_t epoch = fleet->map->epoch;

    fleet_kill(fleet, 0);
    fleet_run(fleet, HEARTBEAT_MS);
    ck_assert_int_eq(fleet_order(fleet, 2, FORGET, NODE(0), NULL), ADMIN_DONE);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet_manager(fleet), 2);
    ck_assert_uint_gt(fleet->map->epoch >> MAP_TERM_SHIFT, epoch >> MAP_TERM_SHIFT);
    ck_assert_uint_lt(fleet->map->epoch, UINT64_C(1) << 53);

    epoch = fleet->map->epoch;
    fleet_start(fleet, 0);
    fleet_run(fleet, 1000);
    ASSERT_SAYS(fleet->nodes[0].failure.text, "removed from the cluster");
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_forgotten_founder_that_starts_empty_founds_no_second_cluster)
{
    struct fleet *fleet = fleet_formed(3);

    fleet_kill(fleet, 0);
    fleet_run(fleet, HEARTBEAT_MS);
    ck_assert_int_eq(fleet_order(fleet, 2, FORGET, NODE(0), NULL), ADMIN_DONE);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 0));
    fleet_wipe(fleet, 0, true);
    fleet_start(fleet, 0);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet_manager(fleet), 2);
    fleet_free(fleet);
}
END_TEST

START_TEST(forget_falls_back_on_the_newest_stale_copy)
{
    struct fleet *fleet = fleet_formed(3);
    size_t newest = 1 + (size_t)_i % 2;
    size_t successor = 1 + (size_t)_i / 2;

    for (size_t i = 1; i < 3; i++) {
        fleet->nodes[i].stale_record = i == newest ? 200 : 100;
        fleet->nodes[i].unusable = true;
    }
    FLEET_AWAIT(fleet, fleet_chains(fleet, 1) + fleet_chains(fleet, 2) == 0);
    fleet_run(fleet, HEARTBEAT_MS);
    fleet_kill(fleet, 0);
    fleet->nodes[1].unusable = fleet->nodes[2].unusable = false;
    fleet->copy_ms = 1000;
    fleet_run(fleet, HEARTBEAT_MS);
    ck_assert_int_eq(fleet_order(fleet, successor, FORGET_WITH_LOSS, NODE(0), NULL), ADMIN_DONE);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 0) == NULL);
    ck_assert_uint_eq(fleet_chains(fleet, newest), fleet->map->range_count);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_node_that_the_elected_manager_refuses_stops)
{
    struct fleet *fleet = elective(1, 3);
    bool is_new = _i == 0;
    size_t refused = is_new ? 3 : (fleet_manager(fleet) + 1) % 3;

    fleet_kill(fleet, refused);
    fleet->nodes[refused].has_wrong_secret = true;
    fleet_start(fleet, refused);
    FLEET_AWAIT(fleet, fleet->nodes[refused].membership == NULL);
    ASSERT_SAYS(fleet->nodes[refused].failure.text, "secret");
    fleet_free(fleet);
}
END_TEST

START_TEST(a_manager_that_others_hear_is_not_succeeded)
{
    struct fleet *fleet = fleet_formed(3);
    struct error text;

    fleet_cut(fleet, 0, 2, true);
    fleet_run(fleet, 2000);
    ck_assert_int_eq(fleet_order(fleet, 2, FORGET_WITH_LOSS, NODE(0), &text), ADMIN_BUSY);
    ASSERT_SAYS(text.text, "running");
    fleet_cut(fleet, 0, 2, false);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet_manager(fleet), 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_map_that_only_some_saw_does_not_fork_a_chain)
{
    struct fleet *fleet = fleet_new(1);
    struct error text;

    fleet->nodes[0].config.role = ROLE_FRONT;
    fleet_form(fleet, 3);
    fleet_isolate(fleet, 2, true);
    FLEET_AWAIT(fleet, fleet_chains(fleet, 2) == 0);
    fleet_run(fleet, HEARTBEAT_MS);
    fleet_kill(fleet, 0);
    fleet_kill(fleet, 1);
    ck_assert_int_eq(fleet_order(fleet, 2, FORGET, NODE(0), &text), ADMIN_REFUSED);
    ASSERT_SAYS(text.text, "node1 does not answer, and may have a newer map");

    fleet_start(fleet, 1);
    fleet_isolate(fleet, 2, false);
    fleet->copy_ms = 1000;
    ck_assert_int_eq(fleet_order(fleet, 2, FORGET, NODE(0), NULL), ADMIN_DONE);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 0) == NULL);
    ck_assert_uint_eq(fleet_chains(fleet, 2), 0);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_promise_bars_other_successors_and_maps_of_the_old_term)
{
    struct fleet *fleet = fleet_formed(2);
    struct env env = {.clock = &fleet->clock.clock};
    struct local_node local = {.config = fleet->nodes[2].config, .env = &env};
    struct map *late = map_copy(fleet->map);
    struct map *new_term = map_copy(fleet->map);

    late->epoch++;
    new_term->epoch = map_next_term(new_term->epoch, 0);
    ck_assert(local_node_open(&local, &local.failure));
    local_node_take_map(&local, fleet->map);
    ck_assert(local_node_wants_map(&local, late));

    ck_assert(local_node_promise(&local, 1));
    ck_assert(!local_node_promise(&local, 2));
    ck_assert(!local_node_wants_map(&local, late));
    ck_assert(local_node_wants_map(&local, new_term));

    fleet_run(fleet, PROMISE_MS);
    ck_assert(local_node_wants_map(&local, late));
    ck_assert(local_node_promise(&local, 2));
    local_node_close(&local);
    map_release(late);
    map_release(new_term);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_founder_that_lost_its_state_finds_its_cluster)
{
    struct fleet *fleet = fleet_new(1);
    bool durable = _i & 1;
    size_t holders = _i & 2 ? 3 : 4;

    fleet->nodes[0].config.role = holders == 3 ? ROLE_FRONT : ROLE_BOTH;
    for (size_t i = 0; i < (holders == 3 ? 1 : holders); i++)
        fleet_wipe(fleet, i, durable); /* nodes that hold data all have a disk, or none has */
    fleet_form(fleet, 4);

    uint64_t old_id = fleet->map->manager_id;
    fleet_kill(fleet, 0);
    fleet_wipe(fleet, 0, durable);
    fleet_start(fleet, 0);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 0)->id != old_id && fleet_is_ok(fleet, holders, 0));
    ck_assert_uint_eq(fleet_manager(fleet), 0);
    ck_assert_uint_eq(fleet->map->ranges[0].generation, 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_front_without_a_disk_waits_for_nodes_that_start_long_after_it)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.role = ROLE_FRONT;
    fleet_wipe(fleet, 0, false);
    fleet_form(fleet, 4);

    uint64_t joins = fleet->joins;
    for (size_t i = 0; i < 4; i++)
        fleet_kill(fleet, i);
    for (size_t i = 0; i < 4; i++) {
        fleet_start(fleet, i);
        fleet_run(fleet, 5000);
    }
    ck_assert(fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet->joins, joins);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_drained_manager_names_its_successor)
{
    struct fleet *fleet = _i ? elective(1, 4) : fleet_formed(4);
    size_t old = fleet_manager(fleet);

    ck_assert_int_eq(fleet_order(fleet, 1, DRAIN, NODE(old), NULL), ADMIN_DONE);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ASSERT_SAYS(fleet->nodes[old].failure.text, "removed from the cluster");
    ck_assert_uint_eq(fleet->map->epoch >> MAP_TERM_SHIFT, 0);

    /* The successor is the manager after a restart too. */
    fleet_kill(fleet, fleet_manager(fleet));
    fleet_start(fleet, fleet_manager(fleet));
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(with_elections_any_node_may_die)
{
    struct fleet *fleet = elective(1, 4);

    for (size_t up = 3; up > 0; up--) {
        size_t old = fleet_manager(fleet);
        uint64_t start_ms = fleet_now_ms(fleet);

        fleet_kill(fleet, old);
        FLEET_AWAIT(fleet, fleet_chains(fleet, old) == 0);
        ck_assert_uint_le(fleet_now_ms(fleet) - start_ms, FAKE_ELECTION_LEASE_MS + 1500);
        fleet_run(fleet, 2 * FLEET_REPAIR_DELAY_MS);
        ck_assert_uint_eq(map_health(fleet->map).nodes_up, up);
        ck_assert_int_eq(map_health(fleet->map).state, up == 3 ? CLUSTER_OK : CLUSTER_DEGRADED);
    }
    fleet_free(fleet);
}
END_TEST

START_TEST(while_the_store_is_away_only_changes_wait)
{
    struct fleet *fleet = elective(1, 3);
    size_t victim = (fleet_manager(fleet) + 1) % 3;
    uint64_t epoch = fleet->map->epoch;

    fleet->election.away = true;
    fleet_run(fleet, 5000);
    ck_assert(fleet_is_ok(fleet, 3, 0));
    fleet_kill(fleet, victim);
    fleet_run(fleet, 5000);
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet->election.away = false;
    FLEET_AWAIT(fleet, fleet_chains(fleet, victim) == 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_deposed_leader_changes_nothing)
{
    struct fleet *fleet = elective(1, 3);
    size_t old = fleet_manager(fleet);

    fleet_pause(fleet, old, true);
    FLEET_AWAIT(fleet, fleet_chains(fleet, old) == 0);
    fleet_pause(fleet, old, false);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_ne(fleet_manager(fleet), old);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_leader_that_hears_nobody_makes_way)
{
    struct fleet *fleet = elective(1, 3);
    size_t old = fleet_manager(fleet);

    fleet_isolate(fleet, old, true);
    FLEET_AWAIT(fleet, fleet_chains(fleet, old) == 0);
    fleet_run(fleet, 10000);
    ck_assert_uint_eq(fleet_chains(fleet, (old + 1) % 3), 4);
    ck_assert_uint_eq(fleet_chains(fleet, (old + 2) % 3), 4);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_leader_that_is_the_only_survivor_carries_on)
{
    struct fleet *fleet = elective(1, 3);
    size_t leader = fleet_manager(fleet);

    fleet_kill(fleet, (leader + 1) % 3);
    fleet_kill(fleet, (leader + 2) % 3);
    fleet_run(fleet, 4000);
    ck_assert_int_eq(map_health(fleet->map).state, CLUSTER_DEGRADED);
    fleet_free(fleet);
}
END_TEST

START_TEST(the_map_moves_from_the_file_to_an_elective_store)
{
    struct fleet *fleet = fleet_formed(3);
    uint64_t joins = fleet->joins;

    for (size_t turn = 0; turn < 3; turn++) {
        size_t i = _i ? turn : 2 - turn;

        ck_assert_int_eq(fleet->map->elected, _i && turn > 0);
        fleet_kill(fleet, i);
        fleet->nodes[i].uses_election = true;
        fleet->nodes[i].config.join = NULL;
        fleet_start(fleet, i);
        fleet_run(fleet, 5000);
        ck_assert(fleet_is_ok(fleet, 3, 0));
    }
    ck_assert_uint_eq(fleet->election.map->epoch, fleet->map->epoch);
    ck_assert_uint_eq(fleet->joins, joins);
    fleet_kill(fleet, 0);
    FLEET_AWAIT(fleet, fleet_chains(fleet, 0) == 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(an_emptied_store_is_filled_from_the_nodes)
{
    struct fleet *fleet = elective(1, 3);

    map_assign(&fleet->election.map, NULL);
    fleet_start(fleet, 3);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 4, 0));
    ck_assert_uint_eq(fleet->election.map->epoch, fleet->map->epoch);
    fleet_free(fleet);
}
END_TEST

static void make_trouble(struct fleet *fleet, struct random *random, size_t count)
{
    size_t i = random_below(random, count);
    struct fleet_node *node = &fleet->nodes[i];

    if (node->membership == NULL) {
        fleet_start(fleet, i);
        return;
    }
    switch (random_below(random, 7)) {
    case 0:
        fleet_kill(fleet, i);
        break;
    case 1:
        fleet_pause(fleet, i, !node->paused);
        break;
    case 2:
        fleet_cut(fleet, i, (i + 1 + random_below(random, count - 1)) % count, true);
        break;
    case 3:
        fleet_isolate(fleet, i, false);
        break;
    case 4:
        node->voter.cut_off = !node->voter.cut_off;
        break;
    case 5:
        node->unusable = !node->unusable;
        break;
    default:
        fake_network_break(fleet->world, (unsigned)i);
    }
}

START_TEST(random_trouble_breaks_no_rule_and_mends)
{
    struct random random = {(uint64_t)_i};
    size_t count = 3 + random_below(&random, 4);
    struct fleet *fleet = _i % 2 ? elective(random.state, count) : fleet_formed(count);

    fleet->world->delay_max_us = random_below(&random, 30000);
    fleet->copy_ms = random_below(&random, 500);
    for (int round = 0; round < 40; round++) {
        make_trouble(fleet, &random, count);
        fleet_run(fleet, random_below(&random, 1500));
    }
    for (size_t i = 0; i < count; i++) {
        ck_assert_str_eq(fleet->nodes[i].failure.text, "");
        if (fleet->nodes[i].membership == NULL)
            fleet_start(fleet, i);
        fleet_pause(fleet, i, false);
        fleet_isolate(fleet, i, false);
        fleet->nodes[i].unusable = fleet->nodes[i].voter.cut_off = false;
    }
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, count, 0));
    for (size_t i = 0; i < fleet->map->range_count; i++)
        ck_assert_uint_eq(fleet->map->ranges[i].generation, 0);
    fleet_free(fleet);
}
END_TEST

UNIT_SUITE(failover, tests)
{
    tcase_add_test(tests, forget_hands_the_role_on_and_the_old_manager_stays_out);
    tcase_add_test(tests, a_forgotten_founder_that_starts_empty_founds_no_second_cluster);
    tcase_add_loop_test(tests, forget_falls_back_on_the_newest_stale_copy, 0, 4);
    tcase_add_loop_test(tests, a_node_that_the_elected_manager_refuses_stops, 0, 2);
    tcase_add_test(tests, a_manager_that_others_hear_is_not_succeeded);
    tcase_add_test(tests, a_map_that_only_some_saw_does_not_fork_a_chain);
    tcase_add_test(tests, a_promise_bars_other_successors_and_maps_of_the_old_term);
    tcase_add_loop_test(tests, a_founder_that_lost_its_state_finds_its_cluster, 0, 4);
    tcase_add_test(tests, a_front_without_a_disk_waits_for_nodes_that_start_long_after_it);
    tcase_add_loop_test(tests, a_drained_manager_names_its_successor, 0, 2);
    tcase_add_test(tests, with_elections_any_node_may_die);
    tcase_add_test(tests, while_the_store_is_away_only_changes_wait);
    tcase_add_test(tests, a_deposed_leader_changes_nothing);
    tcase_add_test(tests, a_leader_that_hears_nobody_makes_way);
    tcase_add_test(tests, a_leader_that_is_the_only_survivor_carries_on);
    tcase_add_loop_test(tests, the_map_moves_from_the_file_to_an_elective_store, 0, 2);
    tcase_add_test(tests, an_emptied_store_is_filled_from_the_nodes);
    tcase_add_loop_test(tests, random_trouble_breaks_no_rule_and_mends, 0, 20);
}
