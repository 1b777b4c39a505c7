/* A lot is a range, or neighbours that are to merge. A seat is a node that may hold lots. Seats
 * are sorted by zone, so "the emptiest seat outside these zones" is a query over a few stretches
 * of one tournament, and a run costs O(lots * log(seats)). */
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

#define NO_SEAT TOURNAMENT_NOBODY
#define NO_SLOT SIZE_MAX

struct stretch {
    size_t first;
    size_t end;
};

struct seat {
    const struct map_node *node;
    uint8_t placing;
    struct stretch zone; /* a node with no zone is a zone to itself */
    uint32_t load;
    uint32_t head_load;
    size_t first_slot; /* of those that it may still give away in this round */
};

/* A slot is one of a lot's seats: lot * MAP_REPLICAS_MAX + position. */
struct lot {
    struct map_range *ranges;
    size_t range_count;
    uint32_t weight;
    size_t seats[MAP_REPLICAS_MAX];
    size_t seat_count;
    size_t next_slots[MAP_REPLICAS_MAX];
};

struct placement {
    struct seat *seats;
    size_t seat_count;
    struct lot *lots;
    size_t lot_count;
    size_t copies; /* for each lot */
    uint32_t weight_min;
    struct tournament emptiest;
    struct tournament fullest;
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

static int compare_seats(const void *a, const void *b)
{
    const struct map_node *left = ((const struct seat *)a)->node;
    const struct map_node *right = ((const struct seat *)b)->node;
    int order = strcmp(left->zone, right->zone);

    return order != 0 ? order : left->number - right->number;
}

static void find_zones(struct placement *placement)
{
    struct seat *seats = placement->seats;

    for (size_t first = 0, end = 0; first < placement->seat_count; first = end) {
        const char *zone = seats[first].node->zone;

        for (end++; end < placement->seat_count; end++)
            if (zone[0] == '\0' || strcmp(zone, seats[end].node->zone) != 0)
                break;
        for (size_t i = first; i < end; i++)
            seats[i].zone = (struct stretch){first, end};
    }
}

static void make_seats(struct placement *placement, const struct map *map, const uint8_t *placings)
{
    placement->seats = memory_zeroed(map->node_count, sizeof *placement->seats);
    for (size_t i = 0; i < map->node_count; i++)
        if (placings[i] != PLACING_NONE)
            placement->seats[placement->seat_count++] =
                (struct seat){.node = &map->nodes[i], .placing = placings[i]};
    qsort(placement->seats, placement->seat_count, sizeof *placement->seats, compare_seats);
    find_zones(placement);
    placement->copies = min_size(map->replicas, placement->seat_count);
    tournament_init(&placement->emptiest, placement->seat_count);
    tournament_init(&placement->fullest, placement->seat_count);
}

/* A lot starts from the targets of its first range. */
static void seat_targets(struct placement *placement, struct lot *lot, const uint16_t *by_number)
{
    for (size_t i = 0; i < lot->ranges->target_count && lot->seat_count < placement->copies; i++) {
        uint16_t seat = by_number[lot->ranges->targets[i]];
        if (seat == MAP_NO_NODE)
            continue;
        lot->seats[lot->seat_count++] = seat;
        placement->seats[seat].load += lot->weight;
    }
}

static void make_lots(struct placement *placement, struct map *draft)
{
    uint8_t depth_max = placement_depths(draft).most;
    uint16_t by_number[MAP_NODES_MAX];

    memset(by_number, 0xff, sizeof by_number);
    for (size_t i = 0; i < placement->seat_count; i++)
        by_number[placement->seats[i].node->number] = (uint16_t)i;

    placement->lots = memory_zeroed(draft->range_count, sizeof *placement->lots);
    placement->weight_min = UINT32_MAX;
    for (size_t i = 0; i < draft->range_count;) {
        struct lot *lot = &placement->lots[placement->lot_count++];
        struct span span = draft->ranges[i].span;

        span.depth = (uint8_t)min_size(span.depth, depth_max);
        lot->ranges = &draft->ranges[i];
        lot->weight = UINT32_C(1) << (SPAN_DEPTH_MAX - span.depth);
        for (; i < draft->range_count && span_covers(span, draft->ranges[i].span); i++)
            lot->range_count++;
        seat_targets(placement, lot, by_number);
        placement->weight_min = (uint32_t)min_u64(placement->weight_min, lot->weight);
    }
}

static double fullness(const struct seat *seat, uint32_t more)
{
    return (double)(seat->load + more) / (double)seat->node->capacity_bytes;
}

static void rank_seat(struct placement *placement, size_t position)
{
    const struct seat *seat = &placement->seats[position];

    if (seat->placing != PLACING_OPEN)
        return;
    tournament_set(&placement->emptiest, position, fullness(seat, placement->weight_min));
    tournament_set(&placement->fullest, position, -fullness(seat, 0));
}

/* `position` may be the one after the last. */
static void assign(struct placement *placement, struct lot *lot, size_t position, size_t seat)
{
    if (position == lot->seat_count) {
        lot->seat_count++;
    } else {
        placement->seats[lot->seats[position]].load -= lot->weight;
        rank_seat(placement, lot->seats[position]);
    }
    lot->seats[position] = seat;
    placement->seats[seat].load += lot->weight;
    rank_seat(placement, seat);
}

/* The emptiest open seat that the lot lacks. With `new_zone`, only from a zone that the lot would
 * lack without the seat at `position`. */
static size_t find_seat(struct placement *placement, const struct lot *lot, size_t position,
                        bool new_zone)
{
    struct stretch barred[MAP_REPLICAS_MAX] = {0};
    size_t best = NO_SEAT;
    size_t from = 0;

    for (size_t i = 0; i < lot->seat_count; i++) {
        size_t seat = lot->seats[i];
        struct stretch stretch = {seat, seat + 1};
        size_t at = i;

        if (new_zone && i != position)
            stretch = placement->seats[seat].zone;
        for (; at > 0 && barred[at - 1].first > stretch.first; at--)
            barred[at] = barred[at - 1];
        barred[at] = stretch;
    }
    for (size_t i = 0; i < lot->seat_count; i++) {
        best = tournament_best(&placement->emptiest, from, barred[i].first, best);
        from = max_size(from, barred[i].end);
    }
    return tournament_best(&placement->emptiest, from, placement->seat_count, best);
}

static bool repeats_zone(const struct placement *placement, const struct lot *lot, size_t position)
{
    size_t zone = placement->seats[lot->seats[position]].zone.first;

    for (size_t i = 0; i < lot->seat_count; i++)
        if (i != position && placement->seats[lot->seats[i]].zone.first == zone)
            return true;
    return false;
}

static bool is_held(const struct placement *placement, const struct lot *lot, size_t position)
{
    uint16_t number = placement->seats[lot->seats[position]].node->number;

    for (size_t i = 0; i < lot->range_count; i++)
        if (map_range_position(&lot->ranges[i], number) < 0 && lot->ranges[i].joiner != number)
            return false;
    return true;
}

static void fill(struct placement *placement, struct lot *lot)
{
    for (size_t i = 0; i < placement->copies && i <= lot->seat_count; i++) {
        if (i < lot->seat_count &&
            (placement->seats[lot->seats[i]].placing != PLACING_LOST || is_held(placement, lot, i)))
            continue;
        size_t seat = find_seat(placement, lot, i, true);
        if (seat == NO_SEAT)
            seat = find_seat(placement, lot, i, false);
        if (seat != NO_SEAT)
            assign(placement, lot, i, seat);
    }
}

/* Moves the fullest of the seats that share a zone to a new zone. Returns whether it could. */
static bool spread(struct placement *placement, struct lot *lot)
{
    const struct seat *fullest = NULL;
    size_t position = 0;

    for (size_t i = 0; i < lot->seat_count; i++) {
        const struct seat *seat = &placement->seats[lot->seats[i]];
        if (seat->placing == PLACING_OPEN && repeats_zone(placement, lot, i) &&
            (fullest == NULL || fullness(seat, 0) > fullness(fullest, 0))) {
            fullest = seat;
            position = i;
        }
    }
    size_t seat = fullest == NULL ? NO_SEAT : find_seat(placement, lot, position, true);
    if (seat == NO_SEAT)
        return false;
    assign(placement, lot, position, seat);
    return true;
}

static void push_slots(struct placement *placement, bool held)
{
    for (size_t i = 0; i < placement->lot_count; i++) {
        struct lot *lot = &placement->lots[i];
        for (size_t position = 0; position < lot->seat_count; position++) {
            struct seat *seat = &placement->seats[lot->seats[position]];
            if (is_held(placement, lot, position) != held)
                continue;
            lot->next_slots[position] = seat->first_slot;
            seat->first_slot = i * MAP_REPLICAS_MAX + position;
        }
    }
}

/* Offers the seat's next slot to the emptiest seat that keeps the lot's zones as many. */
static bool give_away(struct placement *placement, struct seat *giver)
{
    struct lot *lot = &placement->lots[giver->first_slot / MAP_REPLICAS_MAX];
    size_t position = giver->first_slot % MAP_REPLICAS_MAX;
    size_t taker = find_seat(placement, lot, position, !repeats_zone(placement, lot, position));

    giver->first_slot = lot->next_slots[position];
    if (taker == NO_SEAT ||
        fullness(&placement->seats[taker], lot->weight) * WORTHWHILE_RATIO >= fullness(giver, 0))
        return false;
    assign(placement, lot, position, taker);
    return true;
}

/* Always takes from the fullest, so that no seat gives what it would have to get back. */
static bool balance(struct placement *placement)
{
    bool moved = false;

    for (size_t i = 0; i < placement->seat_count; i++) {
        placement->seats[i].first_slot = NO_SLOT;
        rank_seat(placement, i);
    }
    /* What has not been copied yet is free to move, so it goes on top. */
    push_slots(placement, true);
    push_slots(placement, false);
    for (;;) {
        size_t giver = tournament_best(&placement->fullest, 0, placement->seat_count, NO_SEAT);
        if (giver == NO_SEAT)
            return moved;
        if (placement->seats[giver].first_slot == NO_SLOT)
            tournament_set(&placement->fullest, giver, INFINITY);
        else
            moved |= give_away(placement, &placement->seats[giver]);
    }
}

static bool improve_head(struct placement *placement, struct lot *lot)
{
    struct seat *head = &placement->seats[lot->seats[0]];
    struct seat *best = head;
    size_t position = 0;

    for (size_t i = 1; i < lot->seat_count; i++) {
        struct seat *seat = &placement->seats[lot->seats[i]];
        if (seat->placing == PLACING_OPEN && seat->head_load < best->head_load) {
            best = seat;
            position = i;
        }
    }
    if (best->head_load + lot->weight >= head->head_load)
        return false;
    head->head_load -= lot->weight;
    best->head_load += lot->weight;
    lot->seats[0] = lot->seats[position];
    lot->seats[position] = (size_t)(head - placement->seats);
    return true;
}

static void balance_heads(struct placement *placement)
{
    struct lot *lots = placement->lots;
    bool moved = true;

    for (size_t i = 0; i < placement->lot_count; i++)
        if (lots[i].seat_count > 0)
            placement->seats[lots[i].seats[0]].head_load += lots[i].weight;
    for (int round = 0; round < ROUNDS_MAX && moved; round++) {
        moved = false;
        for (size_t i = 0; i < placement->lot_count; i++)
            moved |= lots[i].seat_count > 0 && improve_head(placement, &lots[i]);
    }
}

static void improve(struct placement *placement)
{
    for (size_t i = 0; i < placement->lot_count; i++)
        while (spread(placement, &placement->lots[i]))
            continue;
    for (int round = 0; round < ROUNDS_MAX; round++)
        if (!balance(placement))
            break;
    balance_heads(placement);
}

static void write_targets(const struct placement *placement, const struct lot *lot)
{
    for (size_t i = 0; i < lot->range_count; i++) {
        lot->ranges[i].target_count = (uint8_t)lot->seat_count;
        for (size_t j = 0; j < lot->seat_count; j++)
            lot->ranges[i].targets[j] = placement->seats[lot->seats[j]].node->number;
    }
}

uint64_t placement_run(struct map *draft, const uint8_t *placings, bool balances)
{
    struct placement placement = {0};

    make_seats(&placement, draft, placings);
    make_lots(&placement, draft);
    for (size_t i = 0; i < placement.seat_count; i++)
        rank_seat(&placement, i);
    for (size_t i = 0; i < placement.lot_count; i++)
        fill(&placement, &placement.lots[i]);
    if (balances)
        improve(&placement);
    for (size_t i = 0; i < placement.lot_count; i++)
        write_targets(&placement, &placement.lots[i]);

    uint64_t steps = placement.emptiest.steps + placement.fullest.steps;
    tournament_free(&placement.emptiest);
    tournament_free(&placement.fullest);
    free(placement.seats);
    free(placement.lots);
    return steps;
}
