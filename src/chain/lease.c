#include "chain/lease.h"

#include "base/memory.h"
#include "node/state.h"

static void hold_for(struct node *node, struct span span, uint64_t node_id)
{
    const struct peer *peer = peer_by_id(node, node_id);

    if (peer == NULL || peer->lease.given_until_ms <= node->now_ms)
        return;

    struct hold *hold = memory_zeroed(1, sizeof *hold);
    hold->span = span;
    hold->node_id = node_id;
    hold->epoch = node->map->epoch;
    hold->until_ms = peer->lease.given_until_ms;
    list_append(&node->holds, &hold->entry);
}

static void hold_where_dropped(struct node *node, struct span span, uint64_t node_id)
{
    const struct map *map = node->map;
    const struct map_node *member = map_node_by_id(map, node_id);

    for (const struct map_range *range = map_range_of(map, span.first);
         range < map->ranges + map->range_count && span_overlaps(range->span, span); range++) {
        if (member == NULL || map_range_position(range, member->number) < 0)
            hold_for(node, range->span, node_id);
    }
}

void lease_hold_dropped(struct node *node, const struct map *old)
{
    const struct map_node *self = map_node_by_id(old, node->id);

    for (size_t i = 0; self != NULL && i < old->range_count; i++) {
        const struct map_range *range = &old->ranges[i];
        if (map_range_position(range, self->number) < 0)
            continue;
        for (size_t j = 0; j < range->member_count; j++)
            hold_where_dropped(node, range->span, map_node_by_number(old, range->members[j])->id);
    }
}

static uint64_t hold_end_ms(const struct node *node, const struct hold *hold)
{
    const struct peer *peer = peer_by_id(node, hold->node_id);

    if (peer == NULL || peer->lease.epoch < hold->epoch)
        return hold->until_ms;
    /* Handed back. If it was the head, fronts may still hold its last grants. */
    return min_u64(hold->until_ms, peer->lease.epoch_since_ms + GRANT_HOLD_MS);
}

uint64_t lease_hold_until_ms(struct node *node, struct span span)
{
    uint64_t until_ms = node->held_until_ms;

    LIST_EACH(at, &node->holds) {
        const struct hold *hold = CONTAINER_OF(at, struct hold, entry);
        if (span_overlaps(hold->span, span))
            until_ms = max_u64(until_ms, hold_end_ms(node, hold));
    }
    return until_ms;
}

void lease_drop_holds(struct node *node, bool all)
{
    LIST_EACH(at, &node->holds) {
        struct hold *hold = CONTAINER_OF(at, struct hold, entry);
        if (all || hold_end_ms(node, hold) <= node->now_ms) {
            list_remove(at);
            free(hold);
        }
    }
}

/* A peer whose map is newer than ours may have changed the chain; its last lease runs on. */
static void renew_from(struct replica *replica, size_t position)
{
    const struct node *node = replica->node;
    const struct peer *peer = peer_by_number(node, replica->range.members[position]);

    if (peer != NULL && peer->lease.epoch >= replica->range.version &&
        peer->lease.epoch <= node->map->epoch)
        replica->leases_ms[position] =
            max_u64(replica->leases_ms[position], peer->lease.held_until_ms);
}

void lease_refresh(struct replica *replica)
{
    uint64_t until_ms = GATE_FOREVER;

    if (replica->position < 0)
        return;
    for (size_t i = 0; i < replica->range.member_count; i++) {
        if (i == (size_t)replica->position)
            continue;
        renew_from(replica, i);
        until_ms = min_u64(until_ms, replica->leases_ms[i]);
    }
    if (until_ms != atomic_load(&replica->gate.leased_until_ms)) {
        atomic_store(&replica->gate.leased_until_ms, until_ms);
        replica_mark_dirty(replica);
    }
}
