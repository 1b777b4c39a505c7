/* The order of a pass, and what it decides about nodes as wholes. */
#include "cluster/manager/plan.h"

#include <inttypes.h>

#include "base/hash.h"
#include "base/memory.h"

enum {
    /* A node that was replaced for being hindered has nothing left to report on, so only trying it
     * again can tell whether it has mended. */
    REST_MS = 5 * 60 * 1000,
    HINDRANCE_MIN_MS = SUSPICION_MS, /* even with no repair delay */
    FRONT_EXPIRY_MS = 60 * 1000,
};

void plan_note_drop(const struct plan *plan, struct peer *peer, const char *reason)
{
    peer->dropped_epoch = plan->draft->epoch;
    peer->dropped_ms = plan->roster->now_ms;
    if (reason != NULL) {
        peer->tally.drops++;
        peer->tally.drop_reason = reason;
    }
}

static void judge_health(const struct plan *plan, struct peer *peer)
{
    const struct roster *roster = plan->roster;
    struct map_node *node = &peer->node;

    if (node->down && roster_is_live(roster, peer)) {
        node->down = false;
        log_notice(roster->log, "node %s is back", node->peer_address);
    } else if (!node->down && peer->leaving) {
        node->down = true;
    } else if (!node->down && roster_is_silent(roster, peer)) {
        node->down = true;
        log_warning(roster->log,
                    "node %s is down; restart it, or remove it for good with `fawnd forget`",
                    node->peer_address);
    }
}

static void write_nodes(struct plan *plan)
{
    const struct roster *roster = plan->roster;
    struct map *draft = plan->draft;

    draft->nodes = memory_resize(draft->nodes, roster->count, sizeof *draft->nodes);
    draft->node_count = roster->count;
    draft->next_number = roster->next_number;
    for (size_t i = 0; i < roster->count; i++) {
        draft->nodes[i] = roster->peers[i]->node;
        draft->nodes[i].draining |= roster->peers[i]->forgotten;
    }
}

static void review_nodes(struct plan *plan)
{
    struct roster *roster = plan->roster;

    roster_judge_links(roster);
    for (size_t i = 0; i < roster->count; i++) {
        memset(&roster->peers[i]->tally, 0, sizeof roster->peers[i]->tally);
        judge_health(plan, roster->peers[i]);
    }
    write_nodes(plan);
    plan->depths = placement_depths(plan->draft);
    plan->copies_wanted = map_copies_wanted(plan->draft);
}

static enum placing placing_of(const struct plan *plan, const struct peer *peer)
{
    const struct roster *roster = plan->roster;

    if (!map_node_is_holder(&peer->node) || peer->forgotten)
        return PLACING_NONE;
    if (roster->now_ms < peer->resting_until_ms)
        return PLACING_LOST;
    if (roster_is_silent(roster, peer) &&
        roster->now_ms - max_u64(peer->heard_ms, peer->dropped_ms) >= plan->repair_delay_ms)
        return PLACING_LOST;
    if (peer->node.down || peer->process_id == 0 || peer->node.capacity_bytes == 0)
        return PLACING_FROZEN;
    return PLACING_OPEN;
}

static uint64_t checksum_placing(uint64_t checksum, const struct peer *peer, uint8_t placing)
{
    uint64_t facts[] = {peer->node.id, peer->node.capacity_bytes, placing,
                        placing == PLACING_LOST ? peer->dropped_epoch : 0};

    checksum = hash_checksum(checksum, (struct slice){(const char *)facts, sizeof facts});
    return hash_checksum(checksum, slice_of_string(peer->node.zone));
}

/* Placement is the costly part, so it runs only when what it is given has changed. It balances
 * only once the ranges are small enough, or it would move more than it need. */
static void place(struct plan *plan)
{
    struct map *draft = plan->draft;
    uint8_t placings[MAP_NODES_MAX];
    bool balances = true;

    for (size_t i = 0; i < draft->range_count; i++)
        balances &= draft->ranges[i].span.depth >= plan->depths.least;

    uint64_t checksum = draft->range_count * 2 + balances;
    for (size_t i = 0; i < draft->node_count; i++) {
        placings[i] = (uint8_t)placing_of(plan, plan->roster->peers[i]);
        checksum = checksum_placing(checksum, plan->roster->peers[i], placings[i]);
    }
    if (checksum != plan->placed)
        plan->steps += placement_run(draft, placings, balances);
    plan->placed = checksum;
}

/* Rests the nodes that have been kept out of their chains for the repair delay, as long as enough
 * others are left to take their places. */
static void rest_hindered(const struct plan *plan)
{
    const struct roster *roster = plan->roster;
    uint64_t patience_ms = max_u64(plan->repair_delay_ms, HINDRANCE_MIN_MS);
    size_t open = 0;

    for (size_t i = 0; i < roster->count; i++)
        open += placing_of(plan, roster->peers[i]) == PLACING_OPEN;
    for (size_t i = 0; i < roster->count; i++) {
        struct peer *peer = roster->peers[i];

        if (open < plan->draft->replicas)
            peer->resting_until_ms = 0;
        if (!peer->tally.hindered) {
            peer->unhindered_ms = roster->now_ms;
        } else if (roster->now_ms - peer->unhindered_ms >= patience_ms &&
                   open > plan->draft->replicas && placing_of(plan, peer) == PLACING_OPEN) {
            peer->resting_until_ms = roster->now_ms + REST_MS;
            open--;
            log_warning(
                roster->log, "node %s cannot rejoin its chains, so others take its place; %s",
                peer->node.peer_address,
                amount_is_zero(peer->tally.missing) ? "mend its disk or network and restart it"
                                                    : "it has too little room for them");
        }
    }
}

static void mark_involved(const struct plan *plan, const struct map_range *range)
{
    for (size_t i = 0; i < range->member_count; i++)
        plan_peer(plan, range->members[i])->tally.involved = true;
    for (size_t i = 0; i < range->target_count; i++)
        plan_peer(plan, range->targets[i])->tally.involved = true;
    if (range->joiner != MAP_NO_NODE)
        plan_peer(plan, range->joiner)->tally.involved = true;
}

/* It stops when it sees that it is removed, so first it gets time to hand back its leases. */
static bool is_drained(const struct plan *plan, const struct peer *peer)
{
    const struct roster *roster = plan->roster;

    return peer->node.draining && !peer->tally.involved &&
           roster->now_ms - peer->dropped_ms >= FRESH_MS &&
           (peer->epoch >= peer->dropped_epoch || roster_is_silent(roster, peer));
}

static bool is_expired_front(const struct plan *plan, const struct peer *peer)
{
    const struct roster *roster = plan->roster;

    return peer->node.role == ROLE_FRONT && roster_is_silent(roster, peer) &&
           (peer->leaving || roster->now_ms - peer->heard_ms >= FRONT_EXPIRY_MS);
}

static bool is_gone(void *context, struct peer *peer)
{
    const struct plan *plan = context;
    const struct map_node *node = &peer->node;

    if (peer->tally.drops > 0)
        log_notice(plan->roster->log, "node %s %s: %u of its chains go on without it",
                   node->peer_address, peer->tally.drop_reason, peer->tally.drops);
    if (peer->tally.involved || node->id == plan->draft->manager_id ||
        !(peer->forgotten || roster_is_replaced_for_good(plan->roster, peer) ||
          is_drained(plan, peer) || is_expired_front(plan, peer)))
        return false;
    log_notice(plan->roster->log, "node %016" PRIx64 " at %s is no longer in the cluster", node->id,
               node->peer_address);
    return true;
}

static int fitness_to_manage(const struct plan *plan, const struct peer *peer)
{
    if (!roster_is_live(plan->roster, peer) || peer->node.draining)
        return 0;
    return 1 + (peer->node.durable ? 2 : 0) + (peer->node.role == ROLE_FRONT);
}

/* A drained manager names its successor, who removes it. */
static void hand_over(const struct plan *plan)
{
    const struct roster *roster = plan->roster;
    const struct peer *best = roster_find(roster, plan->draft->manager_id);

    if (!is_drained(plan, best))
        return;
    for (size_t i = 0; i < roster->count; i++)
        if (fitness_to_manage(plan, roster->peers[i]) > fitness_to_manage(plan, best))
            best = roster->peers[i];
    plan->draft->manager_id = best->node.id;
}

static bool has_more_in_mind(const struct plan *plan)
{
    const struct map *draft = plan->draft;

    for (size_t i = 0; i < draft->node_count; i++) {
        const struct map_node *node = &draft->nodes[i];
        if (node->draining || (map_node_is_holder(node) && !node->down && !node->capacity_bytes))
            return true;
    }
    for (size_t i = 0; i < draft->range_count; i++)
        if (draft->ranges[i].span.depth < plan->depths.least ||
            draft->ranges[i].span.depth > plan->depths.most)
            return true;
    return false;
}

void plan_run(struct plan *plan, struct map *draft)
{
    plan->draft = draft;
    plan->steps += draft->node_count + draft->range_count;
    draft->unsettled = false;

    review_nodes(plan);
    /* Spans first, so that they change only where the last map already showed a quiet chain. */
    plan_split(plan);
    plan_merge(plan);
    for (size_t i = 0; i < draft->range_count; i++)
        plan_repair_chain(plan, &draft->ranges[i]);
    place(plan);
    for (size_t i = 0; i < draft->range_count; i++)
        plan_advance_chain(plan, &draft->ranges[i]);
    plan_review_room(plan);
    plan_start_copies(plan);
    rest_hindered(plan);

    for (size_t i = 0; i < draft->range_count; i++)
        mark_involved(plan, &draft->ranges[i]);
    roster_sweep(plan->roster, is_gone, plan);
    write_nodes(plan);
    hand_over(plan);
    draft->unsettled |= has_more_in_mind(plan);
    plan->draft = NULL;
}
