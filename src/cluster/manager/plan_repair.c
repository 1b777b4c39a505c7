/* Who has to leave a chain, and what becomes of a range whose data is gone. */
#include "cluster/manager/plan.h"
#include "cluster/map/map_edit.h"

/* Longer than a heartbeat is under way, and than the members take to sync when a link breaks. */
enum { OUTLIVED_MS = 40 };

void plan_note_drop(const struct plan *plan, struct node_entry *entry, const char *reason)
{
    entry->dropped_epoch = plan->next->epoch;
    entry->dropped_ms = plan->table->now_ms;
    if (reason != NULL) {
        entry->tally.drops++;
        entry->tally.drop_reason = reason;
    }
}

static bool link_is_broken(const struct node_entry *a, const struct node_entry *b)
{
    const struct complaint *there = node_entry_complaint(a, b);
    const struct complaint *back = node_entry_complaint(b, a);

    return (there != NULL && there->confirmed && there->standing) ||
           (back != NULL && back->confirmed && back->standing);
}

/* Picks the end of a broken link to drop, the same one in every chain where both are synced. */
static bool yields_to(const struct node_entry *entry, const struct node_entry *other)
{
    if (entry->broken_links != other->broken_links)
        return entry->broken_links > other->broken_links;
    return entry->node.number > other->node.number;
}

static bool loses_link(const struct plan *plan, const struct map_range *range,
                       const struct node_entry *entry)
{
    int position = map_range_position(range, entry->node.number);
    bool synced = position >= 0 && position < range->synced_count;

    for (size_t i = 0; i < (synced ? range->synced_count : range->member_count); i++) {
        const struct node_entry *other = plan_entry(plan, range->members[i]);
        if (link_is_broken(entry, other) && (!synced || yields_to(entry, other)))
            return true;
    }
    return false;
}

/* Why a member or the joiner cannot go on, or NULL. */
static const char *find_fault(const struct plan *plan, const struct map_range *range,
                              const struct node_entry *entry)
{
    const struct node_table *table = plan->table;

    if (entry->forgotten)
        return "was forgotten";
    if (entry->node.replaced)
        return "was replaced";
    if (entry->leaving)
        return "is stopping";
    if (node_table_is_silent(table, entry))
        return entry->suspicion == SUSPICION_REFUSING ? "refuses connections" : "is silent";
    if (!node_table_is_in_grace(table) && node_entry_status(entry, range->span, RANGE_UNUSABLE))
        return "is still loading, or its disk fails or hangs (see its log)";
    if (entry->node.number != range->joiner && node_entry_status(entry, range->span, RANGE_DAMAGED))
        return "has lost records, and will fetch them again";
    if (entry->node.number == range->joiner && node_entry_status(entry, range->span, RANGE_NO_ROOM))
        return "has no room for its copy";
    if (entry->broken_links > 0 && loses_link(plan, range, entry))
        return "is cut off from another member";
    return NULL;
}

/* A member that crashed may lack acknowledged writes that only the faulty member has. So the faulty
 * one stays until the two have compared logs, or the repair delay has passed. A damaged member is
 * not waited for, since nothing is ever copied from it. */
static bool must_compare_logs(const struct plan *plan, const struct map_range *range,
                              const struct node_entry *entry, const struct node_entry *faulty)
{
    return node_entry_status(entry, range->span, RANGE_BEHIND) && !faulty->node.replaced &&
           !node_entry_status(faulty, range->span, RANGE_DAMAGED) &&
           plan->table->now_ms - entry->steady_ms < plan->repair_delay_ms;
}

/* Whether the member is known not to have gone down together with the faulty one. A power cut
 * closes no link, so it must have been heard well after a crash. And when nodes come back from a
 * common outage, the first to be heard must not push the others out. */
static bool has_outlived(const struct node_table *table, const struct node_entry *entry,
                         const struct node_entry *faulty)
{
    if (!node_table_is_silent(table, faulty) || faulty->node.replaced || faulty->leaving)
        return true;
    if (node_table_is_lost(table, faulty) &&
        (faulty->suspicion == SUSPICION_DEPOSED || entry->steady_ms <= faulty->lost_ms))
        return entry->heard_ms >= faulty->lost_ms + OUTLIVED_MS;
    return table->now_ms - entry->steady_ms >= table->timeout_ms;
}

/* Whether a synced member is there to carry on without the one that has a fault. */
static bool can_go_on_without(const struct plan *plan, const struct map_range *range,
                              const struct node_entry *faulty)
{
    const struct node_table *table = plan->table;

    for (size_t i = 0; i < range->synced_count; i++) {
        const struct node_entry *entry = plan_entry(plan, range->members[i]);
        if (node_table_is_live(table, entry) && find_fault(plan, range, entry) == NULL &&
            !node_entry_status(entry, range->span, RANGE_UNUSABLE) &&
            !must_compare_logs(plan, range, entry, faulty) && has_outlived(table, entry, faulty))
            return true;
    }
    return false;
}

bool plan_is_sound(const struct plan *plan, const struct map_range *range,
                   const struct node_entry *entry)
{
    return node_table_is_live(plan->table, entry) && find_fault(plan, range, entry) == NULL &&
           !node_entry_status(entry, range->span, RANGE_UNUSABLE) &&
           !node_entry_status(entry, range->span, RANGE_BEHIND);
}

static void drop_faulty(struct plan *plan, struct map_range *range)
{
    for (size_t i = range->member_count; i-- > 0;) {
        struct node_entry *entry = plan_entry(plan, range->members[i]);
        const char *fault = find_fault(plan, range, entry);
        bool last_synced = i == 0 && range->synced_count == 1;

        if (fault == NULL || last_synced ||
            !(entry->forgotten || can_go_on_without(plan, range, entry)))
            continue;
        map_range_remove_member(range, i);
        range->version = plan->next->epoch;
        plan_note_drop(plan, entry, fault);
    }
    if (range->joiner != MAP_NO_NODE && find_fault(plan, range, plan_entry(plan, range->joiner))) {
        plan_note_drop(plan, plan_entry(plan, range->joiner), NULL);
        range->joiner = MAP_NO_NODE;
    }
}

static bool can_hold(const struct plan *plan, const struct map_range *range,
                     const struct node_entry *entry)
{
    return entry != NULL && node_table_is_live(plan->table, entry) &&
           entry->node.role != ROLE_FRONT && !node_entry_status(entry, range->span, RANGE_UNUSABLE);
}

/* The node that reports the most advanced stale copy, or NULL. It need only not be down: if it were
 * passed over for one late heartbeat, it would go on to delete the best copy. */
static const struct node_entry *find_newest_copy(const struct plan *plan,
                                                 const struct map_range *range)
{
    const struct node_entry *best = NULL;
    uint64_t last_record = 0;

    for (size_t i = 0; i < plan->table->count; i++) {
        const struct node_entry *entry = plan->table->entries[i];
        const struct range_report *reported = node_entry_status(entry, range->span, RANGE_STALE);
        if (reported != NULL && reported->range.last_record > last_record && !entry->node.down &&
            !node_entry_status(entry, range->span, RANGE_UNUSABLE)) {
            best = entry;
            last_record = reported->range.last_record;
        }
    }
    return best;
}

/* The node that is likeliest to have the most of the range's data, or NULL. */
static const struct node_entry *find_best_copy(const struct plan *plan,
                                               const struct map_range *range)
{
    const struct node_entry *best = NULL;

    for (size_t i = range->synced_count; i < range->member_count; i++)
        if (can_hold(plan, range, plan_entry(plan, range->members[i])))
            return plan_entry(plan, range->members[i]);

    const struct node_entry *newest = find_newest_copy(plan, range);
    if (newest != NULL)
        return newest;
    for (size_t i = 0; i < range->target_count; i++) {
        const struct node_entry *entry = plan_entry(plan, range->targets[i]);
        if (can_hold(plan, range, entry) &&
            (best == NULL || entry->dropped_epoch > best->dropped_epoch))
            best = entry;
    }
    for (size_t i = 0; i < plan->table->count && best == NULL; i++)
        if (can_hold(plan, range, plan->table->entries[i]))
            best = plan->table->entries[i];
    return best;
}

/* A node that took a lost member's address. It has no copy, so nothing stale can come back. */
static const struct node_entry *find_replacement(const struct plan *plan,
                                                 const struct map_range *range)
{
    for (size_t i = 0; i < range->synced_count; i++) {
        uint16_t replacement = plan_entry(plan, range->members[i])->replacement;
        if (replacement != MAP_NO_NODE && can_hold(plan, range, plan_entry(plan, replacement)))
            return plan_entry(plan, replacement);
    }
    return NULL;
}

/* With no `member`, the range waits for one. */
static void restart_chain(struct plan *plan, struct map_range *range,
                          const struct node_entry *member)
{
    range->member_count = range->synced_count = member != NULL;
    range->members[0] = member == NULL ? 0 : member->node.number;
    range->joiner = MAP_NO_NODE;
    range->version = plan->next->epoch;
}

/* A range starts again once every synced copy is gone: its node was forgotten, or kept it only in
 * memory and has been replaced. */
static void give_up_if_lost(struct plan *plan, struct map_range *range)
{
    bool forgotten = true;

    for (size_t i = 0; i < range->synced_count; i++) {
        const struct node_entry *entry = plan_entry(plan, range->members[i]);
        if (!entry->forgotten && (!entry->node.replaced || entry->node.durable))
            return;
        forgotten &= entry->forgotten;
    }
    /* A new manager has yet to hear who has a copy. */
    if (forgotten && node_table_is_in_grace(plan->table))
        return;

    const struct node_entry *member =
        forgotten ? find_best_copy(plan, range) : find_replacement(plan, range);
    if (member == NULL && !forgotten)
        return;
    restart_chain(plan, range, member);
    range->generation = plan->next->epoch;
    log_warning(plan->table->log,
                "range " SPAN_FORMAT " has lost its last synced copy; it starts again on %s",
                SPAN_ARGUMENTS(range->span),
                member == NULL ? "the next node to come up" : member->node.peer_address);
}

static void take_first_member(struct plan *plan, struct map_range *range)
{
    const struct node_entry *member = find_best_copy(plan, range);

    if (member == NULL)
        return;
    restart_chain(plan, range, member);
    if (range->generation != 0)
        range->generation = plan->next->epoch;
}

void plan_repair_chain(struct plan *plan, struct map_range *range)
{
    if (range->member_count == 0) {
        take_first_member(plan, range);
        return;
    }
    if (range->synced_count < range->member_count &&
        node_entry_reports(plan_entry(plan, range->members[range->synced_count]), range,
                           RANGE_SYNCED))
        range->synced_count++;
    drop_faulty(plan, range);
    give_up_if_lost(plan, range);
}
