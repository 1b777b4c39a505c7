/* Who has room for what, and who may evict to make it.
 *
 * - A copy starts only if it fits. Otherwise it waits, and the node is said to miss room.
 * - A cache that clients have already made evict may also evict for a copy. So may any cache for a
 *   drain, or for more replicas, if the operator has agreed.
 * - A node that has shrunk, or is so small that it could not take all its copies, leaves a chain
 *   rather than make the other members evict. It is a target still, and comes back when the copy
 *   fits.
 *
 * Keys spread evenly over the ring, so the size of a range is taken from its share of the ring. A
 * joiner that finds this to be wrong gives up by itself (node/room.h). */
#include "cluster/manager/plan.h"
#include "cluster/map/map_edit.h"

/* Clients can fill a store this far, since a limit leaves out the room kept for the next write. */
#define FULL_MAX 1.1

/* By how much the others must be roomier before a node counts as too small beside them. */
#define SMALLER_RATIO 2.05
#define SHRUNK_RATIO 1.125

/* Nodes that were given "the same" room differ by about this much. */
#define ALIKE_RATIO 1.02

/* A node that has left a chain for want of room is not tried again at once, in case the size of the
 * range was underestimated. */
enum { REJOIN_DELAY_MS = 10 * 1000 };

static bool has_flag(const struct node_entry *entry, enum room_flag flag)
{
    return (entry->room.flags & flag) != 0;
}

static bool is_over_limit(const struct node_entry *entry)
{
    return has_flag(entry, ROOM_IS_OVER_LIMIT) &&
           room_fullness(entry->room.held, entry->room.limit) > 1;
}

/* An older release reports only the size of its log, which includes garbage. */
static struct room_report room_of(const struct node_entry *entry)
{
    if (room_is_known(&entry->room))
        return entry->room;
    return room_guess(entry->node.capacity_bytes, (struct amount){entry->used_bytes, entry->items},
                      entry->used_bytes > 0 ? entry->tally.member_share : 0);
}

static bool has_shrunk(const struct node_entry *entry)
{
    return (double)entry->node.capacity_bytes * SHRUNK_RATIO < (double)entry->largest_bytes;
}

static struct amount amount_of(const struct plan *plan, uint32_t share)
{
    return (struct amount){(uint64_t)((double)plan->data.bytes * share / RING_SHARES),
                           (uint64_t)((double)plan->data.keys * share / RING_SHARES)};
}

static double fullness_with(const struct plan *plan, const struct node_entry *entry, uint32_t share)
{
    return room_fullness(amount_of(plan, share), room_of(entry).limit);
}

/* Whether it has `ratio` times less room than the other, and would also fill that much sooner. That
 * excludes a small node with a small share, and a large one that its zone gives a large share. */
static bool is_smaller(const struct plan *plan, const struct node_entry *entry,
                       const struct node_entry *other, double ratio)
{
    struct amount mix = plan->data.keys > 0 ? plan->data : (struct amount){.bytes = 1};
    double smallness =
        room_fullness(mix, entry->room.limit) / room_fullness(mix, room_of(other).limit);
    double share = (double)max_u64(entry->tally.member_share, entry->tally.target_share);
    double other_share = (double)max_u64(other->tally.member_share, other->tally.target_share);

    return smallness > ratio && smallness * share > ratio * other_share;
}

/* Whether the chain has other synced members, and it would be full long before all of them. */
static bool is_too_small(const struct plan *plan, const struct map_range *range,
                         const struct node_entry *entry)
{
    double ratio = has_shrunk(entry) && !plan->is_evicting ? SHRUNK_RATIO : SMALLER_RATIO;
    size_t others = 0;

    for (size_t i = 0; i < range->synced_count; i++) {
        const struct node_entry *other = plan_entry(plan, range->members[i]);
        if (other == entry)
            continue;
        if (!is_smaller(plan, entry, other, ratio))
            return false;
        others++;
    }
    return others > 0;
}

static bool can_spare(const struct plan *plan, const struct map_range *range,
                      const struct node_entry *entry)
{
    size_t others = 0;
    bool one_has_room = false;

    for (size_t i = 0; i < range->synced_count; i++) {
        const struct node_entry *other = plan_entry(plan, range->members[i]);
        if (other == entry || !plan_is_sound(plan, range, other))
            continue;
        others++;
        one_has_room |= !is_over_limit(other);
    }
    return one_has_room && others >= plan->next->min_replicas;
}

/* Under -M nothing is lost by staying, unless the member is so full that it takes no write. */
static bool should_leave_when_full(const struct plan *plan, const struct map_range *range,
                                   const struct node_entry *entry)
{
    bool evicts = has_flag(entry, ROOM_EVICTS);

    if (is_over_limit(entry))
        return (!evicts || !plan->is_evicting || is_too_small(plan, range, entry)) &&
               can_spare(plan, range, entry);

    /* A small member stays, and the chain evicts for it, if it never shrank and holds all its
     * copies, or if it is already evicting, as when the other members have been enlarged. */
    bool sets_the_pace =
        has_flag(entry, ROOM_IS_EVICTING) ||
        (!has_shrunk(entry) && entry->tally.member_share >= entry->tally.target_share);
    return evicts && !sets_the_pace && is_too_small(plan, range, entry) &&
           can_spare(plan, range, entry);
}

static void survey_nodes(struct plan *plan)
{
    const struct node_table *table = plan->table;
    struct amount held = {0};
    uint64_t held_share = 0;

    plan->is_evicting = plan->may_be_evicting = false;
    plan->operator_allows_eviction = plan->growth_may_evict;
    for (size_t i = 0; i < table->count; i++) {
        const struct node_entry *entry = table->entries[i];

        plan->operator_allows_eviction |= entry->node.draining && entry->drain_may_evict;
        if (entry->node.down)
            continue;

        struct room_report room = room_of(entry);
        /* A node that evicts after shrinking by half does not show that the cache is full. */
        plan->is_evicting |= has_flag(entry, ROOM_IS_EVICTING) &&
                             entry->node.capacity_bytes >= entry->largest_bytes / 2;
        plan->may_be_evicting |=
            !room_is_known(&entry->room) && entry->used_bytes > entry->node.capacity_bytes / 8 * 7;
        held.bytes += room.held.bytes;
        held.keys += room.held.keys;
        held_share += room.held_share;
    }
    double rings = (double)max_u64(held_share, 1) / RING_SHARES;
    plan->data = held_share == 0 ? (struct amount){0}
                                 : (struct amount){(uint64_t)((double)held.bytes / rings),
                                                   (uint64_t)((double)held.keys / rings)};
}

static void survey_range(const struct plan *plan, const struct map_range *range)
{
    uint32_t share = span_share(range->span);

    for (size_t i = 0; i < range->member_count; i++)
        plan_entry(plan, range->members[i])->tally.member_share += share;
    for (size_t i = 0; i < range->target_count; i++)
        plan_entry(plan, range->targets[i])->tally.target_share += share;
    if (range->joiner != MAP_NO_NODE)
        plan_entry(plan, range->joiner)->tally.joiner_share += share;
}

/* One range at a time, since the node then has to say whether that was enough. */
static bool must_leave_now(const struct plan *plan, const struct node_entry *entry)
{
    return (is_over_limit(entry) || has_flag(entry, ROOM_IS_EXHAUSTED)) &&
           node_table_is_live(plan->table, entry) && entry->epoch >= entry->dropped_epoch;
}

static void review_members(const struct plan *plan, struct map_range *range)
{
    for (size_t i = range->member_count; i-- > 0;) {
        struct node_entry *entry = plan_entry(plan, range->members[i]);

        if (!room_is_known(&entry->room) || !should_leave_when_full(plan, range, entry))
            continue;
        entry->eviction = EVICTION_FORBIDDEN;
        if (!must_leave_now(plan, entry))
            continue;
        map_range_remove_member(range, i);
        range->version = plan->next->epoch;
        entry->tally.member_share -= span_share(range->span);
        entry->rejoins_at_ms = plan->table->now_ms + REJOIN_DELAY_MS;
        plan_note_drop(plan, entry, "has too little room");
    }
}

/* The policy is the node's as a whole, so it is too small for all copies if it is for one. */
static void review_targets(const struct plan *plan, const struct map_range *range)
{
    for (size_t i = 0; i < range->target_count && !plan->operator_allows_eviction; i++) {
        struct node_entry *entry = plan_entry(plan, range->targets[i]);

        if (eviction_is_for_copies(entry->eviction) && room_is_known(&entry->room) &&
            map_range_position(range, entry->node.number) < 0 && is_too_small(plan, range, entry))
            entry->eviction = EVICTION_FOR_CLIENTS;
    }
}

static enum eviction_policy usual_policy(const struct plan *plan)
{
    if (plan->operator_allows_eviction || (plan->may_be_evicting && !plan->is_evicting))
        return EVICTION_AS_NEEDED;
    return plan->is_evicting ? EVICTION_FOR_COPIES : EVICTION_FOR_CLIENTS;
}

void plan_review_room(struct plan *plan)
{
    const struct node_table *table = plan->table;
    struct map *next = plan->next;

    for (size_t i = 0; i < next->range_count; i++)
        survey_range(plan, &next->ranges[i]);
    survey_nodes(plan);
    for (size_t i = 0; i < table->count; i++)
        table->entries[i]->eviction = usual_policy(plan);
    for (size_t i = 0; i < next->range_count; i++) {
        review_members(plan, &next->ranges[i]);
        review_targets(plan, &next->ranges[i]);
    }
}

/* How full a copy may make the node. Under -M that is completely, since nothing would be evicted.
 * It may always become as full as a member is, or it could never rejoin a chain that is nearly
 * full. */
static double copy_fullness_max(const struct plan *plan, const struct map_range *range,
                                const struct node_entry *entry)
{
    double most = has_flag(entry, ROOM_EVICTS) ? ROOM_COPY_FULLNESS_MAX : 1;

    for (size_t i = 0; i < range->synced_count; i++) {
        const struct node_entry *member = plan_entry(plan, range->members[i]);
        double fullness = fullness_with(plan, member, member->tally.member_share) * ALIKE_RATIO;

        if (fullness > most)
            most = fullness < FULL_MAX ? fullness : FULL_MAX;
    }
    return most;
}

static uint64_t excess(uint64_t needed, double fullness_max, uint64_t limit)
{
    uint64_t wanted = (uint64_t)((double)needed / fullness_max) + 1;

    return wanted - min_u64(wanted, limit);
}

/* A chain that is too short takes no writes, so any target tries: it may still have the data. */
static bool copies_regardless(const struct plan *plan, const struct map_range *range,
                              const struct node_entry *entry)
{
    return !room_is_known(&entry->room) || range->synced_count < plan->next->min_replicas ||
           (has_flag(entry, ROOM_EVICTS) && eviction_is_for_copies(entry->eviction));
}

bool plan_copy_fits(const struct plan *plan, const struct map_range *range,
                    const struct node_entry *entry, struct amount *missing)
{
    const struct range_report *gave_up = node_entry_status(entry, range->span, RANGE_NO_ROOM);
    uint32_t share =
        entry->tally.member_share + entry->tally.joiner_share + span_share(range->span);
    double most = copy_fullness_max(plan, range, entry);
    bool seems_to_fit =
        fullness_with(plan, entry, share) <= most && plan->table->now_ms >= entry->rejoins_at_ms;

    if (gave_up == NULL && (seems_to_fit || copies_regardless(plan, range, entry)))
        return true;

    struct amount needed = amount_of(plan, (uint32_t)max_u64(share, entry->tally.target_share));
    uint64_t missing_bytes = excess(needed.bytes, most, entry->room.limit.bytes);
    *missing =
        (struct amount){max_u64(missing_bytes, gave_up == NULL ? 0 : gave_up->range.total_bytes),
                        excess(needed.keys, most, entry->room.limit.keys)};
    return false;
}
