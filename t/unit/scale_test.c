/* A real manager and up to 1,000 nodes, of which there are only the heartbeats. Costs are counted
 * and not timed: four times the nodes may cost a node no more, and the manager about four times. */
#include <inttypes.h>
#include <stdio.h>

#include "base/memory.h"
#include "cluster/manager/manager.h"
#include "cluster/map/map_codec.h"
#include "cluster/map/map_edit.h"
#include "sim/fake_clock.h"
#include "sim/fake_log.h"
#include "unit/unit.h"

enum {
    ZONES = 10,
    REPAIR_DELAY_MS = 1000,
    HEARTBEATS_MAX = 2000,
};

struct cost {
    uint64_t heartbeats;   /* until the cluster is ok again */
    uint64_t steps;        /* of the manager */
    uint64_t report_bytes; /* from all nodes */
    uint64_t change_bytes; /* of maps, to each node */
};

struct crowd {
    struct fake_clock clock;
    struct fake_log log;
    struct env env;
    struct manager *manager;
    struct reporter *reporters; /* a node's position is its number */
    struct heartbeat *heartbeats;
    size_t count; /* of those that run */
    struct cost cost;
};

static void send_nowhere(struct link *link)
{
    (void)link;
}

static size_t heartbeat_bytes(const struct heartbeat *heartbeat)
{
    struct network network = {.send = send_nowhere};
    struct link link = {.network = &network};

    message_send_heartbeat(&link, heartbeat);
    size_t bytes = buffer_length(&link.output);
    buffer_free(&link.output);
    return bytes;
}

static void add_news(struct crowd *crowd, uint16_t number, const struct map_range *range,
                     enum range_status reported)
{
    struct report *report = &crowd->heartbeats[number].report;

    report->ranges[report->range_count++] = (struct report_range){
        .span = range->span, .version = range->version, .status = (uint8_t)reported};
}

static void write_heartbeats(struct crowd *crowd)
{
    const struct map *map = crowd->manager->map;

    for (size_t i = 0; i < crowd->count; i++) {
        crowd->heartbeats[i].epoch = map->epoch;
        crowd->heartbeats[i].report.capacity_bytes = 1000 * MIB;
        crowd->heartbeats[i].report.range_count = 0;
    }
    for (const struct map_range *at = map->ranges; at < map->ranges + map->range_count; at++) {
        if (at->joiner != MAP_NO_NODE)
            add_news(crowd, at->joiner, at, RANGE_CAUGHT_UP);
        if (at->synced_count < at->member_count)
            add_news(crowd, at->members[at->synced_count], at, RANGE_SYNCED);
    }
}

static void store_proposal(struct crowd *crowd)
{
    const struct map *next = manager_propose(crowd->manager);
    struct buffer change = {0};

    if (next == NULL)
        return;
    map_encode_change(&change, next, crowd->manager->map);
    crowd->cost.change_bytes += buffer_length(&change);
    buffer_free(&change);
    manager_stored(crowd->manager);
}

static void beat(struct crowd *crowd)
{
    struct error error;
    bool all_heard = true;

    fake_clock_advance(&crowd->clock, HEARTBEAT_MS);
    write_heartbeats(crowd);
    manager_tick(crowd->manager);
    for (size_t i = 0; i < crowd->count; i++) {
        all_heard &= manager_hear(crowd->manager, &crowd->reporters[i], &crowd->heartbeats[i],
                                  &error) == ADMISSION_GRANTED;
        crowd->cost.report_bytes += heartbeat_bytes(&crowd->heartbeats[i]);
        store_proposal(crowd);
    }
    ck_assert(all_heard);
    crowd->cost.heartbeats++;
}

static bool is_ok(const struct crowd *crowd)
{
    struct map_health health = map_health(crowd->manager->map);

    return health.state == CLUSTER_OK && health.nodes_up == crowd->count;
}

static struct cost resize(struct crowd *crowd, size_t count)
{
    crowd->cost = (struct cost){0};
    crowd->manager->plan.steps = 0;
    crowd->count = count;
    do
        beat(crowd);
    while (!is_ok(crowd) && crowd->cost.heartbeats < HEARTBEATS_MAX);
    ck_assert(is_ok(crowd));
    crowd->cost.steps = crowd->manager->plan.steps;
    return crowd->cost;
}

static struct crowd *crowd_new(size_t count_max)
{
    struct crowd *crowd = memory_zeroed(1, sizeof *crowd);

    fake_clock_init(&crowd->clock);
    fake_log_init(&crowd->log);
    crowd->env = (struct env){.clock = &crowd->clock.clock, .log = &crowd->log.log};
    crowd->reporters = memory_zeroed(count_max, sizeof *crowd->reporters);
    crowd->heartbeats = memory_zeroed(count_max, sizeof *crowd->heartbeats);
    for (size_t i = 0; i < count_max; i++) {
        struct introduction *introduction = &crowd->reporters[i].introduction;
        struct map_node *node = &introduction->node;

        introduction->process_id = node->id = i + 1;
        node->number = MAP_NO_NODE;
        (void)snprintf(node->zone, sizeof node->zone, "rack%zu", i % ZONES);
        (void)snprintf(node->peer_address, LINK_ADDRESS_BYTES, "10.0.%zu.%zu:11311", i / 250,
                       i % 250);
        (void)snprintf(node->client_address, LINK_ADDRESS_BYTES, "10.0.%zu.%zu:11211", i / 250,
                       i % 250);
    }
    struct map *map = map_new_cluster(&crowd->env.random);
    map->replicas = 3;
    crowd->manager =
        manager_open(&(struct manager_config){.node_id = 1, .repair_delay_ms = REPAIR_DELAY_MS},
                     &crowd->env, map);
    map_release(map);
    return crowd;
}

static void crowd_free(struct crowd *crowd)
{
    manager_free(crowd->manager);
    free(crowd->reporters);
    free(crowd->heartbeats);
    free(crowd);
}

struct costs {
    size_t map_bytes;
    struct cost idle;
    struct cost join;
    struct cost repair;
};

static void print_cost(const char *name, struct cost cost, size_t count)
{
    printf("  %-6s %3" PRIu64 " heartbeats, %8" PRIu64 " steps; for each node, %" PRIu64
           " bytes a report and %" PRIu64 " of maps\n",
           name, cost.heartbeats, cost.steps, cost.report_bytes / cost.heartbeats / count,
           cost.change_bytes);
}

static struct costs measure(size_t count)
{
    struct crowd *crowd = crowd_new(count);
    struct buffer bytes = {0};
    struct costs costs;

    for (size_t size = 1; size < count - 1; size *= 2)
        resize(crowd, size);
    resize(crowd, count - 1);
    costs.join = resize(crowd, count);
    resize(crowd, count);
    costs.idle = resize(crowd, count);
    map_encode(&bytes, crowd->manager->map);
    costs.map_bytes = buffer_length(&bytes);
    costs.repair = resize(crowd, count - 1);

    printf("%zu nodes: %zu ranges, a map of %zu bytes\n", count, crowd->manager->map->range_count,
           costs.map_bytes);
    print_cost("idle", costs.idle, count);
    print_cost("join", costs.join, count);
    print_cost("repair", costs.repair, count);
    (void)fflush(stdout);
    buffer_free(&bytes);
    crowd_free(crowd);
    return costs;
}

static void compare(struct cost small, struct cost large)
{
    ck_assert_uint_le(large.heartbeats, small.heartbeats * 3 / 2);
    ck_assert_uint_le(large.steps, small.steps * 6);
    ck_assert_uint_le(large.change_bytes, small.change_bytes * 2);
    ck_assert_uint_le(large.report_bytes / large.heartbeats / 1000, 55);
}

START_TEST(nothing_grows_with_the_square_of_the_nodes)
{
    struct costs small = measure(250);
    struct costs large = measure(1000);

    ck_assert_uint_le(large.map_bytes, 256 * 1000);
    ck_assert_uint_le(large.map_bytes, small.map_bytes * 41 / 10);
    ck_assert_uint_eq(large.idle.change_bytes, 0);
    compare(small.idle, large.idle);
    compare(small.join, large.join);
    compare(small.repair, large.repair);
}
END_TEST

UNIT_SUITE(scale, tests)
{
    tcase_add_test(tests, nothing_grows_with_the_square_of_the_nodes);
}
