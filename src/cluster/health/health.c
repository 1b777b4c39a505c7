#include "cluster/health/health.h"

#include "base/memory.h"

static struct node_health *member_health(const struct health *health, const struct map *map,
                                         uint16_t number)
{
    return &health->nodes[map_node_by_number(map, number) - map->nodes];
}

static void worsen(struct health *health, size_t place, enum cluster_state state)
{
    if (state > health->range_states[place])
        health->range_states[place] = (uint8_t)state;
}

/* A manager that can work drops a member that is dead. So one that stays is only out of this
 * node's reach, and requests go round it unless it is the head. */
static enum cluster_state state_with_silent_member(const struct viewpoint *viewpoint, int position)
{
    bool can_repair = viewpoint->hears_manager && viewpoint->etcd_trouble.text[0] == '\0';

    return can_repair && position > 0 ? CLUSTER_DEGRADED : CLUSTER_UNAVAILABLE;
}

static enum cluster_state state_with(const struct viewpoint *viewpoint, enum observation_kind kind,
                                     int position)
{
    if (kind == OBSERVED_SILENT)
        return state_with_silent_member(viewpoint, position);
    if (observation_stops_chain(kind))
        return CLUSTER_UNAVAILABLE;
    if (kind == OBSERVED_FORMING || kind == OBSERVED_DAMAGED)
        return CLUSTER_DEGRADED;
    return kind == OBSERVED_RESHAPING ? CLUSTER_REBALANCING : CLUSTER_OK;
}

/* An observation may be older than the map, so it counts only where its node is a member. */
static void apply_observation(struct health *health, const struct admin_reply *reply,
                              const struct observation *observation)
{
    const struct map *map = reply->map;

    if (map_node_by_number(map, observation->number) == NULL)
        return;

    struct node_health *node = member_health(health, map, observation->number);
    node->has[observation->kind] = true;
    node->amounts[observation->kind] = observation->amount;
    if (state_with(&reply->viewpoint, observation->kind, 0) == CLUSTER_OK)
        return;
    for (size_t i = (size_t)(map_range_of(map, observation->span.first) - map->ranges);
         i < map->range_count && span_overlaps(map->ranges[i].span, observation->span); i++) {
        int position = map_range_position(&map->ranges[i], observation->number);
        if (position < 0)
            continue;
        node->ranges_with[observation->kind]++;
        worsen(health, i, state_with(&reply->viewpoint, observation->kind, position));
    }
}

static void judge_by_map(struct health *health, const struct admin_reply *reply)
{
    const struct map *map = reply->map;
    size_t copies_wanted = map_copies_wanted(map);

    for (size_t i = 0; i < map->range_count; i++) {
        const struct map_range *range = &map->ranges[i];

        worsen(health, i,
               reply->viewpoint.is_joining ? CLUSTER_UNAVAILABLE
                                           : map_range_state(map, range, copies_wanted));
        for (size_t j = 0; j < range->synced_count; j++)
            member_health(health, map, range->members[j])->ranges_awaiting +=
                map_node_by_number(map, range->members[j])->down;
    }
}

static void summarize(struct health *health, const struct map *map)
{
    struct map_health *summary = &health->summary;

    *summary = map_health(map);
    memset(summary->ranges_in, 0, sizeof summary->ranges_in);
    for (size_t i = 0; i < map->range_count; i++) {
        summary->ranges_in[health->range_states[i]]++;
        if (health->range_states[i] > summary->state)
            summary->state = health->range_states[i];
    }
    for (size_t i = 0; i < map->node_count; i++) {
        const struct map_node *node = &map->nodes[i];
        if (health->nodes[i].has[OBSERVED_SILENT] && node->role != ROLE_FRONT && !node->down &&
            !node->replaced) {
            summary->nodes_up--;
            summary->nodes_down++;
        }
    }
}

void health_judge(struct health *health, const struct admin_reply *reply)
{
    const struct map *map = reply->map;
    const struct observations *observations = &reply->viewpoint.observations;

    *health = (struct health){.summary.state = CLUSTER_UNAVAILABLE,
                              .voters = voter_view_tally(&reply->viewpoint.voters)};
    if (map != NULL) {
        health->range_states = memory_zeroed(map->range_count, sizeof *health->range_states);
        health->nodes = memory_zeroed(map->node_count, sizeof *health->nodes);
        judge_by_map(health, reply);
        for (size_t i = 0; i < observations->count; i++)
            apply_observation(health, reply, &observations->entries[i]);
        summarize(health, map);
    }
    health_add_warnings(health, reply);
    health_warn_of_voters(health, reply);
}

void health_free(struct health *health)
{
    free(health->range_states);
    free(health->nodes);
    free(health->warnings);
}
