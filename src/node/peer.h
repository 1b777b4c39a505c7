/* The other nodes that this one shares a range with: the links to them, and their heartbeats.
 *
 * Each side dials a link of its own for the heartbeats that it sends, so that they never queue
 * behind records. The one with the lower id also dials the link that all their chains share. */
#pragma once

#include "chain/site.h"
#include "cluster/protocol/hello.h"
#include "cluster/protocol/report.h"

struct node;

struct peer_link {
    struct peer *peer;
    struct link *link; /* or NULL */
    enum link_purpose purpose;
    bool is_greeted;
    uint64_t opened_ms;
};

struct peer {
    struct neighbour neighbour; /* what its chains need of it */
    struct node *node;

    struct peer_link beats_out;
    struct peer_link beats_in;
    struct peer_link chain;

    bool shares_range;        /* by the current map */
    uint64_t wanted_until_ms; /* heartbeats go on a little longer, to hand leases back */
    uint64_t answered_ms;     /* when it last proved that it hears us, or we began to listen */
    uint64_t echoed_ms;       /* our clock, as its last beat echoed it */
    bool was_refused;         /* and that has been logged */

    uint64_t offered_epoch; /* of the last map that we passed on to it */
    unsigned beats_behind;  /* in a row that showed an older map than ours */
    uint64_t memory_bytes;  /* a new limit that it has yet to be told, or 0 */
};

/* Takes over a heartbeat or chain link, which has been sent its WELCOME. */
void peers_accept(struct node *node, struct link *link, const struct hello *from);

/* Follows the node's new map, and tells the neighbours, old and new. */
void peers_adopt(struct node *node);

/* Every HEARTBEAT_MS. */
void peers_tick(struct node *node);

/* Asks each neighbour for a fresh lease, which comes within a round trip. */
void peers_renew_leases(struct node *node);

void peers_announce_memory_limit(struct node *node, uint64_t memory_bytes);

/* Whether every peer that still answers has this node's map. */
bool peers_have_map(const struct node *node);

void peers_report(const struct node *node, struct report *report);
void peers_free(struct node *node);
