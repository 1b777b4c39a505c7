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
    tcase_add_test(tests, a_zones_name_stays_text);
}
