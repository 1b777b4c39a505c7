/* What the manager does about `fawnd set`. */
#include "cluster/manager/commands.h"
#include "cluster/map/map_edit.h"
#include "unit/fleet.h"
#include "unit/unit.h"

static struct error why; /* the last request was refused */

static struct admin_request request_for(uint8_t setting, uint32_t value)
{
    return (struct admin_request){.verb = ADMIN_SET, .setting = setting, .value = value};
}

static bool is_taken(struct fleet *fleet, uint8_t setting, uint32_t value)
{
    return fleet_order(fleet, 0, request_for(setting, value), 0, &why) == ADMIN_DONE;
}

static bool all_have(const struct map *map, size_t copies)
{
    for (size_t i = 0; i < map->range_count; i++)
        if (map->ranges[i].member_count != copies || map->ranges[i].synced_count != copies)
            return false;
    return true;
}

static void set_replicas(struct fleet *fleet, uint32_t replicas, size_t nodes)
{
    ck_assert_msg(is_taken(fleet, SETTING_REPLICAS, replicas), "%s", why.text);
    FLEET_AWAIT(fleet, fleet->map->replicas == replicas && fleet_is_ok(fleet, nodes, 0));
    ck_assert(all_have(fleet->map, min_size(replicas, nodes)));
    ck_assert_uint_eq(map_count_resizing(fleet->map), 0);
}

START_TEST(copies_and_ranges_follow_the_number_of_replicas)
{
    struct fleet *fleet = fleet_formed(6);
    uint64_t joins = fleet->joins;

    ck_assert_uint_eq(fleet->map->range_count, 16);
    set_replicas(fleet, 1, 6);
    ck_assert_uint_eq(fleet->map->range_count, 64);
    ck_assert_uint_le(fleet->joins - joins, 2); /* it chose the copies to keep well */
    for (size_t i = 0; i < 6; i++)
        ck_assert(fleet_chains(fleet, i) == 10 || fleet_chains(fleet, i) == 11);
    set_replicas(fleet, 4, 6);
    ck_assert_uint_eq(fleet->map->range_count, 32);
    set_replicas(fleet, MAP_REPLICAS_MAX, 6);
    ck_assert_uint_eq(fleet->map->range_count, 4);
    fleet_start(fleet, 6);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 7, 0) && all_have(fleet->map, 7));
    set_replicas(fleet, 2, 7);
    fleet_free(fleet);
}
END_TEST

START_TEST(fewer_replicas_take_a_node_that_is_down_first)
{
    struct fleet *fleet = fleet_formed(3);
    uint64_t joins = fleet->joins;

    fleet_kill(fleet, 1 + (size_t)_i);
    FLEET_AWAIT(fleet, all_have(fleet->map, 2));
    ck_assert(is_taken(fleet, SETTING_REPLICAS, 2));
    FLEET_AWAIT(fleet, fleet->map->replicas == 2);
    ck_assert_uint_eq(fleet_targets(fleet, 1 + (size_t)_i), 0);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 2, 1));
    ck_assert_uint_eq(fleet->joins, joins);
    fleet_free(fleet);
}
END_TEST

START_TEST(fewer_replicas_keep_a_copy_in_each_zone)
{
    static const char *const zones[] = {"a", "a", "b"};
    struct fleet *fleet = fleet_new(1);

    for (size_t i = 0; i < 3; i++)
        fleet->nodes[i].config.zone = zones[i];
    fleet_form(fleet, 3);

    uint64_t joins = fleet->joins;
    set_replicas(fleet, 2, 3);
    ck_assert_uint_eq(fleet_chains(fleet, 2), fleet->map->range_count);
    ck_assert_uint_eq(fleet->joins, joins);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_change_that_would_stop_writes_is_refused)
{
    struct fleet *fleet = fleet_formed(3);

    ck_assert(!is_taken(fleet, SETTING_MIN_REPLICAS, 4));
    ASSERT_SAYS(why.text, "first run `fawnd set replicas 4`");
    set_replicas(fleet, 4, 3);
    ck_assert(!is_taken(fleet, SETTING_MIN_REPLICAS, 4));
    ASSERT_SAYS(why.text, "the cluster has 3; add a node");
    ck_assert(is_taken(fleet, SETTING_MIN_REPLICAS, 3));
    ck_assert(!is_taken(fleet, SETTING_REPLICAS, 2));
    ASSERT_SAYS(why.text, "first run `fawnd set min-replicas 2`");
    ck_assert_int_eq(fleet_order(fleet, 0, DRAIN, NODE(2), &why), ADMIN_REFUSED);

    fleet_kill(fleet, 2);
    FLEET_AWAIT(fleet, all_have(fleet->map, 2));
    ck_assert_int_eq(map_health(fleet->map).state, CLUSTER_UNAVAILABLE);
    ck_assert(is_taken(fleet, SETTING_MIN_REPLICAS, 2));
    FLEET_AWAIT(fleet, map_health(fleet->map).state == CLUSTER_DEGRADED);
    ck_assert(!is_taken(fleet, SETTING_MIN_REPLICAS, 3));
    ASSERT_SAYS(why.text, "4 of 4 ranges have fewer than 3 copies");
    fleet_free(fleet);
}
END_TEST

START_TEST(bad_requests_and_dry_runs_change_nothing)
{
    struct fleet *fleet = fleet_formed(2);
    struct admin_request dry_run = request_for(SETTING_REPLICAS, 1);
    uint64_t epoch = fleet->map->epoch;

    for (size_t setting = 0; setting < SETTING_KINDS; setting++) {
        const struct setting_rule *rule = &setting_rules[setting];
        uint32_t values[] = {0, rule->least - 1, rule->most + 1, 0x10001, UINT32_MAX};

        for (size_t i = 0; i < COUNT_OF(values); i++) {
            ck_assert(!is_taken(fleet, (uint8_t)setting, values[i]));
            ASSERT_SAYS(why.text, "must be a whole number from");
        }
    }
    ck_assert(!is_taken(fleet, SETTING_KINDS, 1));
    dry_run.dry_run = true;
    ck_assert_int_eq(fleet_order(fleet, 1, dry_run, 0, &why), ADMIN_DONE);
    fleet_run(fleet, 1000);
    ck_assert_uint_eq(fleet->map->epoch, epoch);
    fleet_free(fleet);
}
END_TEST

static bool may_evict_for_copies(const struct fleet *fleet)
{
    return eviction_is_for_copies(membership_eviction_policy(fleet->nodes[1].membership));
}

START_TEST(more_replicas_evict_only_by_leave_and_only_until_they_are_copied)
{
    struct admin_request agreed = request_for(SETTING_REPLICAS, 2);
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.replicas = 1;
    for (size_t i = 0; i < 2; i++)
        fleet->nodes[i].room = (struct room_report){.limit = {1000 * MIB, 1000000},
                                                    .held = {700 * MIB, 1000},
                                                    .held_share = RING_SHARES / 2,
                                                    .flags = ROOM_EVICTS};
    fleet_form(fleet, 2);
    ck_assert(is_taken(fleet, SETTING_REPLICAS, 2));
    fleet_run(fleet, 10000);
    ck_assert(map_count_resizing(fleet->map) > 0 && !may_evict_for_copies(fleet));

    agreed.accepts_loss = true;
    ck_assert_int_eq(fleet_order(fleet, 1, agreed, 0, &why), ADMIN_DONE);
    FLEET_AWAIT(fleet, may_evict_for_copies(fleet));
    FLEET_AWAIT(fleet, all_have(fleet->map, 2) && !may_evict_for_copies(fleet));
    fleet_free(fleet);
}
END_TEST

START_TEST(old_flags_do_not_undo_a_change_but_the_only_node_follows_new_ones)
{
    size_t count = 1 + (size_t)_i;
    struct fleet *fleet = fleet_formed(count);

    set_replicas(fleet, 2, count);
    ck_assert(is_taken(fleet, SETTING_FAILURE_TIMEOUT, 1500));
    FLEET_AWAIT(fleet, fleet->map->failure_timeout_ms == 1500);
    for (int is_changed = 0; is_changed < 2; is_changed++) {
        fleet_kill(fleet, 0);
        fleet->nodes[0].config.replicas = is_changed ? 5 : 3;
        ck_assert(fleet_start(fleet, 0));
        fleet_run(fleet, 1000);
        ck_assert_uint_eq(fleet->map->replicas, is_changed && count == 1 ? 5 : 2);
        ck_assert_uint_eq(fleet->map->failure_timeout_ms, 1500);
    }
    fleet_free(fleet);
}
END_TEST

START_TEST(a_timeout_needs_every_node_to_be_known_to_follow_it)
{
    struct fleet *fleet = fleet_formed(3);

    fleet_kill(fleet, 2);
    fleet_kill(fleet, 0);
    fleet_start(fleet, 0);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 2)->down);
    ck_assert(!is_taken(fleet, SETTING_FAILURE_TIMEOUT, 2000));
    ASSERT_SAYS(why.text, "has not heard from node node2");
    ck_assert(is_taken(fleet, SETTING_FAILURE_TIMEOUT, FAILURE_TIMEOUT_DEFAULT_MS));
    fleet_start(fleet, 2);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert(is_taken(fleet, SETTING_FAILURE_TIMEOUT, 2000));
    FLEET_AWAIT(fleet, fleet->map->failure_timeout_ms == 2000 && fleet_is_ok(fleet, 3, 0));

    fleet_pause(fleet, 1, true);
    fleet_run(fleet, 1800);
    ck_assert(!fleet_entry(fleet, 1)->down);
    fleet_run(fleet, 500);
    ck_assert(fleet_entry(fleet, 1)->down);
    fleet_free(fleet);
}
END_TEST

START_TEST(an_older_release_is_refused_from_the_moment_that_a_timeout_is_taken)
{
    static struct fake_clock clock;
    static struct fake_log log;
    static struct heartbeat heartbeat;
    struct env env = {.clock = &clock.clock, .log = &log.log};
    struct reporter own = {.introduction = {{.id = 1, .number = MAP_NO_NODE, .peer_address = "n1"},
                                            .process_id = 1,
                                            .release = RELEASE_CURRENT}};
    struct reporter old = {
        .introduction = {{.id = 2, .number = MAP_NO_NODE, .peer_address = "n2"}, .process_id = 2}};
    struct admin_request request = request_for(SETTING_FAILURE_TIMEOUT, 2000);
    struct admin_reply reply = {0};

    fake_clock_init(&clock);
    fake_log_init(&log);
    struct map *map = map_new_cluster(&env.random);
    struct manager *manager = manager_open(&(struct manager_config){.node_id = 1}, &env, map);
    ck_assert_int_eq(manager_hear(manager, &own, &heartbeat, &why), ADMISSION_GRANTED);
    commands_answer(manager, &request, &reply);
    ck_assert_int_eq(reply.outcome, ADMIN_DONE);
    ck_assert_int_eq(manager_hear(manager, &old, &heartbeat, &why), ADMISSION_REFUSED);
    admin_reply_free(&reply);
    manager_free(manager);
    map_release(map);
}
END_TEST

UNIT_SUITE(settings, tests)
{
    tcase_add_test(tests, copies_and_ranges_follow_the_number_of_replicas);
    tcase_add_loop_test(tests, fewer_replicas_take_a_node_that_is_down_first, 0, 2);
    tcase_add_test(tests, fewer_replicas_keep_a_copy_in_each_zone);
    tcase_add_test(tests, a_change_that_would_stop_writes_is_refused);
    tcase_add_test(tests, bad_requests_and_dry_runs_change_nothing);
    tcase_add_test(tests, more_replicas_evict_only_by_leave_and_only_until_they_are_copied);
    tcase_add_loop_test(tests, old_flags_do_not_undo_a_change_but_the_only_node_follows_new_ones, 0,
                        2);
    tcase_add_test(tests, a_timeout_needs_every_node_to_be_known_to_follow_it);
    tcase_add_test(tests, an_older_release_is_refused_from_the_moment_that_a_timeout_is_taken);
}
