/* Leases, which let every member of a chain answer reads.
 *
 * Each heartbeat carries its sender's clock, and echoes the last that came the other way. An echo
 * is a lease: "for LEASE_MS after your clock showed this, no chain of ours commits without you".
 * It covers each range whose chain is the same in both nodes' maps. So a node whose chain drops a
 * member holds that chain up until the lease has run out, or until the dropped node shows, by the
 * epoch in its heartbeats, that it has stopped reading. */
#ifndef FAWND_CHAIN_LEASE_H
#define FAWND_CHAIN_LEASE_H

#include "base/list.h"
#include "cluster/map/map.h"

struct node;
struct replica;

/* Both directions, with one peer. Times are on this node's clock unless they say otherwise. */
struct lease {
    uint64_t process_id; /* the peer's, whose clock `stamp_ms` is from */
    uint64_t stamp_ms;
    uint64_t given_until_ms;
    uint64_t held_until_ms;
    uint64_t epoch;          /* of the peer's map */
    uint64_t epoch_since_ms; /* when it first showed that epoch */
};

/* A dropped member that may still be reading. */
struct hold {
    struct list entry;
    struct span span;
    uint64_t node_id;
    uint64_t epoch; /* that dropped it */
    uint64_t until_ms;
};

/* Notes the members that the node's new map has dropped from the chains that it had in `old`. */
void lease_hold_dropped(struct node *node, const struct map *old);

/* When this node may next take part in forming a chain for `span`. */
uint64_t lease_hold_until_ms(struct node *node, struct span span);

/* Works out how long the replica may read, and publishes that in its gate. */
void lease_refresh(struct replica *replica);

/* Forgets holds that have ended, or with `all`, every one. */
void lease_drop_holds(struct node *node, bool all);

#endif
