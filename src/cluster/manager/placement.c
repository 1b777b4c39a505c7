/* A group is a range, or neighbours that are to merge. A holder is a node that may hold groups.
 * Holders are sorted by zone, so "the emptiest holder outside these zones" is a query over a few
 * intervals of one min_tree, and a run costs O(groups * log(holders)). */
#include "cluster/manager/placement.h"

#include <math.h>

#include "base/memory.h"
#include "cluster/manager/min_tree.h"

enum {
    /* With this many copies for each node, one more than its share is at most an eighth. */
    COPIES_FOR_EACH_NODE = 8,
    /* While every node holds everything, ranges serve only to share out the work of heads. */
    DEPTH_FOR_HEADS = 2,
    ROUNDS_MAX = 8,
};

/* A move must gain this much, so that capacities that are nearly equal move nothing. */
#define WORTHWHILE_RATIO 1.02

#define NO_HOLDER MIN_TREE_NONE
#define NO_SLOT SIZE_MAX

struct interval {
    size_t first;
    size_t end;
};

struct holder {
    const struct map_node *node;
    uint8_t state;
    struct interval zone; /* a node with no zone is a zone to itself */
    uint32_t load;
    uint32_t head_load;
    size_t first_slot; /* of those that it may still give away in this round */
};

/* A slot is one of a group's holders: group * MAP_REPLICAS_MAX + position. */
struct group {
    struct map_range *ranges;
    size_t range_count;
    uint32_t weight;
    size_t holders[MAP_REPLICAS_MAX];
    size_t holder_count;
    size_t next_slots[MAP_REPLICAS_MAX];
};

struct placement {
    struct holder *holders;
    size_t holder_count;
    struct group *groups;
    size_t group_count;
    size_t copies; /* for each group */
    uint32_t weight_min;
    struct min_tree emptiest;
    struct min_tree fullest;
};

static uint8_t depth_for(size_t holders, size_t replicas)
{
    uint8_t depth = DEPTH_FOR_HEADS;

    if (holders <= 1)
        return 0;
    while (holders > replicas && replicas << depth < holders * COPIES_FOR_EACH_NODE)
        depth++;
    return depth;
}

struct depths placement_depths(const struct map *map)
{
    size_t holders = 0;

    for (size_t i = 0; i < map->node_count; i++)
        holders += map_node_is_holder(&map->nodes[i]);

    /* A merge has to bring the halves together first, so it waits until a third of the nodes that
     * called for the split are gone. Once every node holds everything, it is free. */
    size_t with_slack = holders <= map->replicas ? holders : holders + holders / 2;
    return (struct depths){depth_for(holders, map->replicas), depth_for(with_slack, map->replicas)};
}

static int compare_holders(const void *a, const void *b)
{
    const struct map_node *left = ((const struct holder *)a)->node;
    const struct map_node *right = ((const struct holder *)b)->node;
    int order = strcmp(left->zone, right->zone);

    return order != 0 ? order : left->number - right->number;
}

static void find_zones(struct placement *placement)
{
    struct holder *holders = placement->holders;

    for (size_t first = 0, end = 0; first < placement->holder_count; first = end) {
        const char *zone = holders[first].node->zone;

        for (end++; end < placement->holder_count; end++)
            if (zone[0] == '\0' || strcmp(zone, holders[end].node->zone) != 0)
                break;
        for (size_t i = first; i < end; i++)
            holders[i].zone = (struct interval){first, end};
    }
}

static void make_holders(struct placement *placement, const struct map *map, const uint8_t *states)
{
    placement->holders = memory_zeroed(map->node_count, sizeof *placement->holders);
    for (size_t i = 0; i < map->node_count; i++)
        if (states[i] != PLACEMENT_NONE)
            placement->holders[placement->holder_count++] =
                (struct holder){.node = &map->nodes[i], .state = states[i]};
    qsort(placement->holders, placement->holder_count, sizeof *placement->holders, compare_holders);
    find_zones(placement);
    placement->copies = min_size(map->replicas, placement->holder_count);
    min_tree_init(&placement->emptiest, placement->holder_count);
    min_tree_init(&placement->fullest, placement->holder_count);
}

/* A group starts from the targets of its first range. */
static void take_targets(struct placement *placement, struct group *group,
                         const uint16_t *by_number)
{
    for (size_t i = 0; i < group->ranges->target_count; i++) {
        uint16_t holder = by_number[group->ranges->targets[i]];
        if (holder == MAP_NO_NODE)
            continue;
        group->holders[group->holder_count++] = holder;
        placement->holders[holder].load += group->weight;
    }
}

static void make_groups(struct placement *placement, struct map *map)
{
    uint8_t depth_max = placement_depths(map).most;
    uint16_t by_number[MAP_NODES_MAX];

    memset(by_number, 0xff, sizeof by_number);
    for (size_t i = 0; i < placement->holder_count; i++)
        by_number[placement->holders[i].node->number] = (uint16_t)i;

    placement->groups = memory_zeroed(map->range_count, sizeof *placement->groups);
    placement->weight_min = UINT32_MAX;
    for (size_t i = 0; i < map->range_count;) {
        struct group *group = &placement->groups[placement->group_count++];
        struct span span = map->ranges[i].span;

        span.depth = (uint8_t)min_size(span.depth, depth_max);
        group->ranges = &map->ranges[i];
        group->weight = UINT32_C(1) << (SPAN_DEPTH_MAX - span.depth);
        for (; i < map->range_count && span_covers(span, map->ranges[i].span); i++)
            group->range_count++;
        take_targets(placement, group, by_number);
        placement->weight_min = (uint32_t)min_u64(placement->weight_min, group->weight);
    }
}

static double fullness(const struct holder *holder, uint32_t more)
{
    return (double)(holder->load + more) / (double)holder->node->capacity_bytes;
}

static void rank_holder(struct placement *placement, size_t position)
{
    const struct holder *holder = &placement->holders[position];

    if (holder->state != PLACEMENT_OPEN)
        return;
    min_tree_set(&placement->emptiest, position, fullness(holder, placement->weight_min));
    min_tree_set(&placement->fullest, position, -fullness(holder, 0));
}

/* `position` may be the one after the last. */
static void assign(struct placement *placement, struct group *group, size_t position, size_t holder)
{
    assert(position <= group->holder_count && position < MAP_REPLICAS_MAX);
    assert(placement->holders[holder].state == PLACEMENT_OPEN);
    if (position == group->holder_count) {
        group->holder_count++;
    } else {
        placement->holders[group->holders[position]].load -= group->weight;
        rank_holder(placement, group->holders[position]);
    }
    group->holders[position] = holder;
    placement->holders[holder].load += group->weight;
    rank_holder(placement, holder);
}

/* The emptiest open holder that the group lacks. With `new_zone`, only from a zone that the group
 * would lack without the holder at `position`. */
static size_t find_holder(struct placement *placement, const struct group *group, size_t position,
                          bool new_zone)
{
    struct interval barred[MAP_REPLICAS_MAX] = {0};
    size_t best = NO_HOLDER;
    size_t from = 0;

    for (size_t i = 0; i < group->holder_count; i++) {
        size_t holder = group->holders[i];
        struct interval interval = {holder, holder + 1};
        size_t at = i;

        if (new_zone && i != position)
            interval = placement->holders[holder].zone;
        for (; at > 0 && barred[at - 1].first > interval.first; at--)
            barred[at] = barred[at - 1];
        barred[at] = interval;
    }
    for (size_t i = 0; i < group->holder_count; i++) {
        best = min_tree_best(&placement->emptiest, from, barred[i].first, best);
        from = max_size(from, barred[i].end);
    }
    return min_tree_best(&placement->emptiest, from, placement->holder_count, best);
}

static bool repeats_zone(const struct placement *placement, const struct group *group,
                         size_t position)
{
    size_t zone = placement->holders[group->holders[position]].zone.first;

    for (size_t i = 0; i < group->holder_count; i++)
        if (i != position && placement->holders[group->holders[i]].zone.first == zone)
            return true;
    return false;
}

static bool is_held(const struct placement *placement, const struct group *group, size_t position)
{
    uint16_t number = placement->holders[group->holders[position]].node->number;

    for (size_t i = 0; i < group->range_count; i++)
        if (map_range_position(&group->ranges[i], number) < 0 && group->ranges[i].joiner != number)
            return false;
    return true;
}

/* The higher, the less is lost by taking this holder from the group: first one that has no copy,
 * then one that is away, then one whose zone the group has twice. */
static int dispensability(const struct placement *placement, const struct group *group,
                          size_t position)
{
    return 4 * !is_held(placement, group, position) +
           2 * (placement->holders[group->holders[position]].state != PLACEMENT_OPEN) +
           repeats_zone(placement, group, position);
}

static bool is_fuller(const struct holder *holder, const struct holder *other)
{
    return holder->state == PLACEMENT_OPEN && other->state == PLACEMENT_OPEN &&
           fullness(holder, 0) >= fullness(other, 0);
}

/* Takes one holder from a group that has too many, since the number of replicas was lowered. */
static void trim(struct placement *placement, struct group *group)
{
    size_t *holders = group->holders;
    size_t worst = 0;

    for (size_t i = 1; i < group->holder_count; i++) {
        int lead = dispensability(placement, group, i) - dispensability(placement, group, worst);
        if (lead > 0 || (lead == 0 && is_fuller(&placement->holders[holders[i]],
                                                &placement->holders[holders[worst]])))
            worst = i;
    }
    placement->holders[holders[worst]].load -= group->weight;
    group->holder_count--;
    memmove(holders + worst, holders + worst + 1, (group->holder_count - worst) * sizeof *holders);
}

static void fill(struct placement *placement, struct group *group)
{
    for (size_t i = 0; i < placement->copies && i <= group->holder_count; i++) {
        if (i < group->holder_count &&
            (placement->holders[group->holders[i]].state != PLACEMENT_LOST ||
             is_held(placement, group, i)))
            continue;
        size_t holder = find_holder(placement, group, i, true);
        if (holder == NO_HOLDER)
            holder = find_holder(placement, group, i, false);
        if (holder != NO_HOLDER)
            assign(placement, group, i, holder);
    }
}

/* Moves the fullest of the holders that share a zone to a new zone. Returns whether it could. */
static bool spread(struct placement *placement, struct group *group)
{
    const struct holder *fullest = NULL;
    size_t position = 0;

    for (size_t i = 0; i < group->holder_count; i++) {
        const struct holder *holder = &placement->holders[group->holders[i]];
        if (holder->state == PLACEMENT_OPEN && repeats_zone(placement, group, i) &&
            (fullest == NULL || fullness(holder, 0) > fullness(fullest, 0))) {
            fullest = holder;
            position = i;
        }
    }
    size_t holder = fullest == NULL ? NO_HOLDER : find_holder(placement, group, position, true);
    if (holder == NO_HOLDER)
        return false;
    assign(placement, group, position, holder);
    return true;
}

static void push_slots(struct placement *placement, bool held)
{
    for (size_t i = 0; i < placement->group_count; i++) {
        struct group *group = &placement->groups[i];
        for (size_t position = 0; position < group->holder_count; position++) {
            struct holder *holder = &placement->holders[group->holders[position]];
            if (is_held(placement, group, position) != held)
                continue;
            group->next_slots[position] = holder->first_slot;
            holder->first_slot = i * MAP_REPLICAS_MAX + position;
        }
    }
}

/* Offers the holder's next slot to the emptiest holder that keeps the group's zones as many. */
static bool give_away(struct placement *placement, struct holder *giver)
{
    struct group *group = &placement->groups[giver->first_slot / MAP_REPLICAS_MAX];
    size_t position = giver->first_slot % MAP_REPLICAS_MAX;
    size_t taker =
        find_holder(placement, group, position, !repeats_zone(placement, group, position));

    giver->first_slot = group->next_slots[position];
    if (taker == NO_HOLDER ||
        fullness(&placement->holders[taker], group->weight) * WORTHWHILE_RATIO >=
            fullness(giver, 0))
        return false;
    assign(placement, group, position, taker);
    return true;
}

/* Always takes from the fullest, so that no holder gives what it would have to get back. */
static bool balance(struct placement *placement)
{
    bool moved = false;

    for (size_t i = 0; i < placement->holder_count; i++) {
        placement->holders[i].first_slot = NO_SLOT;
        rank_holder(placement, i);
    }
    /* What has not been copied yet is free to move, so it goes on top. */
    push_slots(placement, true);
    push_slots(placement, false);
    for (;;) {
        size_t giver = min_tree_best(&placement->fullest, 0, placement->holder_count, NO_HOLDER);
        if (giver == NO_HOLDER)
            return moved;
        if (placement->holders[giver].first_slot == NO_SLOT)
            min_tree_set(&placement->fullest, giver, INFINITY);
        else
            moved |= give_away(placement, &placement->holders[giver]);
    }
}

static bool improve_head(struct placement *placement, struct group *group)
{
    struct holder *head = &placement->holders[group->holders[0]];
    struct holder *best = head;
    size_t position = 0;

    for (size_t i = 1; i < group->holder_count; i++) {
        struct holder *holder = &placement->holders[group->holders[i]];
        if (holder->state == PLACEMENT_OPEN && holder->head_load < best->head_load) {
            best = holder;
            position = i;
        }
    }
    if (best->head_load + group->weight >= head->head_load)
        return false;
    head->head_load -= group->weight;
    best->head_load += group->weight;
    group->holders[0] = group->holders[position];
    group->holders[position] = (size_t)(head - placement->holders);
    return true;
}

static void balance_heads(struct placement *placement)
{
    struct group *groups = placement->groups;
    bool moved = true;

    for (size_t i = 0; i < placement->group_count; i++)
        if (groups[i].holder_count > 0)
            placement->holders[groups[i].holders[0]].head_load += groups[i].weight;
    for (int round = 0; round < ROUNDS_MAX && moved; round++) {
        moved = false;
        for (size_t i = 0; i < placement->group_count; i++)
            moved |= groups[i].holder_count > 0 && improve_head(placement, &groups[i]);
    }
}

static void improve(struct placement *placement)
{
    for (size_t i = 0; i < placement->group_count; i++)
        while (spread(placement, &placement->groups[i]))
            continue;
    for (int round = 0; round < ROUNDS_MAX; round++)
        if (!balance(placement))
            break;
    balance_heads(placement);
}

static void write_targets(const struct placement *placement, const struct group *group)
{
    for (size_t i = 0; i < group->range_count; i++) {
        group->ranges[i].target_count = (uint8_t)group->holder_count;
        for (size_t j = 0; j < group->holder_count; j++)
            group->ranges[i].targets[j] = placement->holders[group->holders[j]].node->number;
    }
}

uint64_t placement_run(struct map *map, const uint8_t *states, bool balances)
{
    struct placement placement = {0};

    make_holders(&placement, map, states);
    make_groups(&placement, map);
    for (size_t i = 0; i < placement.group_count; i++)
        while (placement.groups[i].holder_count > placement.copies)
            trim(&placement, &placement.groups[i]);
    for (size_t i = 0; i < placement.holder_count; i++)
        rank_holder(&placement, i);
    for (size_t i = 0; i < placement.group_count; i++)
        fill(&placement, &placement.groups[i]);
    if (balances)
        improve(&placement);
    for (size_t i = 0; i < placement.group_count; i++)
        write_targets(&placement, &placement.groups[i]);

    uint64_t steps = placement.emptiest.steps + placement.fullest.steps;
    min_tree_free(&placement.emptiest);
    min_tree_free(&placement.fullest);
    free(placement.holders);
    free(placement.groups);
    return steps;
}
