/* The map moves into the voters' etcd, from the map file or another etcd, and is never in use in
 * two places. */
#include "cluster/protocol/message.h"
#include "unit/fleet.h"
#include "unit/unit.h"

enum { LONG_MS = 20000 };

struct fake_voters {
    struct voter_source source;
    bool is_ready;
    bool are_all_new;
};

static void give_report(struct voter_source *source, struct voter_report *report)
{
    (void)source;
    *report = (struct voter_report){.state = VOTER_UNLISTED};
}

static void give_view(struct voter_source *source, struct voter_view *view)
{
    (void)source;
    view->count = 0;
}

static bool is_ready(struct voter_source *source)
{
    return CONTAINER_OF(source, struct fake_voters, source)->is_ready;
}

static bool are_all_new(struct voter_source *source)
{
    return CONTAINER_OF(source, struct fake_voters, source)->are_all_new;
}

static struct fake_voters new_voters(bool ready)
{
    return (struct fake_voters){
        {STORE_ID_FIRST_OF_VOTERS, give_report, give_view, is_ready, are_all_new}, ready, false};
}

static void start_with(struct fleet *fleet, size_t i, struct fake_voters *voters)
{
    struct fleet_node *node = &fleet->nodes[i];

    if (node->membership != NULL)
        fleet_kill(fleet, i);
    node->uses_election = true;
    node->config.voters = voters == NULL ? NULL : &voters->source;
    node->config.join = voters == NULL ? NULL : "node0,node1,node2";
    ck_assert(fleet_start(fleet, i));
}

/* Nodes 0 and 3 are fronts, and so in no chain. Node 0 is the manager. */
static struct fleet *on_another_etcd(void)
{
    struct fleet *fleet = fleet_new(1);

    fleet->nodes[0].config.role = fleet->nodes[3].config.role = ROLE_FRONT;
    start_with(fleet, 0, NULL);
    FLEET_AWAIT(fleet, fleet->map != NULL);
    for (size_t i = 1; i < 4; i++)
        start_with(fleet, i, NULL);
    FLEET_AWAIT(fleet, fleet->map->node_count == 4 && fleet_is_ok(fleet, 2, 0));
    return fleet;
}

START_TEST(the_voters_wait_for_the_last_node_that_uses_another_etcd)
{
    struct fake_voters voters = new_voters(true);
    struct fleet *fleet = on_another_etcd();

    fleet->election.away = true; /* for now, so node 3 could be elected there at any moment */
    for (size_t i = 0; i < 3; i++)
        start_with(fleet, i, &voters);
    fleet_run(fleet, LONG_MS);
    ck_assert_ptr_null(fleet->voters_election.map);

    start_with(fleet, 3, &voters);
    FLEET_AWAIT(fleet, fleet->voters_election.map != NULL && fleet_is_ok(fleet, 2, 0));
    fleet_free(fleet);
}
END_TEST

START_TEST(a_node_that_goes_back_to_the_other_etcd_cannot_take_the_map_along)
{
    struct fake_voters voters = new_voters(true);
    struct fleet *fleet = on_another_etcd();

    for (size_t i = 0; i < 4; i++)
        start_with(fleet, i, &voters);
    FLEET_AWAIT(fleet, fleet->voters_election.map != NULL && fleet_is_ok(fleet, 2, 0));

    uint64_t swaps = fleet->election.swaps;
    fleet->voters_election.away = true;
    for (size_t i = 0; i < 3; i++)
        start_with(fleet, i, &voters);
    start_with(fleet, 3, NULL);
    fleet_run(fleet, LONG_MS);
    ck_assert_uint_eq(fleet->election.swaps, swaps);
    fleet_free(fleet);
}
END_TEST

/* The voters' own refusal is also all that stops a node of release 0.1, which checks nothing. */
START_TEST(a_node_that_still_has_join_cannot_replace_their_manager)
{
    struct fake_voters voters = new_voters(true);
    struct fleet *fleet = fleet_formed(4);
    struct error why;

    for (size_t i = 0; i < 3; i++)
        start_with(fleet, i, &voters);
    FLEET_AWAIT(fleet, fleet->map->elected && fleet_is_ok(fleet, 4, 0));

    size_t manager = fleet_manager(fleet);
    fleet->voters_election.away = true;
    fleet_kill(fleet, manager);
    fleet_run(fleet, LONG_MS);
    ck_assert_int_eq(fleet_order(fleet, 3, FORGET, NODE(manager), &why), ADMIN_BUSY);
    ASSERT_SAYS(why.text, "restart every node with the same --voters");
    fleet_free(fleet);
}
END_TEST

START_TEST(the_manager_keeps_its_file_until_the_voters_work)
{
    struct fake_voters voters = new_voters(false);
    struct fleet *fleet = fleet_formed(3);

    for (size_t i = 0; i < 3; i++)
        start_with(fleet, i, &voters);
    start_with(fleet, 3, &voters);
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 4, 0));
    ck_assert(!fleet->map->elected && fleet->voters_election.map == NULL);

    voters.is_ready = true;
    FLEET_AWAIT(fleet, fleet->map->elected && fleet_is_ok(fleet, 4, 0));
    fleet_kill(fleet, fleet_manager(fleet));
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 1));
    fleet_free(fleet);
}
END_TEST

START_TEST(no_cluster_is_founded_without_their_etcd_or_while_a_voter_may_have_one)
{
    struct fake_voters voters = new_voters(_i == 0);
    struct fleet *fleet = fleet_new(1);

    voters.are_all_new = !voters.is_ready;
    for (size_t i = 0; i < 3; i++)
        start_with(fleet, i, &voters);
    fleet_run(fleet, LONG_MS);
    ck_assert_ptr_null(fleet->map);

    voters.is_ready = voters.are_all_new = true;
    FLEET_AWAIT(fleet, fleet_is_ok(fleet, 3, 0));
    ck_assert(fleet->map->elected);
    fleet_free(fleet);
}
END_TEST

UNIT_SUITE(voter_move, tests)
{
    tcase_add_test(tests, the_voters_wait_for_the_last_node_that_uses_another_etcd);
    tcase_add_test(tests, a_node_that_goes_back_to_the_other_etcd_cannot_take_the_map_along);
    tcase_add_test(tests, a_node_that_still_has_join_cannot_replace_their_manager);
    tcase_add_test(tests, the_manager_keeps_its_file_until_the_voters_work);
    tcase_add_loop_test(
        tests, no_cluster_is_founded_without_their_etcd_or_while_a_voter_may_have_one, 0, 2);
}
