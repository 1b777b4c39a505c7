/* The order of a pass, and its decisions about whole nodes: down, resting, or removed. */
#include "cluster/manager/plan.h"

#include <inttypes.h>

#include "base/hash.h"
#include "base/memory.h"
#include "cluster/map/map_settings.h"

enum {
    /* A blocked node whose ranges went to others has none left to report on, so the only way to
     * learn whether it has mended is to try it again after this long. */
    REST_MS = 5 * 60 * 1000,
    FRONT_EXPIRY_MS = 60 * 1000,
};

static void mark_down(const struct node_table *table, struct map_node *node)
{
    node->down = true;
    log_warning(table->log,
                "node %s is down; restart it, or remove it for good with `fawnd forget`",
                node->peer_address);
}

/* A lost node leaves each chain when another member is next heard. A map that called it down before
 * that would show an outage where there is only a failover. */
static bool is_being_dropped(const struct node_table *table, const struct node_entry *entry)
{
    return node_table_is_lost(table, entry) &&
           table->now_ms - table->last_lost_ms < timing_fresh_ms(table->timeout_ms);
}

static void judge_health(const struct plan *plan, struct node_entry *entry)
{
    const struct node_table *table = plan->table;
    struct map_node *node = &entry->node;

    if (node->down && node_table_is_live(table, entry)) {
        node->down = false;
        log_notice(table->log, "node %s is back", node->peer_address);
    } else if (!node->down && entry->leaving) {
        node->down = true;
    } else if (!node->down && node_table_is_silent(table, entry) &&
               !is_being_dropped(table, entry)) {
        mark_down(table, node);
    }
}

static void mark_dropped_nodes_down(const struct plan *plan)
{
    for (size_t i = 0; i < plan->table->count; i++) {
        struct node_entry *entry = plan->table->entries[i];
        if (!entry->node.down && is_being_dropped(plan->table, entry) &&
            !map_has_member(plan->next, entry->node.number))
            mark_down(plan->table, &entry->node);
    }
}

static void write_nodes(struct plan *plan)
{
    const struct node_table *table = plan->table;
    struct map *next = plan->next;

    next->nodes = memory_resize(next->nodes, table->count, sizeof *next->nodes);
    next->node_count = table->count;
    next->next_number = table->next_number;
    for (size_t i = 0; i < table->count; i++) {
        next->nodes[i] = table->entries[i]->node;
        next->nodes[i].draining |= table->entries[i]->forgotten;
    }
}

static void review_nodes(struct plan *plan)
{
    struct node_table *table = plan->table;

    node_table_judge_links(table);
    for (size_t i = 0; i < table->count; i++) {
        memset(&table->entries[i]->tally, 0, sizeof table->entries[i]->tally);
        judge_health(plan, table->entries[i]);
    }
    write_nodes(plan);
    plan->depths = placement_depths(plan->next);
    plan->copies_wanted = map_copies_wanted(plan->next);
}

static enum placement_state placement_state_of(const struct plan *plan,
                                               const struct node_entry *entry)
{
    const struct node_table *table = plan->table;

    if (!map_node_is_holder(&entry->node) || entry->forgotten)
        return PLACEMENT_NONE;
    if (table->now_ms < entry->resting_until_ms)
        return PLACEMENT_LOST;
    if (node_table_is_silent(table, entry) &&
        table->now_ms - max_u64(entry->heard_ms, entry->dropped_ms) >= plan->repair_delay_ms)
        return PLACEMENT_LOST;
    if (entry->node.down || entry->process_id == 0 || entry->node.capacity_bytes == 0)
        return PLACEMENT_FROZEN;
    return PLACEMENT_OPEN;
}

static uint64_t checksum_node(uint64_t checksum, const struct node_entry *entry, uint8_t state)
{
    uint64_t facts[] = {entry->node.id, entry->node.capacity_bytes, state,
                        state == PLACEMENT_LOST ? entry->dropped_epoch : 0};

    checksum = hash_checksum(checksum, (struct slice){(const char *)facts, sizeof facts});
    return hash_checksum(checksum, slice_of_string(entry->node.zone));
}

/* Placement is the costly part, so it runs only when what it is given has changed. It balances
 * only once the ranges are small enough, or it would move more than it need. */
static void place(struct plan *plan)
{
    struct map *next = plan->next;
    uint8_t states[MAP_NODES_MAX];
    bool balances = true;

    for (size_t i = 0; i < next->range_count; i++)
        balances &= next->ranges[i].span.depth >= plan->depths.least;

    uint64_t checksum = (next->range_count * MAP_CHAIN_MAX + next->replicas) * 2 + balances;
    for (size_t i = 0; i < next->node_count; i++) {
        states[i] = (uint8_t)placement_state_of(plan, plan->table->entries[i]);
        checksum = checksum_node(checksum, plan->table->entries[i], states[i]);
    }
    if (checksum != plan->placed)
        plan->steps += placement_run(next, states, balances);
    plan->placed = checksum;
}

/* Rests the nodes that have been kept out of their chains for the repair delay, as long as enough
 * others are left to take their places. */
static void rest_blocked(const struct plan *plan)
{
    const struct node_table *table = plan->table;
    uint64_t patience_ms = max_u64(plan->repair_delay_ms, table->timeout_ms);
    size_t open = 0;

    for (size_t i = 0; i < table->count; i++)
        open += placement_state_of(plan, table->entries[i]) == PLACEMENT_OPEN;
    for (size_t i = 0; i < table->count; i++) {
        struct node_entry *entry = table->entries[i];

        if (open < plan->next->replicas)
            entry->resting_until_ms = 0;
        if (!entry->tally.blocked) {
            entry->unblocked_ms = table->now_ms;
        } else if (table->now_ms - entry->unblocked_ms >= patience_ms &&
                   open > plan->next->replicas &&
                   placement_state_of(plan, entry) == PLACEMENT_OPEN) {
            entry->resting_until_ms = table->now_ms + REST_MS;
            open--;
            log_warning(
                table->log, "node %s cannot rejoin its chains, so others take its place; %s",
                entry->node.peer_address,
                amount_is_zero(entry->tally.missing) ? "mend its disk or network and restart it"
                                                     : "it has too little room for them");
        }
    }
}

static void mark_involved(const struct plan *plan, const struct map_range *range)
{
    for (size_t i = 0; i < range->member_count; i++)
        plan_entry(plan, range->members[i])->tally.involved = true;
    for (size_t i = 0; i < range->target_count; i++)
        plan_entry(plan, range->targets[i])->tally.involved = true;
    if (range->joiner != MAP_NO_NODE)
        plan_entry(plan, range->joiner)->tally.involved = true;
}

/* A node stops once it is removed, so it first gets time to hand back its leases. */
static bool is_drained(const struct plan *plan, const struct node_entry *entry)
{
    const struct node_table *table = plan->table;

    return entry->node.draining && !entry->tally.involved &&
           table->now_ms - entry->dropped_ms >= timing_fresh_ms(table->timeout_ms) &&
           (entry->epoch >= entry->dropped_epoch || node_table_is_silent(table, entry));
}

static bool is_expired_front(const struct plan *plan, const struct node_entry *entry)
{
    const struct node_table *table = plan->table;

    return entry->node.role == ROLE_FRONT && node_table_is_silent(table, entry) &&
           (entry->leaving || table->now_ms - entry->heard_ms >= FRONT_EXPIRY_MS);
}

static bool is_gone(const struct plan *plan, const struct node_entry *entry)
{
    return !entry->tally.involved && entry->node.id != plan->next->manager_id &&
           (entry->forgotten || node_table_is_replaced_for_good(plan->table, entry) ||
            is_drained(plan, entry) || is_expired_front(plan, entry));
}

static void log_drops_and_remove_nodes(const struct plan *plan)
{
    struct node_table *table = plan->table;

    for (size_t i = 0; i < table->count; i++) {
        const struct node_entry *entry = table->entries[i];

        if (entry->tally.drops > 0)
            log_notice(table->log, "node %s %s: %u of its chains go on without it",
                       entry->node.peer_address, entry->tally.drop_reason, entry->tally.drops);
        if (!is_gone(plan, entry))
            continue;
        log_notice(table->log, "node %016" PRIx64 " at %s is no longer in the cluster",
                   entry->node.id, entry->node.peer_address);
        node_table_remove(table, i--);
    }
}

static int fitness_to_manage(const struct plan *plan, const struct node_entry *entry)
{
    if (!node_table_is_live(plan->table, entry) || entry->node.draining)
        return 0;
    return 1 + (entry->node.durable ? 2 : 0) + (entry->node.role == ROLE_FRONT);
}

/* A drained manager names its successor, who removes it. */
static void hand_over(const struct plan *plan)
{
    const struct node_table *table = plan->table;
    const struct node_entry *best = node_table_find(table, plan->next->manager_id);

    if (!is_drained(plan, best))
        return;
    for (size_t i = 0; i < table->count; i++)
        if (fitness_to_manage(plan, table->entries[i]) > fitness_to_manage(plan, best))
            best = table->entries[i];
    plan->next->manager_id = best->node.id;
}

static bool has_moves_pending(const struct plan *plan)
{
    const struct map *next = plan->next;

    for (size_t i = 0; i < next->node_count; i++) {
        const struct map_node *node = &next->nodes[i];
        if (node->draining || (map_node_is_holder(node) && !node->down && !node->capacity_bytes))
            return true;
    }
    for (size_t i = 0; i < next->range_count; i++)
        if (next->ranges[i].span.depth < plan->depths.least ||
            next->ranges[i].span.depth > plan->depths.most)
            return true;
    return false;
}

void plan_run(struct plan *plan, struct map *next)
{
    assert(plan->next == NULL);
    plan->next = next;
    plan->steps += next->node_count + next->range_count;
    next->moves_pending = false;

    review_nodes(plan);
    /* Spans first, so that they change only where the last map already showed a quiet chain. */
    plan_split(plan);
    plan_merge(plan);
    for (size_t i = 0; i < next->range_count; i++)
        plan_repair_chain(plan, &next->ranges[i]);
    mark_dropped_nodes_down(plan);
    /* Targets that were chosen for some of the pieces would have to be chosen again. */
    if (!plan_is_splitting(plan))
        place(plan);
    for (size_t i = 0; i < next->range_count; i++)
        plan_advance_chain(plan, &next->ranges[i]);
    plan_review_room(plan);
    plan_start_copies(plan);
    rest_blocked(plan);

    for (size_t i = 0; i < next->range_count; i++)
        mark_involved(plan, &next->ranges[i]);
    log_drops_and_remove_nodes(plan);
    write_nodes(plan);
    hand_over(plan);
    next->moves_pending |= has_moves_pending(plan);
    plan->growth_may_evict = plan->growth_may_evict && map_count_resizing(next) > 0;
    plan->next = NULL;
}
