/* How a chain gets from its members to its targets: copy, add, drop, reorder. */
#include "cluster/manager/plan.h"
#include "cluster/map/map_edit.h"

/* The most copies that one node sends or receives at once. */
enum { COPIES_MAX = 4 };

static bool is_usable(const struct plan *plan, const struct map_range *range, uint16_t number)
{
    const struct node_entry *entry = plan_entry(plan, number);

    return node_table_is_live(plan->table, entry) &&
           !node_entry_status(entry, range->span, RANGE_UNUSABLE);
}

static bool members_are_usable(const struct plan *plan, const struct map_range *range)
{
    for (size_t i = 0; i < range->member_count; i++)
        if (!is_usable(plan, range, range->members[i]))
            return false;
    return range->member_count > 0;
}

static void advance_joiner(struct plan *plan, struct map_range *range)
{
    struct node_entry *joiner = plan_entry(plan, range->joiner);

    if (!map_range_targets(range, range->joiner)) {
        plan_note_drop(plan, joiner, NULL);
        range->joiner = MAP_NO_NODE;
    } else if (node_entry_reports(joiner, range, RANGE_CAUGHT_UP) &&
               range->member_count < MAP_CHAIN_MAX && is_usable(plan, range, range->joiner) &&
               members_are_usable(plan, range)) {
        range->members[range->member_count++] = range->joiner;
        range->joiner = MAP_NO_NODE;
        range->version = plan->next->epoch;
    }
}

static size_t count_good_copies(const struct plan *plan, const struct map_range *range,
                                size_t without)
{
    size_t count = 0;

    for (size_t i = 0; i < range->synced_count; i++)
        count +=
            i != without && is_usable(plan, range, range->members[i]) &&
            !node_entry_status(plan_entry(plan, range->members[i]), range->span, RANGE_DAMAGED);
    return count;
}

static void drop_surplus(struct plan *plan, struct map_range *range)
{
    for (size_t i = range->member_count; i-- > 0;) {
        size_t needed = i < range->synced_count ? max_size(plan->copies_wanted, 1) : 1;

        if (map_range_targets(range, range->members[i]) ||
            count_good_copies(plan, range, i) < needed)
            continue;
        plan_note_drop(plan, plan_entry(plan, range->members[i]), NULL);
        map_range_remove_member(range, i);
        range->version = plan->next->epoch;
    }
}

static void reorder(struct plan *plan, struct map_range *range)
{
    size_t bytes = range->target_count * sizeof range->targets[0];

    if (!map_range_is_in_place(range) || memcmp(range->members, range->targets, bytes) == 0)
        return;
    if (!members_are_usable(plan, range) || !plan_range_is_settled(plan, range)) {
        plan->next->moves_pending = true;
        return;
    }
    memcpy(range->members, range->targets, bytes);
    range->version = plan->next->epoch;
}

void plan_advance_chain(struct plan *plan, struct map_range *range)
{
    if (range->joiner != MAP_NO_NODE)
        advance_joiner(plan, range);
    if (plan_range_is_settled(plan, range))
        drop_surplus(plan, range);
    reorder(plan, range);
}

/* Whether a live target is kept out by its disk or by a broken link. */
static bool is_blocked(const struct plan *plan, const struct map_range *range,
                       const struct node_entry *entry)
{
    for (size_t i = 0; i < range->member_count; i++) {
        const struct node_entry *member = plan_entry(plan, range->members[i]);
        if (node_table_is_live(plan->table, member) &&
            (node_entry_complaint(entry, member) != NULL ||
             node_entry_complaint(member, entry) != NULL))
            return true;
    }
    return node_entry_status(entry, range->span, RANGE_UNUSABLE) != NULL;
}

/* Marks the targets that are blocked. Returns the least busy that could start to copy, or NULL. */
static struct node_entry *review_candidates(const struct plan *plan, const struct map_range *range)
{
    struct node_entry *best = NULL;

    for (size_t i = 0; i < range->target_count; i++) {
        struct node_entry *entry = plan_entry(plan, range->targets[i]);

        if (map_range_position(range, range->targets[i]) >= 0 ||
            !node_table_is_live(plan->table, entry))
            continue;
        if (is_blocked(plan, range, entry) ||
            (range->targets[i] != range->joiner &&
             !plan_copy_fits(plan, range, entry, &entry->tally.missing))) {
            entry->tally.blocked = true;
            continue;
        }
        /* It must have seen itself out of the chain before it is asked back in. */
        if (entry->epoch >= max_u64(range->version, entry->dropped_epoch) &&
            entry->tally.copies < COPIES_MAX &&
            (best == NULL || entry->tally.copies < best->tally.copies))
            best = entry;
    }
    return best;
}

static struct node_entry *tail_of(const struct plan *plan, const struct map_range *range)
{
    assert(range->member_count > 0);
    return plan_entry(plan, range->members[range->member_count - 1]);
}

static void count_copy(const struct plan *plan, const struct map_range *range)
{
    plan_entry(plan, range->joiner)->tally.copies++;
    tail_of(plan, range)->tally.copies++;
}

static void start_copy(const struct plan *plan, struct map_range *range)
{
    struct node_entry *joiner = review_candidates(plan, range);

    if (joiner == NULL || range->member_count == MAP_CHAIN_MAX ||
        range->span.depth < plan->depths.least || !members_are_usable(plan, range) ||
        !plan_range_is_quiet(plan, range) || tail_of(plan, range)->tally.copies >= COPIES_MAX)
        return;
    assert(range->joiner == MAP_NO_NODE);
    range->joiner = joiner->node.number;
    joiner->tally.joiner_share += span_share(range->span);
    count_copy(plan, range);
    log_info(plan->table->log, "copying range " SPAN_FORMAT " from %s to %s",
             SPAN_ARGUMENTS(range->span), tail_of(plan, range)->node.peer_address,
             joiner->node.peer_address);
}

void plan_start_copies(struct plan *plan)
{
    struct map_range *ranges = plan->next->ranges;
    size_t count = plan->next->range_count;

    for (size_t i = 0; i < count; i++)
        if (ranges[i].joiner != MAP_NO_NODE)
            count_copy(plan, &ranges[i]);
    /* The ranges with the fewest copies go first. */
    for (size_t copies = 1; copies <= MAP_CHAIN_MAX; copies++)
        for (size_t i = 0; i < count; i++)
            if (ranges[i].synced_count == copies)
                start_copy(plan, &ranges[i]);
}
