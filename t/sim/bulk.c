#include "bulk.h"

#include "sim.h"
#include "watch.h"

enum {
    CHECK_PERIOD_US = 50 * MILLISECOND_US,
    VALUE_GAP_MAX_US = 300 * MILLISECOND_US,

    STALL_AFTER_BYTES = 64 * KIB,
    STALL_MIN_US = 900 * MILLISECOND_US,
    STALL_MAX_US = 2500 * MILLISECOND_US,
    STALL_GAP_MAX_US = 4 * SECOND_US,

    /* A value, with what the workload may have appended to it. */
    LARGEST_BYTES = BULK_VALUE_MAX_BYTES + 16 * KIB,
    /* A front's two windows, or a node's parking limit, each overshot by a value. Requests that are
     * given up on stay in the link, so only a run without faults has to keep to this. */
    REQUEST_LINK_MAX_BYTES = 256 * KIB + 2 * LARGEST_BYTES,
    /* What a session may hold of small requests and their replies, whatever the budget. */
    SESSION_SMALL_BYTES = 64 * KIB,
};

static uint64_t fault_bit(const char *name)
{
    size_t position = 0;

    while (position < fault_count && strcmp(fault_table[position].name, name) != 0)
        position++;
    assert(position < fault_count);
    return UINT64_C(1) << position;
}

static uint64_t choose_faults(const struct scenario *scenario)
{
    /* A node that joins, or is drained, copies large values, and is as healthy as the rest. */
    if (scenario->is_healthy)
        return fault_bit("join") | fault_bit("drain");
    /* These leave stores that clients are not expected to fill, but one large value would. */
    return scenario->fault_bits &
           ~(fault_bit("mistyped size") | fault_bit("join of a tiny node") |
             fault_bit("join of a small node") | fault_bit("no room for a repair"));
}

static void check_worker(struct sim *sim, struct worker *worker)
{
    const struct budget *budget = front_budget(worker->front);
    const char *name = worker->process->name;
    size_t half_bytes = budget->limit_bytes / 2;
    size_t unsent_bytes = fake_endpoint_longest_output(&worker->endpoint);

    if (budget->reserved_bytes > half_bytes + LARGEST_BYTES)
        sim_fail(sim, "%s has reserved %zu bytes", name, budget->reserved_bytes);
    if (!sim->scenario.is_healthy)
        return;
    if (budget->shared_bytes >
        budget->limit_bytes + 2 * LARGEST_BYTES + sim->scenario.clients * SESSION_SMALL_BYTES)
        sim_fail(sim, "%s has charged %zu bytes to its budget", name, budget->shared_bytes);
    if (unsent_bytes > REQUEST_LINK_MAX_BYTES)
        sim_fail(sim, "%s has %zu bytes unsent on a link", name, unsent_bytes);
}

static size_t shortest_chain(const struct map *map)
{
    size_t length = MAP_CHAIN_MAX;

    for (size_t i = 0; i < map->range_count; i++)
        length = min_size(length, map->ranges[i].synced_count);
    return length;
}

/* A node that others cannot reach is dropped from their chains, but not marked as down. Only a
 * drain may make a chain shorter than it was, and than --replicas. */
static void check_nobody_was_dropped(struct bulk *bulk)
{
    struct sim *sim = bulk->sim;
    size_t length = shortest_chain(sim->map);
    bool is_draining = admin_client_is_busy(&sim->admin);

    for (size_t i = 0; i < sim->map->node_count; i++) {
        const struct map_node *node = &sim->map->nodes[i];
        const struct process *process = watch_process_of(sim, node);
        is_draining |= process->draining;
        if (node->down && !process->draining)
            sim_fail(sim, "%s is healthy, but was taken for dead", process->name);
    }
    if (!is_draining && length < min_size(bulk->chain_length, sim->scenario.replicas))
        sim_fail(sim, "every node is healthy, but a chain has lost one");
    bulk->chain_length = is_draining ? 0 : length;
}

/* Only the heartbeats that the network repeats get out meanwhile. */
static void stall_if_loaded(struct bulk *bulk, struct process *process)
{
    struct sim *sim = bulk->sim;
    struct fake_endpoint *endpoint = &process->endpoint;

    if (endpoint->received_bytes < STALL_AFTER_BYTES)
        return;
    endpoint->received_bytes = 0;
    if (sim->timeline.now_us < bulk->stall_due_us || timer_is_set(&process->end) ||
        !sim->clients[0].active || !sim_chance(sim, 30))
        return;

    uint64_t stall_us = sim_between(sim, STALL_MIN_US, STALL_MAX_US);
    bulk->stall_due_us = sim->timeline.now_us + stall_us + sim_between(sim, 0, STALL_GAP_MAX_US);
    process_pause(process, stall_us);
}

/* The audit, which comes when the clients have stopped, needs a cluster that answers promptly. */
static void keep_stalling(struct process *process)
{
    fake_endpoint_repeat(&process->endpoint);
    if (!process->sim->clients[0].active)
        timer_hasten(&process->resume, 0);
}

static void check(void *context)
{
    struct bulk *bulk = context;
    struct sim *sim = bulk->sim;
    bool may_stall = sim->scenario.is_healthy && bulk->has_been_calm;

    EACH_PROCESS(process, sim) {
        for (size_t i = 0; i < process->worker_count; i++)
            check_worker(sim, &process->workers[i]);
        if (may_stall && process->state == PROCESS_PAUSED)
            keep_stalling(process);
        else if (may_stall && process_is_alive(process))
            stall_if_loaded(bulk, process);
    }
    if (may_stall)
        check_nobody_was_dropped(bulk);
    else if (sim->scenario.is_healthy)
        bulk->has_been_calm = watch_is_calm(sim);
    timer_set(&bulk->timer, CHECK_PERIOD_US);
}

void bulk_init(struct bulk *bulk, struct sim *sim)
{
    *bulk = (struct bulk){.sim = sim};
    if (!sim->scenario.has_large_values)
        return;
    sim->network->bytes_per_ms = sim->scenario.link_bytes_per_ms;
    sim->scenario.fault_bits = choose_faults(&sim->scenario);
    timer_init(&bulk->timer, &sim->timeline, check, bulk);
    timer_set(&bulk->timer, CHECK_PERIOD_US);
}

size_t bulk_draw_value_bytes(struct bulk *bulk)
{
    struct sim *sim = bulk->sim;

    if (!sim->scenario.has_large_values || sim->timeline.now_us < bulk->value_due_us)
        return 0;
    /* They come in bursts. */
    if (sim_chance(sim, 40))
        bulk->value_due_us = sim->timeline.now_us + sim_between(sim, 0, VALUE_GAP_MAX_US) +
                             4 * BULK_VALUE_MAX_BYTES * MILLISECOND_US / sim->network->bytes_per_ms;
    return (size_t)sim_between(sim, SMALL_VALUE_MAX_BYTES + 1, BULK_VALUE_MAX_BYTES);
}
