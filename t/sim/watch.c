#include "watch.h"

#include <inttypes.h>

#include "node/state.h"
#include "sim.h"

struct process *watch_process_of(struct sim *sim, const struct map_node *node)
{
    EACH_PROCESS(process, sim) {
        if (strcmp(process->address, node->peer_address) == 0)
            return process;
    }
    return &sim->processes[0]; /* only it is ever without an address */
}

static const char *name_of(struct sim *sim, uint16_t number)
{
    return watch_process_of(sim, map_node_by_number(sim->map, number))->name;
}

/* As "4000/2 v7: n0 n1 (n2) +n3": an unsynced member in brackets, and then the joiner. */
static void describe_range(struct sim *sim, const struct map_range *range, struct buffer *text)
{
    buffer_printf(text, SPAN_FORMAT " v%" PRIu64 ":", SPAN_ARGUMENTS(range->span), range->version);
    for (size_t i = 0; i < range->member_count; i++)
        buffer_printf(text, i < range->synced_count ? " %s" : " (%s)",
                      name_of(sim, range->members[i]));
    if (range->joiner != MAP_NO_NODE)
        buffer_printf(text, " +%s", name_of(sim, range->joiner));
}

static void trace_range(struct sim *sim, const struct map_range *range)
{
    struct buffer text = {0};

    if (sim->trace_level == TRACE_NOTHING)
        return;
    describe_range(sim, range, &text);
    sim_trace(sim, "map", "%" PRIu64 ": %s", sim->map->epoch, text.memory);
    buffer_free(&text);
}

static void note_range(struct sim *sim, const struct map_range *old, const struct map_range *range)
{
    for (size_t i = 0; i < old->member_count; i++) {
        if (map_range_position(range, old->members[i]) >= 0)
            continue;
        if (i == 0)
            sim->hits[HIT_HEAD_DROPPED]++;
        else
            sim->hits[i + 1 == old->member_count ? HIT_TAIL_DROPPED : HIT_MIDDLE_DROPPED]++;
    }
    sim->hits[HIT_COPY] += range->joiner != MAP_NO_NODE && range->joiner != old->joiner;
    if (range->version != old->version || range->joiner != old->joiner ||
        range->synced_count != old->synced_count)
        trace_range(sim, range);
}

/* A setting changes only to what the operator ordered last, or when a lone node grows. */
static void check_settings(struct sim *sim, const struct map *old, const struct map *map)
{
    struct map_settings before = map_get_settings(old);
    struct map_settings after = map_get_settings(map);
    struct map_settings ordered = scenario_settings(&sim->scenario);

    for (size_t i = 0; i < SETTING_KINDS && old->nodes[0].peer_address[0] != '\0'; i++)
        if (after.values[i] != before.values[i] && after.values[i] != ordered.values[i])
            sim_fail(sim, "%s has become %u, and %u was ordered", setting_rules[i].name,
                     after.values[i], ordered.values[i]);
}

static void note_changes(struct sim *sim, const struct map *old, const struct map *map)
{
    for (size_t i = 0; i < map->range_count; i++)
        note_range(sim, map_range_of(old, map->ranges[i].span.first), &map->ranges[i]);
    check_settings(sim, old, map);
    sim->hits[HIT_SPLIT] += map->range_count - min_size(map->range_count, old->range_count);
    sim->hits[HIT_MERGE] += old->range_count - min_size(map->range_count, old->range_count);
    sim->hits[HIT_MANAGER_CHANGE] += map->manager_id != old->manager_id;
}

void watch_process(struct process *process)
{
    struct sim *sim = process->sim;
    const struct map *old = sim->map;
    const struct map *map = node_get_map(process->node);

    if (map != NULL && old != NULL && map->cluster_id != old->cluster_id)
        sim_fail(sim, "%s has founded a second cluster", process->name);
    if (map == NULL || (old != NULL && map->epoch <= old->epoch)) {
        map_release(map);
        return;
    }
    sim->map = map;
    if (old != NULL)
        note_changes(sim, old, map);
    map_release(old);
    faults_note_new_map(&sim->faults);
}

static bool is_content(struct process *process)
{
    struct node_stats stats;

    if (!process_is_alive(process) || timer_is_set(&process->end) || process->draining ||
        (process->disk != NULL && process->disk->hung))
        return false;
    node_get_stats(process->node, &stats);
    return stats.epoch == process->sim->map->epoch && stats.health.state == CLUSTER_OK &&
           stats.hears_manager;
}

bool watch_is_calm(struct sim *sim)
{
    size_t holders = 0;

    if (sim->map == NULL || faults_are_in_force(&sim->faults) || admin_client_is_busy(&sim->admin))
        return false;
    EACH_PROCESS(process, sim) {
        if (process->state == PROCESS_GONE)
            continue;
        if (!is_content(process))
            return false;
        holders += process->role != ROLE_FRONT;
    }
    struct map_health health = map_health(sim->map);
    return health.nodes_up == holders && health.nodes_down == 0;
}

static void describe_replica(const struct replica *replica, struct buffer *text)
{
    static const char *const phases[] = {
        "idle",     "asked",  "probed", "answered", "probing", "pulling retries", "pulling records",
        "starting", "running"};
    static const char *const statuses[] = {"loading", "ready", "damaged", "failed"};

    buffer_printf(text,
                  "\n    " SPAN_FORMAT " at %d: %s, store %s%s, applied %" PRIx64
                  ", committed %" PRIx64 ", stable %" PRIx64 ", base %" PRIx64,
                  SPAN_ARGUMENTS(replica->span), replica->place.position,
                  phases[replica->reconfig.phase], statuses[store_status(replica->store)],
                  replica->log.state == LOG_DIVERGED ? " but diverged" : "", replica->log.applied,
                  replica_committed(replica), replica->commit.stable, replica->reconfig.base);
}

static void describe_process(struct process *process, struct buffer *text)
{
    struct node_stats stats;

    if (process->node == NULL) {
        buffer_printf(text, "\n  %s is %s", process->name,
                      process->state == PROCESS_GONE ? "gone" : "down");
        return;
    }
    node_get_stats(process->node, &stats);
    buffer_printf(text, "\n  %s has map %" PRIu64 ", says %s with %zu up and %zu down%s%s",
                  process->name, stats.epoch, cluster_state_name(stats.health.state),
                  stats.health.nodes_up, stats.health.nodes_down,
                  stats.hears_manager ? "" : ", hears no manager",
                  process->draining ? ", should drain" : "");
    if (process->node->site.volume != NULL)
        buffer_printf(text,
                      ", holds %" PRIu64 " of %" PRIu64 " bytes, has room for %" PRIu64
                      " and has evicted %" PRIu64 " (flags %x)",
                      stats.room.held.bytes, stats.room.limit.bytes,
                      volume_room(process->node->site.volume).bytes, stats.evictions,
                      stats.room.flags);
    for (size_t i = 0; i < process->node->site.replica_count; i++) {
        const struct replica *replica = process->node->site.replicas[i];
        if (!replica_is_established(replica) || store_status(replica->store) != STORE_READY ||
            !span_equal(replica->span, replica->place.range.span))
            describe_replica(replica, text);
    }
}

void watch_describe(struct sim *sim, struct buffer *text)
{
    EACH_PROCESS(process, sim)
        describe_process(process, text);
    for (size_t i = 0; sim->map != NULL && i < sim->map->range_count; i++) {
        if (map_range_is_in_place(&sim->map->ranges[i]))
            continue;
        buffer_printf(text, "\n  unsettled: ");
        describe_range(sim, &sim->map->ranges[i], text);
    }
}
