/* Maps from a peer or a disk. The input is tried as it is, and as damage to a valid map; whatever
 * decodes must encode to the same again, and a manager must be able to start from it. */
#include "base/memory.h"
#include "cluster/manager/manager.h"
#include "cluster/map/map_codec.h"
#include "cluster/map/map_edit.h"
#include "sim/fake_clock.h"
#include "sim/fake_log.h"

enum {
    NODES = 5,
    DEPTH = 2,
    HEARTBEATS = 4,
};

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

static struct map *valid_map(void)
{
    struct map *map = map_new_cluster(&(struct random){1});

    map->epoch = map->manager_id = 1;
    map->replicas = 3;
    map->node_count = NODES;
    map->nodes = memory_zeroed(NODES, sizeof *map->nodes);
    for (size_t i = 0; i < NODES; i++)
        map->nodes[i] = (struct map_node){.id = i + 1U,
                                          .number = (uint16_t)i,
                                          .capacity_bytes = MIB,
                                          .zone = "z",
                                          .peer_address = {(char)('a' + i)}};
    map->range_count = 1 << DEPTH;
    map->ranges = memory_resize(map->ranges, map->range_count, sizeof *map->ranges);
    for (size_t i = 0; i < map->range_count; i++)
        map->ranges[i] = (struct map_range){.span = {(uint64_t)i << (64 - DEPTH), DEPTH},
                                            .members = {(uint16_t)i, (uint16_t)(i + 1)},
                                            .member_count = 2,
                                            .synced_count = 2,
                                            .joiner = MAP_NO_NODE,
                                            .targets = {(uint16_t)i},
                                            .target_count = 1};
    return map;
}

static void hear(struct manager *manager, const struct map_node *node)
{
    struct reporter reporter = {.introduction = {.node = *node,
                                                 .process_id = node->id,
                                                 .value_max_bytes = manager->map->value_max_bytes}};
    struct heartbeat heartbeat = {.epoch = manager->map->epoch};
    struct error error;

    manager_hear(manager, &reporter, &heartbeat, &error);
}

/* The manager asserts that each map that it proposes is valid. */
static void manage(const struct map *map)
{
    struct fake_clock clock;
    struct fake_log log;
    struct env env = {.clock = &clock.clock, .log = &log.log};

    fake_clock_init(&clock);
    fake_log_init(&log);

    struct manager *manager =
        manager_open(&(struct manager_config){.node_id = map->manager_id}, &env, map);
    for (int i = 0; i < HEARTBEATS && manager->map->manager_id == map->manager_id; i++) {
        fake_clock_advance(&clock, timing_fresh_ms(FAILURE_TIMEOUT_DEFAULT_MS));
        manager_tick(manager);
        hear(manager, map_manager(map));
        for (size_t j = 1; j < map->node_count; j++)
            hear(manager, &map->nodes[j]);
        if (manager_propose(manager) != NULL)
            manager_stored(manager);
    }
    manager_free(manager);
}

static void try_map(struct slice bytes, const struct map *base)
{
    struct error error;
    const struct map *map = map_decode_change(bytes, base, &error);
    struct buffer again = {0};

    if (map == NULL)
        return;
    map_encode_change(&again, map, map->cluster_id == base->cluster_id ? base : NULL);

    const struct map *copy = map_decode_change(buffer_slice(&again), base, &error);
    if (copy == NULL || map_differs(copy, map))
        abort();
    manage(map);
    buffer_free(&again);
    map_release(copy);
    map_release(map);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    struct map *base = valid_map();
    struct buffer damaged = {0};

    try_map((struct slice){(const char *)bytes, length}, base);
    map_encode(&damaged, base);
    for (size_t i = 0; i + 3 <= length; i += 3)
        damaged.memory[load_u16(bytes + i) % buffer_length(&damaged)] = (char)bytes[i + 2];
    try_map(buffer_slice(&damaged), base);
    buffer_free(&damaged);
    map_release(base);
    return 0;
}
