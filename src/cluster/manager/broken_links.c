/* Telling a broken link between two live nodes from a node that has died or paused. */
#include "base/memory.h"
#include "cluster/manager/node_table.h"

enum {
    /* A node that wakes from a pause complains of everyone for a moment. */
    COMPLAINT_PATIENCE_MS = 2 * HEARTBEAT_MS,
    /* A link that was broken must stay whole for this long, so that chains do not flap with it. */
    COMPLAINT_MEMORY_MS = 3000,
    COMPLAINTS_MAX = 2 * REPORT_UNREACHABLE_MAX,
};

static struct complaint *find_complaint(const struct peer *peer, uint16_t number)
{
    for (size_t i = 0; i < peer->complaint_count; i++)
        if (peer->complaints[i].number == number)
            return &peer->complaints[i];
    return NULL;
}

const struct complaint *peer_complaint(const struct peer *peer, const struct peer *about)
{
    return find_complaint(peer, about->node.number);
}

static void hear_complaint(const struct roster *roster, struct peer *peer, uint16_t number)
{
    struct complaint *complaint = find_complaint(peer, number);

    if (complaint == NULL) {
        if (peer->complaint_count == COMPLAINTS_MAX || number == peer->node.number)
            return;
        peer->complaints =
            memory_resize(peer->complaints, peer->complaint_count + 1, sizeof *complaint);
        complaint = &peer->complaints[peer->complaint_count++];
        *complaint = (struct complaint){.number = number, .first_ms = roster->now_ms};
    }
    complaint->standing = true;
    complaint->last_ms = roster->now_ms;
}

void roster_hear_complaints(const struct roster *roster, struct peer *peer,
                            const struct report *report)
{
    size_t kept = 0;

    for (size_t i = 0; i < peer->complaint_count; i++)
        peer->complaints[i].standing = false;
    for (size_t i = 0; i < report->unreachable_count; i++)
        hear_complaint(roster, peer, report->unreachable[i]);
    for (size_t i = 0; i < peer->complaint_count; i++) {
        struct complaint *complaint = &peer->complaints[i];
        if (complaint->standing ||
            (complaint->confirmed && roster->now_ms - complaint->last_ms < COMPLAINT_MEMORY_MS))
            peer->complaints[kept++] = *complaint;
    }
    peer->complaint_count = kept;
}

static bool is_steady(const struct roster *roster, const struct peer *peer)
{
    return roster_is_live(roster, peer) && roster->now_ms - peer->steady_ms >= SUSPICION_MS;
}

static void judge_link(struct roster *roster, struct peer *peer, struct complaint *complaint)
{
    struct peer *other = roster_at(roster, complaint->number);

    if (other == NULL || !is_steady(roster, peer) || !is_steady(roster, other)) {
        complaint->confirmed = false;
        complaint->first_ms = roster->now_ms;
        return;
    }
    if (!complaint->confirmed && roster->now_ms >= roster->excused_until_ms &&
        complaint->last_ms >= complaint->first_ms + COMPLAINT_PATIENCE_MS) {
        complaint->confirmed = true;
        log_warning(roster->log,
                    "node %s cannot reach %s, though both are up; check the network between them",
                    peer->node.peer_address, other->node.peer_address);
    }
    peer->broken_links += complaint->confirmed;
    other->broken_links += complaint->confirmed;
}

void roster_judge_links(struct roster *roster)
{
    for (size_t i = 0; i < roster->count; i++)
        roster->peers[i]->broken_links = 0;
    for (size_t i = 0; i < roster->count; i++)
        for (size_t j = 0; j < roster->peers[i]->complaint_count; j++)
            judge_link(roster, roster->peers[i], &roster->peers[i]->complaints[j]);
}
