#include "voter/decide.h"

const struct voter_peer *voter_peers_find(const struct voter_peers *peers, const char *address)
{
    for (size_t i = 0; i < peers->count; i++)
        if (strcmp(peers->entries[i].address, address) == 0)
            return &peers->entries[i];
    return NULL;
}

const struct voter_peer *voter_peers_find_voting(const struct voter_peers *peers)
{
    const struct voter_peer *found = NULL;

    for (size_t i = 0; i < peers->count; i++)
        if (peers->entries[i].report.state == VOTER_VOTING &&
            (found == NULL || peers->entries[i].report.leads))
            found = &peers->entries[i];
    return found;
}

static enum voter_state state_of(const struct voter_facts *facts, const char *address)
{
    const struct voter_peer *peer = voter_peers_find(facts->peers, address);

    return peer == NULL ? VOTER_UNREACHABLE : peer->report.state;
}

static bool shares_list(const struct voter_facts *facts, const struct voter_peer *peer)
{
    return peer != NULL && peer->report.state != VOTER_UNREACHABLE &&
           voter_list_equals(&peer->report.list, &facts->own->list);
}

/* A rolling restart with a new list changes the voters, once it has reached most of the old. */
static bool is_list_agreed(const struct voter_facts *facts, const struct voter_list *members)
{
    size_t count = 0;

    for (size_t i = 0; i < members->count; i++)
        count += shares_list(facts, voter_peers_find(facts->peers, members->addresses[i]));
    return count >= voter_majority(members->count);
}

/* An address of `list` that this voter does not list, or NULL. One that is not voting comes first.
 * If `must_be_gone`, it is that of a node that was drained or forgotten. */
static const char *find_unlisted(const struct voter_facts *facts, const struct voter_list *list,
                                 bool must_be_gone)
{
    const char *found = NULL;

    for (size_t i = 0; i < list->count; i++) {
        const char *address = list->addresses[i];
        const struct voter_peer *peer = voter_peers_find(facts->peers, address);
        enum voter_state state = state_of(facts, address);

        if (voter_list_find(&facts->own->list, address) >= 0 ||
            (must_be_gone && (peer == NULL || !peer->is_gone || state >= VOTER_EMPTY)))
            continue;
        if (found == NULL || state != VOTER_VOTING)
            found = address;
    }
    return found;
}

/* Whether etcd has a place for this voter. `*leaver` is the member that has it now, or NULL. */
static bool find_place(const struct voter_facts *facts, const struct voter_report *voting,
                       const char **leaver)
{
    const struct voter_list *members = &voting->members;
    bool is_agreed = is_list_agreed(facts, members);

    if (voter_list_find(members, facts->own->address) >= 0)
        *leaver = facts->own->address;
    else
        *leaver = find_unlisted(facts, members, !is_agreed);
    if (*leaver != NULL || is_agreed)
        return *leaver != NULL || members->count < facts->own->list.count;
    /* An earlier attempt has removed the member of a node that is gone, and got no further. */
    return members->count < voting->list.count && find_unlisted(facts, &voting->list, true) != NULL;
}

/* A new member counts towards the size of a majority before it has started. */
static bool keeps_majority(const struct voter_facts *facts, const struct voter_list *members,
                           const char *leaver)
{
    size_t voting = 0;

    for (size_t i = 0; i < members->count; i++)
        voting += state_of(facts, members->addresses[i]) == VOTER_VOTING &&
                  (leaver == NULL || strcmp(members->addresses[i], leaver) != 0);
    return voting >= voter_majority(members->count + (leaver == NULL));
}

static void decide_to_join(const struct voter_facts *facts, const struct voter_peer *voting,
                           struct voter_decision *decision)
{
    const struct voter_list *members = &voting->report.members;

    if (!find_place(facts, &voting->report, &decision->subject)) {
        decision->is_mistake = true;
        error_set(&decision->why,
                  "the --voters lists differ, and the cluster's voters are %s; give this node that "
                  "list or, to replace a voter with it, drain or forget that voter",
                  voter_list_format(members).text);
    } else if (!keeps_majority(facts, members, decision->subject)) {
        error_set(&decision->why, "too few of the voters %s are voting for one to be added",
                  voter_list_format(members).text);
    } else {
        decision->action = VOTER_JOIN;
        decision->through = voting;
    }
}

/* Whether a listed voter is ready to found a generation. If not, the decision says why. */
static bool check_founder(const struct voter_facts *facts, const struct voter_peer *peer,
                          struct voter_decision *decision)
{
    const struct voter_report *report = &peer->report;
    struct error *why = &decision->why;

    if (report->state == VOTER_UNREACHABLE)
        return error_set(why, "waiting for voter %s, since etcd is founded only by all of them: %s",
                         peer->address, report->trouble.text);
    if (report->list.count == 0)
        return error_set(why, "waiting for %s to be restarted with --voters", peer->address);
    decision->is_mistake = true;
    if (!shares_list(facts, peer))
        return error_set(why, "the --voters lists differ: %s has %s; give every node the same",
                         peer->address, voter_list_format(&report->list).text);
    if (strcmp(report->address, peer->address) != 0)
        return error_set(why,
                         "the node at %s calls itself %s; write it so in --voters, or give it "
                         "--peer-advertise",
                         peer->address, report->address);
    decision->is_mistake = false;
    return report->state == VOTER_EMPTY ||
           error_set(why, "waiting for the etcd of %s, which has data, to reach a majority",
                     peer->address);
}

static bool is_founder(const struct voter_report *founding, uint64_t nonce)
{
    for (size_t i = 0; i < founding->list.count; i++)
        if (founding->founders[i] == nonce && nonce != 0)
            return true;
    return false;
}

/* A voter that is still the one that the others began with takes its place among them. */
static bool follow_founding(const struct voter_facts *facts, struct voter_decision *decision)
{
    for (size_t i = 0; i < facts->own->list.count; i++) {
        const struct voter_peer *peer = &facts->peers->entries[i];

        if (shares_list(facts, peer) && is_founder(&peer->report, facts->own->nonce)) {
            decision->action = VOTER_FOUND;
            memcpy(decision->founders, peer->report.founders, sizeof decision->founders);
            return true;
        }
    }
    return false;
}

static void decide_to_found(const struct voter_facts *facts, struct voter_decision *decision)
{
    bool are_all_empty = true;

    for (size_t i = 0; i < facts->own->list.count && !decision->is_mistake; i++) {
        are_all_empty &= check_founder(facts, &facts->peers->entries[i], decision);
        decision->founders[i] = facts->peers->entries[i].report.nonce;
    }
    if (are_all_empty)
        decision->action = VOTER_FOUND;
}

/* Whether all the voters answer, and most are known not to have this generation's data. A founder
 * that has yet to begin will have it. */
static bool is_generation_lost(const struct voter_facts *facts)
{
    const struct voter_report *own = facts->own;
    size_t without = 0;

    for (size_t i = 0; i < own->list.count; i++) {
        const struct voter_peer *peer = &facts->peers->entries[i];

        if (!shares_list(facts, peer) || peer->report.state < VOTER_EMPTY)
            return false;
        without +=
            peer->report.generation != own->generation && !is_founder(own, peer->report.nonce);
    }
    return without >= voter_majority(own->list.count);
}

/* Why this voter's data is of no more use, or NULL. */
static const char *find_cause_to_discard(const struct voter_facts *facts,
                                         const struct voter_peer *voting)
{
    if (facts->stalled_ms < VOTER_DISCARD_AFTER_MS)
        return NULL;
    if (voting == NULL)
        return is_generation_lost(facts) ? "most of the voters have lost theirs" : NULL;
    if (voting->report.generation != facts->own->generation)
        return shares_list(facts, voting) ? "the other voters have founded etcd anew" : NULL;
    if (voter_list_find(&voting->report.members, facts->own->address) < 0)
        return "this voter is no longer a member";
    return facts->failures >= VOTER_FAILURES_MAX ? "etcd keeps failing with it" : NULL;
}

static void decide_while_stalled(const struct voter_facts *facts, const struct voter_peer *voting,
                                 struct voter_decision *decision)
{
    const char *cause = find_cause_to_discard(facts, voting);

    if (cause != NULL) {
        decision->action = VOTER_DISCARD;
        error_set(&decision->why, "%s", cause);
    } else if (voting != NULL && facts->unserved_ms >= VOTER_HUNG_AFTER_MS) {
        decision->action = VOTER_RESTART;
        error_set(&decision->why, "it does not answer, though the other voters' do");
    } else if (facts->own->wants_restart && facts->unserved_ms >= VOTER_DISCARD_AFTER_MS) {
        decision->action = VOTER_RESTART;
    }
}

/* Voters restart one at a time, in the order of the list, while all the others vote. Each claims
 * its turn before it looks for the last time, so two cannot both miss the other. The wait is
 * bounded, since another voter may be unable to vote until this one has its new settings. */
static bool is_turn_to_restart(const struct voter_facts *facts)
{
    const struct voter_report *own = facts->own;
    size_t position = (size_t)voter_list_find(&own->list, own->address);
    bool are_all_there = true;
    bool is_clear = true;

    for (size_t i = 0; i < own->members.count; i++) {
        const struct voter_peer *peer = voter_peers_find(facts->peers, own->members.addresses[i]);

        if (peer == NULL || peer->report.state <= VOTER_UNLISTED)
            are_all_there = is_clear = false;
        else if (peer->report.state != VOTER_VOTING ||
                 (peer->report.claims_turn && strcmp(peer->address, own->address) != 0) ||
                 (peer->report.wants_restart && strcmp(peer->address, own->address) < 0))
            is_clear = false;
    }
    return is_clear || (are_all_there && facts->outdated_ms >= (position + 1) * VOTER_TURN_MS);
}

/* After a change from five voters to three. The first of those that stay sees to it. */
static const char *find_surplus_member(const struct voter_facts *facts)
{
    const struct voter_report *own = facts->own;

    if (strcmp(own->list.addresses[0], own->address) != 0)
        return NULL;
    for (size_t i = 0; i < own->list.count; i++)
        if (facts->peers->entries[i].report.state != VOTER_VOTING)
            return NULL;
    return is_list_agreed(facts, &own->members) ? find_unlisted(facts, &own->members, false) : NULL;
}

/* With etcd's leader on the manager's node, the loss of any other node costs etcd no election. */
static const char *find_better_leader(const struct voter_facts *facts)
{
    for (size_t i = 0; i < facts->peers->count; i++) {
        const struct voter_peer *peer = &facts->peers->entries[i];

        if (peer->is_manager && peer->report.state == VOTER_VOTING && !peer->report.wants_restart &&
            strcmp(peer->address, facts->own->address) != 0)
            return peer->address;
    }
    return NULL;
}

static void decide_while_voting(const struct voter_facts *facts, struct voter_decision *decision)
{
    const char *surplus = find_surplus_member(facts);
    const char *successor = facts->own->leads ? find_better_leader(facts) : NULL;

    if (facts->own->wants_restart && is_turn_to_restart(facts)) {
        decision->action = facts->own->claims_turn ? VOTER_RESTART : VOTER_CLAIM_TURN;
    } else if (surplus != NULL) {
        *decision = (struct voter_decision){.action = VOTER_REMOVE, .subject = surplus};
    } else if (successor != NULL) {
        *decision = (struct voter_decision){.action = VOTER_HAND_OVER, .subject = successor};
    }
}

struct voter_decision voter_decide(const struct voter_facts *facts)
{
    const struct voter_peer *voting = voter_peers_find_voting(facts->peers);
    struct voter_decision decision = {.action = VOTER_WAIT};

    assert(facts->own->state >= VOTER_EMPTY && facts->peers->count >= facts->own->list.count);
    if (facts->own->state == VOTER_VOTING)
        decide_while_voting(facts, &decision);
    else if (facts->own->state == VOTER_STALLED)
        decide_while_stalled(facts, voting, &decision);
    else if (follow_founding(facts, &decision))
        return decision;
    else if (voting != NULL)
        decide_to_join(facts, voting, &decision);
    else
        decide_to_found(facts, &decision);
    return decision;
}
