/* What the manager does about failures, growth and orders. */
#include "cluster/manager/commands.h"
#include "cluster/manager/node_table.h"
#include "cluster/map/map_edit.h"
#include "cluster/timing.h"
#include "sim/fake_clock.h"
#include "sim/fake_log.h"
#include "unit/fleet.h"
#include "unit/unit.h"

/* Node 0 is a front, so that the manager outlives whatever happens to the chains. */
static struct fleet *behind_front(size_t backs, bool durable, uint8_t replicas)
{
    struct fleet *fleet = fleet_new(backs);

    fleet->nodes[0].config.role = ROLE_FRONT;
    fleet->nodes[0].config.replicas = replicas;
    for (size_t i = 1; i <= backs; i++)
        fleet_wipe(fleet, i, durable);
    fleet_form(fleet, backs + 1);
    return fleet;
}

static size_t count_given_up(const struct fleet *fleet)
{
    size_t count = 0;

    for (size_t i = 0; i < fleet->map->range_count; i++)
        count += fleet->map->ranges[i].generation != 0;
    return count;
}

START_TEST(a_silent_node_leaves_all_chains_at_once_and_stays_a_target)
{
    struct fleet *fleet = behind_front(5, true, 3);
    uint64_t epoch = fleet->map->epoch;
    size_t share = fleet_chains(fleet, 2);
    uint64_t joins = fleet->joins;

    fleet_pause(fleet, 2, true);
    fleet_run(fleet, FAILURE_TIMEOUT_DEFAULT_MS - HEARTBEAT_MS - FLEET_STEP_MS);
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_run(fleet, 3 * HEARTBEAT_MS);
    ck_assert_uint_eq(fleet->map->epoch, epoch + 1);
    ck_assert_uint_eq(fleet_chains(fleet, 2), 0);
    ck_assert_int_eq(map_health(fleet->map).state, CLUSTER_DEGRADED);

    fleet_run(fleet, FLEET_REPAIR_DELAY_MS - 4 * HEARTBEAT_MS);
    ck_assert_uint_eq(fleet_targets(fleet, 2), share);
    fleet_pause(fleet, 2, false);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 5, 0));
    ck_assert_uint_eq(fleet->joins - joins, share);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_dead_node_is_replaced_after_the_repair_delay)
{
    struct fleet *fleet = behind_front(5, true, 3);
    uint64_t start_ms = fleet_now_ms(fleet);

    fleet_kill(fleet, 2);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 4, 1));
    ck_assert_uint_ge(fleet_now_ms(fleet) - start_ms, FLEET_REPAIR_DELAY_MS);
    fleet_start(fleet, 2);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 5, 0));
    ck_assert_uint_ge(fleet_chains(fleet, 2), 9);
    fleet_free(fleet);
}
END_TEST

START_TEST(when_all_die_together_none_is_dropped)
{
    struct fleet *fleet = behind_front(3, true, 3);
    uint64_t version = fleet->map->ranges[0].version;

    for (size_t i = 1; i <= 3; i++)
        fleet_kill(fleet, i);
    fleet_run(fleet, 2 * FLEET_REPAIR_DELAY_MS);
    ck_assert_int_eq(map_health(fleet->map).state, CLUSTER_UNAVAILABLE);
    for (size_t i = 1; i <= 3; i++) {
        fleet_start(fleet, i);
        fleet_run(fleet, 2 * HEARTBEAT_MS);
    }
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet->map->ranges[0].version, version);
    fleet_free(fleet);
}
END_TEST

START_TEST(only_forget_promotes_a_stale_copy)
{
    struct fleet *fleet = behind_front(2, true, 3);
    struct error text;

    fleet_kill(fleet, 1);
    FLEET_AWAIT(fleet, fleet_chains(fleet, 1) == 0);
    ck_assert_int_eq(fleet_order(fleet, 0, FORGET_WITH_LOSS, NODE(2), &text), ADMIN_BUSY);
    ASSERT_SAYS(text.text, "is running");
    fleet_kill(fleet, 2);
    fleet_run(fleet, FAILURE_TIMEOUT_DEFAULT_MS);
    fleet_start(fleet, 1);
    fleet_start(fleet, 3);
    fleet_run(fleet, 3 * FLEET_REPAIR_DELAY_MS);
    ck_assert_uint_eq(fleet_chains(fleet, 2), 4);
    ck_assert_uint_eq(fleet_chains(fleet, 1), 0);

    ck_assert_int_eq(fleet_order(fleet, 1, FORGET, NODE(2), &text), ADMIN_REFUSED);
    ASSERT_SAYS(text.text, "last synced copy of 4 of 4");
    fleet->copy_ms = 1000;
    ck_assert_int_eq(fleet_order(fleet, 1, FORGET_WITH_LOSS, NODE(2), NULL), ADMIN_DONE);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 2) == NULL);
    ck_assert_uint_eq(count_given_up(fleet), 4);
    ck_assert_uint_eq(fleet_chains(fleet, 1), 4);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 0));

    fleet_start(fleet, 2);
    FLEET_AWAIT(fleet, fleet->nodes[2].membership == NULL);
    ASSERT_SAYS(fleet->nodes[2].failure.text, "removed from the cluster");
    ck_assert(!fleet_start(fleet, 2));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_paused_manager_suspects_nobody)
{
    struct fleet *fleet = fleet_formed(4);
    uint64_t epoch = fleet->map->epoch;

    fleet_pause(fleet, 0, true);
    fleet_run(fleet, 350 + 700 * (uint64_t)_i);
    fleet_pause(fleet, 0, false);
    fleet_run(fleet, 5000);
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_leaving_node_is_dropped_at_once_unless_it_is_the_last)
{
    struct fleet *fleet = behind_front(2, true, 3);

    membership_leave(fleet->nodes[1].membership);
    fleet_run(fleet, 3 * FLEET_STEP_MS);
    ck_assert_uint_eq(fleet_chains(fleet, 1), 0);
    membership_leave(fleet->nodes[2].membership);
    fleet_run(fleet, 2000);
    ck_assert_uint_eq(fleet_chains(fleet, 1), 0);
    ck_assert_uint_eq(fleet_chains(fleet, 2), 4);
    for (size_t i = 1; i <= 2; i++) {
        fleet_kill(fleet, i);
        fleet_start(fleet, i);
    }
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_damaged_member_fetches_again)
{
    struct fleet *fleet = behind_front(3, true, 3);
    uint64_t joins = fleet->joins;

    fleet->nodes[2].damaged = true;
    FLEET_AWAIT(fleet, fleet_chains(fleet, 2) == 0);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet->joins - joins, 4);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_failed_disk_is_replaced_until_its_node_restarts)
{
    struct fleet *fleet = behind_front(4, true, 3);

    fleet->nodes[2].unusable = true;
    fleet_run(fleet, 2 * HEARTBEAT_MS);
    ck_assert_uint_eq(fleet_chains(fleet, 2), 0);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 4, 0));

    uint64_t epoch = fleet->map->epoch;
    fleet_run(fleet, 4 * FLEET_REPAIR_DELAY_MS);
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_kill(fleet, 2);
    fleet->nodes[2].unusable = false;
    fleet_start(fleet, 2);
    FLEET_AWAIT(fleet, fleet_chains(fleet, 2) == 12);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_broken_link_takes_one_end_out_and_does_not_flap)
{
    struct fleet *fleet = behind_front(3, true, 3);

    fleet_cut(fleet, 1, 2, true);
    fleet_run(fleet, 1300);
    ck_assert_uint_eq(fleet_chains(fleet, 1) * fleet_chains(fleet, 2), 0);
    ck_assert_uint_eq(fleet_chains(fleet, 1) + fleet_chains(fleet, 2), 4);
    ASSERT_SAYS(fleet->nodes[0].log.text, "check the network between them");

    uint64_t epoch = fleet->map->epoch;
    for (int i = 0; i < 10; i++) {
        fleet_cut(fleet, 1, 2, false);
        fleet_run(fleet, 500);
        fleet_cut(fleet, 1, 2, true);
        fleet_run(fleet, 2000);
    }
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_cut(fleet, 1, 2, false);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(chains_are_rebuilt_around_a_link_that_stays_broken)
{
    struct fleet *fleet = behind_front(5, true, 3);

    fleet_cut(fleet, 1, 2, true);
    FLEET_AWAIT(fleet, !fleet_is_ok(fleet, 5, 0));
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 5, 0));

    uint64_t epoch = fleet->map->epoch;
    fleet_run(fleet, 4 * FLEET_REPAIR_DELAY_MS);
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_new_node_at_an_old_address_takes_over_its_ranges_at_once)
{
    struct fleet *fleet = behind_front(5, _i, 3);
    uint64_t old_id = fleet_entry(fleet, 2)->id;
    size_t share = fleet_chains(fleet, 2);
    uint64_t joins = fleet->joins;
    uint64_t start_ms = fleet_now_ms(fleet);

    fleet_kill(fleet, 2);
    fleet_wipe(fleet, 2, _i);
    fleet_start(fleet, 2);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 2)->id != old_id && fleet_is_ok(fleet, 5, 0));
    ck_assert_uint_lt(fleet_now_ms(fleet) - start_ms, FAILURE_TIMEOUT_DEFAULT_MS);
    ck_assert_uint_eq(fleet->joins - joins, share);
    ck_assert_uint_eq(count_given_up(fleet), 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_replaced_node_with_a_disk_keeps_its_entry_for_an_hour)
{
    struct fleet *fleet = behind_front(2, _i, 3);
    uint64_t old_id = fleet_entry(fleet, 2)->id;

    fleet_kill(fleet, 2);
    fleet_wipe(fleet, 2, _i);
    fleet_start(fleet, 2);
    fleet_run(fleet, _i ? TOMBSTONE_MS - 1000 : 1000);
    ck_assert(fleet_is_ok(fleet, 2, 0));
    ck_assert_int_eq(map_node_by_id(fleet->map, old_id) != NULL, _i);
    FLEET_AWAIT(fleet, map_node_by_id(fleet->map, old_id) == NULL);
    fleet_free(fleet);
}
END_TEST

START_TEST(memory_is_given_up_once_every_member_is_replaced_and_a_disk_never)
{
    bool durable = _i;
    struct fleet *fleet = behind_front(2, durable, 3);

    fleet_kill(fleet, 1);
    fleet_kill(fleet, 2);
    for (size_t i = 1; i <= 2; i++) {
        ck_assert_uint_eq(count_given_up(fleet), 0);
        fleet_wipe(fleet, i, durable);
        fleet_start(fleet, i);
        fleet_run(fleet, 2 * FLEET_REPAIR_DELAY_MS);
    }
    ck_assert_uint_eq(count_given_up(fleet), durable ? 0 : 4);
    if (durable)
        ck_assert_int_eq(fleet_order(fleet, 0, FORGET_WITH_LOSS, NODE(1) | NODE(2), NULL),
                         ADMIN_DONE);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 0));
    ck_assert_uint_eq(count_given_up(fleet), 4);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_cluster_grows_and_shrinks_with_its_ranges)
{
    struct fleet *fleet = fleet_formed(1);

    fleet->copy_ms = 200;
    for (size_t i = 1; i < 12; i++) {
        fleet_start(fleet, i);
        FLEET_AWAIT(fleet, fleet_is_ok(fleet, i + 1, 0));
    }
    ck_assert_uint_eq(fleet->map->range_count, 32);
    for (size_t i = 11; i > 0; i--) {
        static const size_t ranges_left[] = {0, 1, 4, 4, 16, 32, 32, 32, 32, 32, 32, 32};
        ck_assert_int_eq(fleet_order(fleet, 1, DRAIN, NODE(i), NULL), ADMIN_DONE);
        FLEET_AWAIT(fleet, fleet_is_ok(fleet, i, 0));
        ASSERT_SAYS(fleet->nodes[i].failure.text, "removed from the cluster");
        ck_assert_uint_eq(fleet->map->range_count, ranges_left[i]);
    }
    ck_assert_uint_eq(count_given_up(fleet), 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_merging_member_holds_its_range_still)
{
    struct fleet *fleet = fleet_formed(4);

    fleet_order(fleet, 0, DRAIN, NODE(3), NULL);
    FLEET_AWAIT(fleet, fleet->map->range_count == 8);
    fleet->nodes[1].merging = true;
    fleet_run(fleet, 5000);
    ck_assert_uint_eq(fleet->map->range_count, 8);
    ck_assert_int_eq(map_health(fleet->map).state, CLUSTER_REBALANCING);
    fleet->nodes[1].merging = false;
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet->map->range_count, 4);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_drain_with_nowhere_to_go_is_refused)
{
    struct fleet *fleet = behind_front(2, true, 3);
    struct error text;

    ck_assert_int_eq(fleet_order(fleet, 1, DRAIN, NODE(1) | NODE(2), &text), ADMIN_REFUSED);
    ASSERT_SAYS(text.text, "add a node first");
    ck_assert_int_eq(fleet_order(fleet, 1, DRAIN, NODE(7), &text), ADMIN_REFUSED);
    ASSERT_SAYS(text.text, "no node is called node7");
    fleet_kill(fleet, 2);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 2)->down);
    ck_assert_int_eq(fleet_order(fleet, 1, DRAIN, NODE(1), &text), ADMIN_REFUSED);
    ASSERT_SAYS(text.text, "node2 is down");
    ck_assert_int_eq(fleet_order(fleet, 1, DRAIN, NODE(0), NULL), ADMIN_DONE); /* a front */
    FLEET_AWAIT(fleet, fleet_entry(fleet, 0) == NULL);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_join_splits_the_ring_a_quarter_at_a_time)
{
    struct fleet *fleet = fleet_formed(3);
    uint64_t last_ms = 0;

    fleet_start(fleet, 3);
    for (size_t count = 4; count < 16; count += 3) {
        ck_assert_uint_eq(fleet_targets(fleet, 0), count);
        FLEET_AWAIT(fleet, fleet->map->range_count != count);
        ck_assert_uint_eq(fleet->map->range_count, count + 3);
        ck_assert_uint_ge(fleet_now_ms(fleet), last_ms + HEARTBEAT_MS);
        last_ms = fleet_now_ms(fleet);
    }
    fleet_free(fleet);
}
END_TEST

START_TEST(a_chain_is_left_alone_between_the_steps_of_a_move)
{
    struct fleet *fleet = fleet_formed(3);
    size_t i = 0;

    fleet_start(fleet, 3);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 3) != NULL && fleet_targets(fleet, 3) > 0);
    while (!map_range_targets(&fleet->map->ranges[i], fleet_entry(fleet, 3)->number))
        i++;
    FLEET_AWAIT(fleet, fleet->map->ranges[i].member_count == 4);

    uint64_t joined_ms = fleet_now_ms(fleet);
    FLEET_AWAIT(fleet, fleet->map->ranges[i].member_count == 3);
    ck_assert_uint_ge(fleet_now_ms(fleet), joined_ms + HEARTBEAT_MS);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_few_copies_run_at_once_and_status_times_them)
{
    struct fleet *fleet = fleet_formed(3);

    fleet->copy_ms = 10000;
    fleet_start(fleet, 3);
    FLEET_AWAIT(fleet, fleet->map->range_count == 16);
    fleet_run(fleet, 4000);

    struct admin_reply reply = fleet_ask(fleet, 1, &(struct admin_request){.verb = ADMIN_STATUS});
    ck_assert_uint_eq(reply.node_count, 4);
    ck_assert_uint_eq(reply.move_count, 4);
    ck_assert_uint_eq(reply.moves[0].to, fleet_entry(fleet, 3)->number);
    ck_assert_double_eq_tol((double)reply.moves[0].copied_bytes, 0.4 * FLEET_RANGE_BYTES, 40000);
    ck_assert_double_eq_tol((double)reply.moves[0].left_ms, 6000, 400);
    admin_reply_free(&reply);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_front_that_was_long_away_is_let_go_and_joins_again)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[1].config.role = ROLE_FRONT;
    fleet_form(fleet, 2);
    fleet_pause(fleet, 1, true);
    fleet_run(fleet, 70000);
    ck_assert_ptr_null(fleet_entry(fleet, 1));
    fleet_pause(fleet, 1, false);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 1) != NULL && fleet_is_ok(fleet, 1, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_node_admitted_under_a_map_that_was_never_stored_is_admitted_again)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].uses_election = fleet->nodes[1].uses_election = true;
    fleet_form(fleet, 1);
    fleet->election.away = true;
    fleet_start(fleet, 1);
    FLEET_AWAIT(fleet, membership_hears_manager(fleet->nodes[1].membership));
    ck_assert_ptr_null(membership_map(fleet->nodes[1].membership));

    /* The swap with node 1 in it fails, and node 0 starts a new manager while their link stays. */
    struct map *changed = map_copy(fleet->election.map);
    changed->epoch += 10;
    map_release(fleet->election.map);
    fleet->election.map = changed;
    fleet->election.away = false;
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 0));
    ck_assert_uint_eq(fleet->election.conflicts, 1);
    ck_assert_uint_eq(fleet_manager(fleet), 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_copy_that_does_not_fit_waits_unless_the_cache_is_evicting)
{
    struct fleet *fleet = fleet_new(1);

    for (size_t i = 0; i < 2; i++)
        fleet->nodes[i].room =
            (struct room_report){.limit = {1000 * MIB, 1000000}, .flags = ROOM_EVICTS};
    fleet->nodes[0].room.held = (struct amount){900 * MIB, 1000};
    fleet->nodes[0].room.held_share = RING_SHARES;
    fleet->nodes[1].room.limit.bytes = 800 * MIB;
    fleet_form(fleet, 1);
    fleet_start(fleet, 1);
    fleet_run(fleet, 10000);
    ck_assert_uint_eq(fleet_targets(fleet, 1), 4);
    ck_assert_uint_eq(fleet_chains(fleet, 1), 3);

    fleet->nodes[0].room.flags |= ROOM_IS_EVICTING;
    FLEET_AWAIT(fleet, fleet_chains(fleet, 1) == 4);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_late_heartbeat_does_not_bring_a_removed_node_back)
{
    static struct fake_clock clock;
    static struct fake_log log;
    static struct heartbeat heartbeat; /* from before its node had a map */
    struct env env = {.clock = &clock.clock, .log = &log.log};
    struct reporter reporters[] = {
        {.introduction = {{.id = 1, .number = MAP_NO_NODE, .peer_address = "n1"}, .process_id = 1}},
        {.introduction = {{.id = 2, .number = MAP_NO_NODE, .peer_address = "n2"}, .process_id = 2}},
    };
    struct error error;

    fake_clock_init(&clock);
    fake_log_init(&log);
    struct map *map = map_new_cluster(&env.random);
    struct manager *manager = manager_open(&(struct manager_config){.node_id = 1}, &env, map);
    for (size_t i = 0; i < 2; i++)
        ck_assert_int_eq(manager_hear(manager, &reporters[i], &heartbeat, &error),
                         ADMISSION_GRANTED);
    commands_forget(manager, 2);
    ck_assert_uint_eq(manager_propose(manager)->node_count, 1);
    ck_assert_int_eq(manager_hear(manager, &reporters[1], &heartbeat, &error), ADMISSION_PENDING);
    manager_free(manager);
    map_release(map);
}
END_TEST

UNIT_SUITE(manager, tests)
{
    tcase_add_test(tests, a_node_admitted_under_a_map_that_was_never_stored_is_admitted_again);
    tcase_add_test(tests, a_copy_that_does_not_fit_waits_unless_the_cache_is_evicting);
    tcase_add_test(tests, a_late_heartbeat_does_not_bring_a_removed_node_back);
    tcase_add_test(tests, a_silent_node_leaves_all_chains_at_once_and_stays_a_target);
    tcase_add_test(tests, a_dead_node_is_replaced_after_the_repair_delay);
    tcase_add_test(tests, when_all_die_together_none_is_dropped);
    tcase_add_test(tests, only_forget_promotes_a_stale_copy);
    tcase_add_loop_test(tests, a_paused_manager_suspects_nobody, 0, 5);
    tcase_add_test(tests, a_leaving_node_is_dropped_at_once_unless_it_is_the_last);
    tcase_add_test(tests, a_damaged_member_fetches_again);
    tcase_add_test(tests, a_failed_disk_is_replaced_until_its_node_restarts);
    tcase_add_test(tests, a_broken_link_takes_one_end_out_and_does_not_flap);
    tcase_add_test(tests, chains_are_rebuilt_around_a_link_that_stays_broken);
    tcase_add_loop_test(tests, a_new_node_at_an_old_address_takes_over_its_ranges_at_once, 0, 2);
    tcase_add_loop_test(tests, a_replaced_node_with_a_disk_keeps_its_entry_for_an_hour, 0, 2);
    tcase_add_loop_test(tests, memory_is_given_up_once_every_member_is_replaced_and_a_disk_never, 0,
                        2);
    tcase_add_test(tests, a_cluster_grows_and_shrinks_with_its_ranges);
    tcase_add_test(tests, a_merging_member_holds_its_range_still);
    tcase_add_test(tests, a_drain_with_nowhere_to_go_is_refused);
    tcase_add_test(tests, a_join_splits_the_ring_a_quarter_at_a_time);
    tcase_add_test(tests, a_chain_is_left_alone_between_the_steps_of_a_move);
    tcase_add_test(tests, a_few_copies_run_at_once_and_status_times_them);
    tcase_add_test(tests, a_front_that_was_long_away_is_let_go_and_joins_again);
}
