/* Who has to leave a chain, and what becomes of a range whose data is gone. */
#include "cluster/manager/plan.h"
#include "cluster/map/map_edit.h"

static bool link_is_broken(const struct peer *a, const struct peer *b)
{
    const struct complaint *there = peer_complaint(a, b);
    const struct complaint *back = peer_complaint(b, a);

    return (there != NULL && there->confirmed && there->standing) ||
           (back != NULL && back->confirmed && back->standing);
}

/* Of two ends of a broken link, the same one yields in every chain where both are synced. */
static bool yields_to(const struct peer *peer, const struct peer *other)
{
    if (peer->broken_links != other->broken_links)
        return peer->broken_links > other->broken_links;
    return peer->node.number > other->node.number;
}

static bool loses_link(const struct plan *plan, const struct map_range *range,
                       const struct peer *peer)
{
    int position = map_range_position(range, peer->node.number);
    bool synced = position >= 0 && position < range->synced_count;

    for (size_t i = 0; i < (synced ? range->synced_count : range->member_count); i++) {
        const struct peer *other = plan_peer(plan, range->members[i]);
        if (link_is_broken(peer, other) && (!synced || yields_to(peer, other)))
            return true;
    }
    return false;
}

/* Why a member or the joiner cannot go on, or NULL. */
static const char *find_fault(const struct plan *plan, const struct map_range *range,
                              const struct peer *peer)
{
    const struct roster *roster = plan->roster;

    if (peer->forgotten)
        return "was forgotten";
    if (peer->node.replaced)
        return "was replaced";
    if (peer->leaving)
        return "is stopping";
    if (roster_is_silent(roster, peer))
        return "is silent";
    if (roster->now_ms >= roster->excused_until_ms && peer_news(peer, range->span, RANGE_UNUSABLE))
        return "is still loading, or its disk fails or hangs (see its log)";
    if (peer->node.number != range->joiner && peer_news(peer, range->span, RANGE_DAMAGED))
        return "has lost records, and will fetch them again";
    if (peer->node.number == range->joiner && peer_news(peer, range->span, RANGE_NO_ROOM))
        return "has no room for its copy";
    if (peer->broken_links > 0 && loses_link(plan, range, peer))
        return "is cut off from another member";
    return NULL;
}

/* A member that has not stopped cleanly may lack acknowledged writes that only the faulty one has.
 * So it waits for that one, for as long as a node is waited for before it is replaced. Nothing is
 * ever copied from a damaged member, so that is not worth a wait. */
static bool must_compare_logs(const struct plan *plan, const struct map_range *range,
                              const struct peer *peer, const struct peer *faulty)
{
    return peer_news(peer, range->span, RANGE_BEHIND) && !faulty->node.replaced &&
           !peer_news(faulty, range->span, RANGE_DAMAGED) &&
           plan->roster->now_ms - peer->steady_ms < plan->repair_delay_ms;
}

/* Whether a synced member is there to carry on without the one that has a fault. Silence counts
 * only against a member that was heard all the while: when nodes come back from a common outage,
 * the first to be heard must not push the others out. */
static bool has_survivor(const struct plan *plan, const struct map_range *range,
                         const struct peer *faulty)
{
    const struct roster *roster = plan->roster;
    bool merely_silent =
        roster_is_silent(roster, faulty) && !faulty->node.replaced && !faulty->leaving;

    for (size_t i = 0; i < range->synced_count; i++) {
        const struct peer *peer = plan_peer(plan, range->members[i]);
        if (roster_is_live(roster, peer) && find_fault(plan, range, peer) == NULL &&
            !peer_news(peer, range->span, RANGE_UNUSABLE) &&
            !must_compare_logs(plan, range, peer, faulty) &&
            (!merely_silent || roster->now_ms - peer->steady_ms >= SUSPICION_MS))
            return true;
    }
    return false;
}

bool plan_is_sound(const struct plan *plan, const struct map_range *range, const struct peer *peer)
{
    return roster_is_live(plan->roster, peer) && find_fault(plan, range, peer) == NULL &&
           !peer_news(peer, range->span, RANGE_UNUSABLE) &&
           !peer_news(peer, range->span, RANGE_BEHIND);
}

static void drop_faulty(struct plan *plan, struct map_range *range)
{
    for (size_t i = range->member_count; i-- > 0;) {
        struct peer *peer = plan_peer(plan, range->members[i]);
        const char *fault = find_fault(plan, range, peer);
        bool last_synced = i == 0 && range->synced_count == 1;

        if (fault == NULL || last_synced || !(peer->forgotten || has_survivor(plan, range, peer)))
            continue;
        draft_remove_member(range, i);
        range->version = plan->draft->epoch;
        plan_note_drop(plan, peer, fault);
    }
    if (range->joiner != MAP_NO_NODE && find_fault(plan, range, plan_peer(plan, range->joiner))) {
        plan_note_drop(plan, plan_peer(plan, range->joiner), NULL);
        range->joiner = MAP_NO_NODE;
    }
}

static bool can_hold(const struct plan *plan, const struct map_range *range,
                     const struct peer *peer)
{
    return peer != NULL && roster_is_live(plan->roster, peer) && peer->node.role != ROLE_FRONT &&
           !peer_news(peer, range->span, RANGE_UNUSABLE);
}

/* The node that reports the most advanced stale copy, or NULL. The others give theirs up, so a late
 * heartbeat is no reason to pass it over. */
static const struct peer *find_newest_copy(const struct plan *plan, const struct map_range *range)
{
    const struct peer *best = NULL;
    uint64_t last_record = 0;

    for (size_t i = 0; i < plan->roster->count; i++) {
        const struct peer *peer = plan->roster->peers[i];
        const struct news *news = peer_news(peer, range->span, RANGE_STALE);
        if (news != NULL && news->range.last_record > last_record && !peer->node.down &&
            !peer_news(peer, range->span, RANGE_UNUSABLE)) {
            best = peer;
            last_record = news->range.last_record;
        }
    }
    return best;
}

/* The live node that is likeliest to have the most of the range's data, or NULL. */
static const struct peer *find_best_copy(const struct plan *plan, const struct map_range *range)
{
    const struct peer *best = NULL;

    for (size_t i = range->synced_count; i < range->member_count; i++)
        if (can_hold(plan, range, plan_peer(plan, range->members[i])))
            return plan_peer(plan, range->members[i]);

    const struct peer *newest = find_newest_copy(plan, range);
    if (newest != NULL)
        return newest;
    for (size_t i = 0; i < range->target_count; i++) {
        const struct peer *peer = plan_peer(plan, range->targets[i]);
        if (can_hold(plan, range, peer) &&
            (best == NULL || peer->dropped_epoch > best->dropped_epoch))
            best = peer;
    }
    for (size_t i = 0; i < plan->roster->count && best == NULL; i++)
        if (can_hold(plan, range, plan->roster->peers[i]))
            best = plan->roster->peers[i];
    return best;
}

/* A node that took a lost member's address. It has no copy, so nothing stale can come back. */
static const struct peer *find_heir(const struct plan *plan, const struct map_range *range)
{
    for (size_t i = 0; i < range->synced_count; i++) {
        uint16_t heir = plan_peer(plan, range->members[i])->heir;
        if (heir != MAP_NO_NODE && can_hold(plan, range, plan_peer(plan, heir)))
            return plan_peer(plan, heir);
    }
    return NULL;
}

/* With no `member`, the range waits for one. */
static void restart_chain(struct plan *plan, struct map_range *range, const struct peer *member)
{
    range->member_count = range->synced_count = member != NULL;
    range->members[0] = member == NULL ? 0 : member->node.number;
    range->joiner = MAP_NO_NODE;
    range->version = plan->draft->epoch;
}

static void give_up_if_lost(struct plan *plan, struct map_range *range)
{
    bool forgotten = true;

    for (size_t i = 0; i < range->synced_count; i++) {
        const struct peer *peer = plan_peer(plan, range->members[i]);
        if (!peer->forgotten && (!peer->node.replaced || peer->node.durable))
            return;
        forgotten &= peer->forgotten;
    }
    /* A new manager has yet to hear who has a copy. */
    if (forgotten && plan->roster->now_ms < plan->roster->excused_until_ms)
        return;

    const struct peer *member = forgotten ? find_best_copy(plan, range) : find_heir(plan, range);
    if (member == NULL && !forgotten)
        return;
    restart_chain(plan, range, member);
    range->generation = plan->draft->epoch;
    log_warning(plan->roster->log,
                "range " SPAN_FORMAT " has lost its last synced copy; it starts again on %s",
                SPAN_ARGUMENTS(range->span),
                member == NULL ? "the next node to come up" : member->node.peer_address);
}

static void take_first_member(struct plan *plan, struct map_range *range)
{
    const struct peer *member = find_best_copy(plan, range);

    if (member == NULL)
        return;
    restart_chain(plan, range, member);
    if (range->generation != 0)
        range->generation = plan->draft->epoch;
}

void plan_repair_chain(struct plan *plan, struct map_range *range)
{
    if (range->member_count == 0) {
        take_first_member(plan, range);
        return;
    }
    if (range->synced_count < range->member_count &&
        peer_says(plan_peer(plan, range->members[range->synced_count]), range, RANGE_SYNCED))
        range->synced_count++;
    drop_faulty(plan, range);
    give_up_if_lost(plan, range);
}
