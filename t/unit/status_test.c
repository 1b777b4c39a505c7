/* What `fawnd status` prints. */
#include "cli/admin/status.h"
#include "server/monitor/status_json.h"
#include "unit/fleet.h"
#include "unit/unit.h"

/* The caller frees the text. */
static char *show(struct fleet *fleet, size_t asked,
                  void (*write)(const struct status_view *view, struct buffer *text))
{
    struct admin_reply reply =
        fleet_ask(fleet, asked, &(struct admin_request){.verb = ADMIN_STATUS});
    struct status_view view;
    struct buffer text = {0};

    status_view_open(&view, &reply);
    write(&view, &text);
    encode_u8(&text, 0);
    status_view_close(&view);
    admin_reply_free(&reply);
    return text.memory;
}

START_TEST(the_table_has_nodes_moves_and_the_single_point_of_failure)
{
    struct fleet *fleet = fleet_formed(3);

    fleet->copy_ms = 100000;
    fleet_start(fleet, 3);
    FLEET_AWAIT(fleet, fleet->map->range_count == 16);
    fleet_run(fleet, 25300);

    char *text = show(fleet, 1, status_write_table);
    ASSERT_SAYS(text, "is rebalancing: 4 data nodes up, 0 down\nRanges: 16, replicas: 3");
    ASSERT_SAYS(text, "\nnode0  both  -     up      100.0%  16 (");
    ASSERT_SAYS(text, "node3  25% of 977 KB  1 min 15 s\n");
    ASSERT_SAYS(text, "Copies waiting to start: 8\n");
    ASSERT_SAYS(text, "Warning: the manager at node0 is a single point of failure");
    free(text);
    fleet_free(fleet);
}
END_TEST

START_TEST(it_says_what_unavailable_ranges_wait_for)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.role = ROLE_FRONT;
    fleet_form(fleet, 2);
    fleet_kill(fleet, 1);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 1)->down);

    char *text = show(fleet, 0, status_write_table);
    ASSERT_SAYS(text, "is unavailable");
    ASSERT_SAYS(text, "node1 is down, and 1 of 1 ranges wait for it");
    free(text);
    fleet_free(fleet);
}
END_TEST

START_TEST(without_the_manager_it_shows_the_last_map_and_says_so)
{
    struct fleet *fleet = fleet_formed(2);

    fleet_kill(fleet, 0);
    fleet_run(fleet, 1000);

    char *text = show(fleet, 1, status_write_table);
    ASSERT_SAYS(text, "is unavailable: 1 data nodes up, 1 down");
    ASSERT_SAYS(text, "node0  both  -     unreachable");
    ASSERT_SAYS(text, "node1  both  -     up");
    ASSERT_SAYS(text, "the manager at node0 does not answer, so no failure can be repaired");
    free(text);
    fleet_free(fleet);
}
END_TEST

static struct map_health health_at(struct fleet *fleet, size_t asked)
{
    struct admin_reply reply = {0};
    struct health health;

    membership_status(fleet->nodes[asked].membership, &reply);
    health_judge(&health, &reply);

    struct map_health summary = health.summary;
    health_free(&health);
    admin_reply_free(&reply);
    return summary;
}

/* Node 0 is the manager, and node 1 another front. Three more hold every range. */
static struct fleet *behind_two_fronts(void)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.role = fleet->nodes[1].config.role = ROLE_FRONT;
    fleet_form(fleet, 5);
    return fleet;
}

START_TEST(a_failover_is_no_outage_at_any_moment)
{
    struct fleet *fleet = behind_two_fronts();

    if (_i == 0)
        fleet_kill(fleet, 2);
    else
        fleet->nodes[2].unusable = true;
    for (size_t step = 0; step < 3000 / FLEET_STEP_MS; step++) {
        fleet_run(fleet, FLEET_STEP_MS);
        ck_assert_int_ne(health_at(fleet, 1).state, CLUSTER_UNAVAILABLE);
    }
    ck_assert_int_eq(health_at(fleet, 1).state, CLUSTER_DEGRADED);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_front_that_cannot_reach_one_node_lacks_the_ranges_that_it_heads)
{
    struct fleet *fleet = behind_two_fronts();
    size_t headed = 0;

    for (size_t i = 0; i < fleet->map->range_count; i++)
        headed += fleet->map->ranges[i].members[0] == fleet_entry(fleet, 2)->number;
    fleet_cut(fleet, 1, 2, true);
    FLEET_AWAIT(fleet, health_at(fleet, 1).state == CLUSTER_UNAVAILABLE);
    ck_assert_uint_eq(health_at(fleet, 1).ranges_in[CLUSTER_UNAVAILABLE], headed);
    ck_assert_int_eq(health_at(fleet, 0).state, CLUSTER_OK);

    char *text = show(fleet, 1, status_write_table);
    ASSERT_SAYS(text, "is unavailable");
    ASSERT_SAYS(text, "node1 cannot reach node2");
    free(text);
    fleet_cut(fleet, 1, 2, false);
    FLEET_AWAIT(fleet, health_at(fleet, 1).state == CLUSTER_OK);
    fleet_free(fleet);
}
END_TEST

START_TEST(without_the_manager_a_front_knows_of_a_members_failed_disk)
{
    struct fleet *fleet = behind_two_fronts();

    fleet_kill(fleet, 0);
    fleet_run(fleet, 5000);
    ck_assert_int_eq(health_at(fleet, 1).state, CLUSTER_OK);
    fleet->nodes[3].unusable = true;
    FLEET_AWAIT(fleet, health_at(fleet, 1).state == CLUSTER_UNAVAILABLE);

    char *text = show(fleet, 1, status_write_table);
    ASSERT_SAYS(text, "the disk of node3 fails");
    free(text);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_node_that_restarts_alone_does_not_believe_its_map)
{
    struct fleet *fleet = behind_two_fronts();

    for (size_t i = 0; i < 5; i++)
        fleet_kill(fleet, i);
    fleet_start(fleet, 1);
    for (size_t step = 0; step < 100; step++) {
        ck_assert_int_eq(health_at(fleet, 1).state, CLUSTER_UNAVAILABLE);
        fleet_run(fleet, FLEET_STEP_MS);
    }
    fleet_free(fleet);
}
END_TEST

START_TEST(every_node_names_all_that_were_wiped)
{
    struct fleet *fleet = behind_two_fronts();
    bool is_sorted = fleet_entry(fleet, 3)->number < fleet_entry(fleet, 4)->number;
    const char *command = is_sorted ? "node3 node4 --peer node" : "node4 node3 --peer node";
    struct error text;

    for (size_t i = 0; i < 5; i++)
        fleet_kill(fleet, i);
    fleet_wipe(fleet, 3, true);
    fleet_wipe(fleet, 4, true);
    for (size_t i = 1; i < 5; i++) {
        fleet->nodes[i].config.join = "node1,node2";
        fleet_start(fleet, i);
    }
    fleet_run(fleet, 5000);
    for (size_t i = 1; i < 5; i++) {
        char *table = show(fleet, i, status_write_table);
        ASSERT_SAYS(table, "1 data nodes up, 2 down");
        ASSERT_SAYS(table, "node4  both   -     wiped");
        ASSERT_SAYS(table, command);
        ck_assert_ptr_null(strstr(table, "mend the network"));
        free(table);
    }
    ck_assert_int_eq(fleet_order(fleet, 2, FORGET, NODE(0), &text), ADMIN_REFUSED);
    ASSERT_SAYS(text.text, "the earlier node at");
    ASSERT_SAYS(text.text, "`fawnd forget node0 node");
    ASSERT_SAYS(text.text, command);

    fleet_kill(fleet, 4);
    fleet_run(fleet, 1000);
    char *table = show(fleet, 2, status_write_table);
    ASSERT_SAYS(table, "node4  both   -     unreachable");
    free(table);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_node_does_not_advise_forgetting_itself)
{
    struct fleet *fleet = fleet_formed(2);
    struct admin_reply reply = {.viewpoint.node_id = fleet_entry(fleet, 1)->id};
    struct health health;

    fleet_kill(fleet, 1);
    FLEET_AWAIT(fleet, fleet_entry(fleet, 1)->down);
    reply.map = map_retain(fleet->map);
    health_judge(&health, &reply);
    ck_assert_str_eq(health_find_warning(&health, WARNING_NODE_DOWN)->words.text,
                     "node1 is running, but counts as down until a manager lets it in again");
    health_free(&health);
    admin_reply_free(&reply);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_small_node_is_a_warning_while_it_must_hold_every_item)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[1].capacity_bytes = 100 * MIB;
    fleet_form(fleet, (size_t)_i);

    char *text = show(fleet, 0, status_write_table);
    ck_assert_int_eq(
        strstr(text, "node1 has room for 100 MB and the largest node for 1000") != NULL, _i == 3);
    free(text);
    fleet_free(fleet);
}
END_TEST

START_TEST(findings_of_unknown_kinds_or_nodes_are_passed_over)
{
    struct fleet *fleet = fleet_formed(2);
    struct admin_reply reply = {.map = map_retain(fleet->map), .viewpoint.hears_manager = true};
    struct observation sent[] = {{.kind = OBSERVATION_KINDS},
                                 {.kind = OBSERVED_SILENT, .number = 77}};
    struct buffer bytes = {0};
    struct health health;

    observations_encode(&bytes, sent, COUNT_OF(sent));
    struct decoder body = {.rest = buffer_slice(&bytes)};
    observations_decode(&body, COUNT_OF(sent), &reply.viewpoint.observations);
    ck_assert(!body.failed);
    ck_assert_uint_eq(reply.viewpoint.observations.count, 1);
    health_judge(&health, &reply);
    ck_assert_int_eq(health.summary.state, CLUSTER_OK);

    body = (struct decoder){.rest = buffer_slice(&bytes)};
    observations_decode(&body, COUNT_OF(sent) - 1, &reply.viewpoint.observations);
    ck_assert(body.failed);
    health_free(&health);
    buffer_free(&bytes);
    admin_reply_free(&reply);
    fleet_free(fleet);
}
END_TEST

START_TEST(a_zones_name_stays_text)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.zone = "a\tb\n\033[2J\"\xff";
    fleet_form(fleet, 1);

    char *text = show(fleet, 0, status_write_table);
    ASSERT_SAYS(text, "a\\x09b\\x0a\\x1b[2J\"");
    free(text);

    text = show(fleet, 0, status_write_json);
    json_t *status = json_loads(text, 0, NULL);
    json_t *node = json_array_get(json_object_get(status, "nodes"), 0);
    ck_assert_str_eq(json_string_value(json_object_get(node, "zone")), "a\tb\n\033[2J\"\\xff");
    ck_assert_double_eq(json_real_value(json_object_get(node, "ring_share")), 1);
    json_decref(status);
    free(text);
    fleet_free(fleet);
}
END_TEST

UNIT_SUITE(status, tests)
{
    tcase_add_test(tests, the_table_has_nodes_moves_and_the_single_point_of_failure);
    tcase_add_test(tests, it_says_what_unavailable_ranges_wait_for);
    tcase_add_test(tests, without_the_manager_it_shows_the_last_map_and_says_so);
    tcase_add_loop_test(tests, a_failover_is_no_outage_at_any_moment, 0, 2);
    tcase_add_test(tests, a_front_that_cannot_reach_one_node_lacks_the_ranges_that_it_heads);
    tcase_add_test(tests, without_the_manager_a_front_knows_of_a_members_failed_disk);
    tcase_add_test(tests, a_node_that_restarts_alone_does_not_believe_its_map);
    tcase_add_test(tests, every_node_names_all_that_were_wiped);
    tcase_add_test(tests, a_node_does_not_advise_forgetting_itself);
    tcase_add_loop_test(tests, a_small_node_is_a_warning_while_it_must_hold_every_item, 3, 5);
    tcase_add_test(tests, findings_of_unknown_kinds_or_nodes_are_passed_over);
    tcase_add_test(tests, a_zones_name_stays_text);
}
