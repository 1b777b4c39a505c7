/* Founding, joining, restarting, and being refused. */
#include <stdio.h>

#include "cluster/timing.h"
#include "unit/fleet.h"
#include "unit/unit.h"

static void await_failure(struct fleet *fleet, size_t i, const char *words)
{
    FLEET_AWAIT(fleet, fleet->nodes[i].membership == NULL);
    ASSERT_SAYS(fleet->nodes[i].failure.text, words);
}

static void copy_disk(struct fleet *fleet, size_t from, size_t to)
{
    fake_disk_put(fleet->nodes[to].disk, "map", fake_disk_contents(fleet->nodes[from].disk, "map"));
}

START_TEST(a_lone_node_has_a_map_at_once_and_keeps_it)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.peer_address = NULL;
    ck_assert(fleet_start(fleet, 0));
    ck_assert(fleet_is_ok(fleet, 1, 0));
    ck_assert_uint_eq(fleet->map->range_count, 1);
    fleet_run(fleet, 2000);
    fleet_kill(fleet, 0);
    ck_assert(fleet_start(fleet, 0));
    ck_assert_uint_eq(membership_map(fleet->nodes[0].membership)->hash_secret,
                      fleet->map->hash_secret);
    ck_assert_uint_eq(fleet->map->epoch, 1);
    ck_assert_uint_eq(fleet->world->stats.dials, 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_lone_node_grows_into_a_cluster_but_joins_no_other)
{
    struct fleet *fleet = fleet_new(1);
    struct fleet_node *lone = &fleet->nodes[0];

    lone->config.peer_address = NULL;
    fleet_start(fleet, 0);
    fleet_kill(fleet, 0);
    lone->config.peer_address = lone->address;
    lone->config.join = "node1";
    ck_assert(!fleet_start(fleet, 0));
    ASSERT_SAYS(lone->failure.text, "cannot --join another cluster");

    lone->config.join = NULL;
    lone->config.replicas = 2;
    fleet_form(fleet, 3);
    ck_assert_uint_eq(fleet->map->replicas, 2);
    for (size_t i = 0; i < fleet->map->range_count; i++)
        ck_assert_uint_eq(fleet->map->ranges[i].generation, 0);

    fleet_kill(fleet, 0);
    lone->config.peer_address = NULL;
    ck_assert(!fleet_start(fleet, 0));
    ASSERT_SAYS(lone->failure.text, "give --peer-listen");
    fleet_free(fleet);
}
END_TEST

START_TEST(a_front_founds_a_cluster_that_is_ok_soon_after_each_join)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.role = ROLE_FRONT;
    fleet_start(fleet, 0);
    FLEET_AWAIT(fleet, fleet->map != NULL);
    ck_assert_int_eq(map_health(fleet->map).state, CLUSTER_UNAVAILABLE);
    for (size_t i = 1; i <= 3; i++) {
        uint64_t start_ms = fleet_now_ms(fleet);
        fleet_start(fleet, i);
        FLEET_AWAIT(fleet, fleet_is_ok(fleet, i, 0));
        ck_assert_uint_le(fleet_now_ms(fleet) - start_ms, 300);
    }
    ck_assert_uint_eq(fleet->map->range_count, 4);
    ck_assert_uint_eq(fleet_chains(fleet, 0), 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(any_member_points_the_way)
{
    struct fleet *fleet = fleet_formed(2);

    fleet->nodes[2].config.join = "nowhere,node1";
    fleet_start(fleet, 2);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(the_first_address_of_a_shared_list_founds)
{
    struct fleet *fleet = fleet_new(1);

    for (size_t i = 0; i < 3; i++)
        fleet->nodes[i].config.join = "node1,node0,node2";
    fleet_form(fleet, 3);
    ck_assert_uint_eq(fleet_manager(fleet), 1);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_whole_cluster_restarts_without_a_change)
{
    struct fleet *fleet = fleet_formed(5);
    uint64_t epoch = fleet->map->epoch;

    for (size_t i = 0; i < 5; i++)
        fleet_kill(fleet, i);
    for (size_t i = 0; i < 5; i++) {
        ck_assert(fleet_start(fleet, i));
        fleet_run(fleet, 500);
    }
    fleet_run(fleet, 10000);
    ck_assert(fleet_is_ok(fleet, 5, 0));
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_free(fleet);
}
END_TEST

START_TEST(addresses_may_change)
{
    struct fleet *fleet = fleet_formed(3);
    size_t moved = (size_t)_i;
    /* A node that crashes is dropped at once, and rejoins its own chains. The manager is not. */
    uint64_t joins = fleet->joins + (moved == 0 ? 0 : fleet_chains(fleet, moved));

    fleet_kill(fleet, moved);
    (void)snprintf(fleet->nodes[moved].address, sizeof fleet->nodes[moved].address, "elsewhere");
    fleet_start(fleet, moved);
    FLEET_AWAIT(fleet, fleet_entry(fleet, moved) != NULL && fleet_is_ok(fleet, 3, 0));
    fleet_run(fleet, 5000);
    ck_assert(fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet->joins, joins);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_map_is_on_disk_before_anyone_sees_it)
{
    struct fleet *fleet = fleet_formed(2);
    struct fleet_node *slow = &fleet->nodes[_i];
    uint64_t epoch = fleet->map->epoch;

    slow->disk->hung = true;
    fleet_start(fleet, 2);
    fleet_run(fleet, 2000);
    ck_assert_uint_eq(membership_map(slow->membership)->epoch, epoch);
    ck_assert_int_eq(fleet->map->epoch == epoch, slow == &fleet->nodes[0]);
    slow->disk->hung = false;
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_node_that_cannot_save_the_map_stops)
{
    struct fleet *fleet = fleet_formed(2);

    fake_disk_arm(fleet->nodes[1].disk, FAKE_FAULT_FAIL_FROM, FAKE_CALL_SYNC, 1);
    fleet_start(fleet, 2);
    await_failure(fleet, 1, "cannot save the cluster's map");
    fleet_free(fleet);
}
END_TEST

START_TEST(an_offered_map_is_adopted_later)
{
    struct fleet *fleet = fleet_new(1);

    fleet_wipe(fleet, 0, false);
    fleet_wipe(fleet, 1, false);
    fleet_form(fleet, 2);
    fleet_cut(fleet, 0, 1, true);
    FLEET_AWAIT(fleet, fleet_chains(fleet, 1) == 0);

    struct membership *membership = fleet->nodes[1].membership;
    ck_assert(!membership_hears_manager(membership));
    membership_offer(membership, fleet->map);
    ck_assert_uint_lt(membership_map(membership)->epoch, fleet->map->epoch);
    fleet_run(fleet, HEARTBEAT_MS);
    ck_assert_uint_eq(membership_map(membership)->epoch, fleet->map->epoch);
    fleet_free(fleet);
}
END_TEST

START_TEST(another_value_limit_is_refused)
{
    struct fleet *fleet = fleet_formed(2);

    fleet->nodes[2].config.value_max_bytes = 2 * MIB;
    fleet_start(fleet, 2);
    await_failure(fleet, 2, "the same -I");
    fleet_kill(fleet, 1);
    fleet->nodes[1].config.value_max_bytes = 2 * MIB;
    ck_assert(!fleet_start(fleet, 1));
    ASSERT_SAYS(fleet->nodes[1].failure.text, "the same -I");
    fleet_free(fleet);
}
END_TEST

START_TEST(another_clusters_data_is_refused)
{
    struct fleet *fleet = fleet_formed(2);

    fleet->nodes[2].config.join = NULL;
    fleet_start(fleet, 2);
    FLEET_AWAIT(fleet, membership_map(fleet->nodes[2].membership) != NULL);
    fleet_kill(fleet, 2);
    fleet->nodes[2].config.join = "node1";
    fleet_start(fleet, 2);
    await_failure(fleet, 2, "another cluster's data");
    ck_assert(fleet_is_ok(fleet, 2, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_copy_of_a_running_node_is_refused)
{
    struct fleet *fleet = fleet_formed(3);
    uint64_t epoch = fleet->map->epoch;

    copy_disk(fleet, (size_t)_i, 3);
    fleet_start(fleet, 3);
    await_failure(fleet, 3, "duplicate identity");
    ck_assert(fleet_is_ok(fleet, 3, 0));
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_free(fleet);
}
END_TEST

START_TEST(the_address_of_a_running_node_is_refused)
{
    struct fleet *fleet = fleet_formed(3);

    fleet->nodes[3].config.peer_address = "node1";
    fleet_start(fleet, 3);
    await_failure(fleet, 3, "--peer-advertise");
    ck_assert(fleet_is_ok(fleet, 3, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(an_unknown_protocol_version_is_refused)
{
    char bytes[27] = {PEER_PROTOCOL_VERSION + 1};
    struct decoder body = {.rest = {bytes, sizeof bytes}};
    struct hello hello;
    struct error error;

    ck_assert(!hello_receive(FRAME_HELLO, FRAME_HELLO, &body, 0, &hello, &error));
    ASSERT_SAYS(error.text, "unknown peer protocol version");
}
END_TEST

START_TEST(a_damaged_map_file_is_named)
{
    struct fleet *fleet = fleet_formed(2);

    fleet_kill(fleet, 1);
    fake_disk_flip_bit(fleet->nodes[1].disk, "map", 500);
    ck_assert(!fleet_start(fleet, 1));
    ASSERT_SAYS(fleet->nodes[1].failure.text, "/map");
    fleet_free(fleet);
}
END_TEST

START_TEST(a_missing_map_file_beside_data_is_not_replaced)
{
    struct fleet *fleet = fleet_new(1);
    struct fleet_node *node = &fleet->nodes[0];

    node->config.peer_address = _i ? node->address : NULL;
    node->config.has_held_data = true;
    ck_assert(!fleet_start(fleet, 0));
    ASSERT_SAYS(node->failure.text, "/map is missing: restore it");
    ck_assert_uint_eq(fake_disk_file_count(node->disk), 0);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_wrong_clock_is_noticed)
{
    struct fleet *fleet = fleet_formed(2);
    struct fake_clock wrong;

    fake_clock_init(&wrong);
    wrong.steady_ms = fleet->clock.steady_ms;
    wrong.unix_ms = fleet->clock.unix_ms + 60500;
    ck_assert(!fake_log_has(&fleet->nodes[1].log, "clock"));
    fleet->nodes[1].expiry_clock.machine = &wrong.clock;
    fleet_run(fleet, 2 * HEARTBEAT_MS);
    ASSERT_SAYS(fleet->nodes[1].log.text, "60 s ahead of the manager's");
    fleet_free(fleet);
}
END_TEST

/* Three nodes report ten times a second, and each of the four asks the others twice a second. */
START_TEST(an_idle_cluster_only_exchanges_small_heartbeats)
{
    struct fleet *fleet = fleet_formed(4);
    struct fake_network_stats before = fleet->world->stats;
    uint64_t writes = fleet->nodes[0].disk->stats.writes;

    fleet_run(fleet, 100 * HEARTBEAT_MS);
    ck_assert_uint_le(fleet->world->stats.sent_bytes - before.sent_bytes,
                      3 * 100 * (55 + 36) + 4 * 3 * 20 * 68);
    ck_assert_uint_eq(fleet->world->stats.dials, before.dials);
    ck_assert_uint_eq(fleet->nodes[0].disk->stats.writes, writes);
    fleet_free(fleet);
}
END_TEST

UNIT_SUITE(membership, tests)
{
    tcase_add_test(tests, a_lone_node_has_a_map_at_once_and_keeps_it);
    tcase_add_test(tests, a_lone_node_grows_into_a_cluster_but_joins_no_other);
    tcase_add_test(tests, a_front_founds_a_cluster_that_is_ok_soon_after_each_join);
    tcase_add_test(tests, any_member_points_the_way);
    tcase_add_test(tests, the_first_address_of_a_shared_list_founds);
    tcase_add_test(tests, a_whole_cluster_restarts_without_a_change);
    tcase_add_loop_test(tests, addresses_may_change, 0, 2);
    tcase_add_loop_test(tests, a_map_is_on_disk_before_anyone_sees_it, 0, 2);
    tcase_add_test(tests, a_node_that_cannot_save_the_map_stops);
    tcase_add_test(tests, an_offered_map_is_adopted_later);
    tcase_add_test(tests, another_value_limit_is_refused);
    tcase_add_test(tests, another_clusters_data_is_refused);
    tcase_add_loop_test(tests, a_copy_of_a_running_node_is_refused, 0, 2);
    tcase_add_test(tests, the_address_of_a_running_node_is_refused);
    tcase_add_test(tests, an_unknown_protocol_version_is_refused);
    tcase_add_test(tests, a_damaged_map_file_is_named);
    tcase_add_loop_test(tests, a_missing_map_file_beside_data_is_not_replaced, 0, 2);
    tcase_add_test(tests, a_wrong_clock_is_noticed);
    tcase_add_test(tests, an_idle_cluster_only_exchanges_small_heartbeats);
}
