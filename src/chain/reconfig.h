/* Reconfiguration: a chain's members compare their logs, agree on one, and start a new term.
 *
 * It happens whenever the chain's version changes, a member restarts, or a link between members
 * breaks. It needs every member and nobody else, so the manager comes in only to drop a member that
 * cannot take part. Each attempt has a random id, its incarnation, and a message from any other
 * incarnation is dropped.
 *
 * 1. PROBE, from the head. Each member leaves its old incarnation, and waits out the leases of any
 *    members that were dropped.
 * 2. STATE, in answer: a summary of the member's log.
 * 3. CUT, only to a member with records that it must not keep. It answers with STATE again.
 *    A synced member that would have to give up its whole log reports itself damaged instead.
 * 4. PULL, only if another member has the best log. RETRIES and RECORDS answer it.
 * 5. START, down the chain. Each member then catches its successor up.
 * 6. The head logs the term's first record. When that commits, it takes writes.
 *
 * Synced members' logs are all prefixes of one history, since nothing is written without all of
 * them in one incarnation. So the longest is the best, with one exception. A survivor, which is a
 * member that has not restarted, has every committed record. What a restarted member holds beyond
 * that was never acknowledged, and is in no retry table: if it were kept, the front's retry would
 * apply it a second time. So it is cut. */
#pragma once

#include "chain/log_summary.h"
#include "cluster/map/map.h"

enum phase {
    PHASE_IDLE, /* in no incarnation */

    /* A member after the head, or a joiner, which stays in PHASE_ANSWERED while it copies. */
    PHASE_ASKED,    /* it has asked to be probed */
    PHASE_PROBED,   /* it owes an answer */
    PHASE_ANSWERED, /* it waits for CUT, PULL or START */

    /* The head. */
    PHASE_PROBING,
    PHASE_PULLING_RETRIES,
    PHASE_PULLING_RECORDS,

    /* All members. */
    PHASE_STARTING, /* it has yet to send START to its successor */
    PHASE_RUNNING,
};

/* The head's view of one member. */
struct member_probe {
    enum { PROBE_UNSENT, PROBE_SENT, PROBE_ANSWERED } state;
    struct log_summary log;
};

struct reconfig {
    enum phase phase;
    uint64_t incarnation;          /* or 0 */
    uint64_t left_incarnation;     /* the one before, which it never enters again */
    bool is_survivor;              /* this process has every committed record, and their retries */
    uint64_t base;                 /* where the log that the incarnation adopted ends */
    uint64_t term_from;            /* the term's first record is the first from this version on */
    uint64_t lasts[MAP_CHAIN_MAX]; /* where each member's log ended */
    struct member_probe *probes;   /* the head's: one for each member */
    struct store_cursor *kept_deletes; /* never read: while it is open, no delete is purged */
    uint64_t opened_ms;                /* when it got the term, and began to answer reads */
    unsigned waiting_ticks;            /* for which it has been a member, but not established */
};

/* Takes the next step, if there is one, and opens the gate once the replica has the term. */
void reconfig_advance(struct replica *replica);

/* For a replica whose store is loading. A head that has just split or merged probes its members
 * meanwhile, so that they save their new shape while it saves its own. */
void reconfig_probe_early(struct replica *replica);

/* Repeats what has gone unanswered. */
void reconfig_tick(struct replica *replica);

/* Leaves the incarnation, and closes the gate until the next has begun. */
void reconfig_stop(struct replica *replica);

void reconfig_set_survivor(struct replica *replica, bool is_survivor);

/* The node that probes this replica: its head, a joiner's tail, or MAP_NO_NODE. */
uint16_t reconfig_prober(const struct replica *replica);

/* Whether the message is a probe from that node, in the chain version that this one knows. */
bool reconfig_heeds_probe(const struct replica *replica, const struct message *message);

/* For ASK and PROBE, and for the other messages above if they are of this incarnation. */
void reconfig_receive(struct replica *replica, const struct message *message);
