/* What a voter does next about its etcd, as a function of what the voters have reported.
 *
 * Consensus is etcd's. Two rules keep it sound. A voter that has lost its data never votes as the
 * member that it was: it is removed from etcd and added anew. And a new generation of etcd is
 * founded only by voters that are all empty, so that the last one can have no majority left.
 *
 * Discarding a voter's data is therefore always safe. At worst it ends a generation, and the
 * manager then stores the map again from the nodes' copies (cluster/membership/failover.h). */
#pragma once

#include "cluster/protocol/voters.h"

enum {
    VOTER_DISCARD_AFTER_MS = 4000, /* by then the others' reports have caught up with a change */
    VOTER_HUNG_AFTER_MS = 20000,
    VOTER_FAILURES_MAX = 4,
    VOTER_TURN_MS = 15000, /* the longest that a restart waits for each voter before it */
};

struct voter_peer {
    char address[LINK_ADDRESS_BYTES];
    struct voter_report report; /* its last; the state is VOTER_UNREACHABLE if that is old */
    bool was_heard;
    bool is_gone; /* this node has a map, and the address is not in it */
    bool is_manager;
};

/* The voters that this node lists, in that order, and then any others that etcd has. */
struct voter_peers {
    size_t count;
    struct voter_peer entries[VOTER_VIEW_MAX];
};

struct voter_facts {
    const struct voter_report *own;
    const struct voter_peers *peers; /* this voter is among them */
    uint64_t stalled_ms;             /* how long it has had data without voting */
    uint64_t unserved_ms;            /* likewise, but since its etcd was last started */
    uint64_t outdated_ms;            /* how long it has wanted a restart */
    unsigned failures;               /* runs of its etcd that have ended since it last voted */
};

enum voter_action {
    VOTER_WAIT,
    VOTER_FOUND,      /* start etcd as one of `founders` */
    VOTER_JOIN,       /* through `through`: remove `subject`, if any, then add this voter */
    VOTER_DISCARD,    /* stop etcd and delete its data */
    VOTER_CLAIM_TURN, /* report that it means to restart, and then look at the others again */
    VOTER_RESTART,    /* stop etcd and start it again */
    VOTER_REMOVE,     /* take `subject` out of etcd */
    VOTER_HAND_OVER,  /* make `subject` etcd's leader */
};

struct voter_decision {
    enum voter_action action;
    uint64_t founders[VOTERS_MAX];
    const struct voter_peer *through;
    const char *subject;
    struct error why; /* may be empty */
    bool is_mistake;  /* the wait lasts until an operator changes something */
};

/* The result points into the facts. */
struct voter_decision voter_decide(const struct voter_facts *facts);

/* Both return NULL if there is none. The second prefers etcd's leader. */
const struct voter_peer *voter_peers_find(const struct voter_peers *peers, const char *address);
const struct voter_peer *voter_peers_find_voting(const struct voter_peers *peers);
