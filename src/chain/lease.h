/* Leases, which let every member of a chain answer reads.
 *
 * Each heartbeat carries its sender's clock, and echoes the last that came the other way. An echo
 * is a lease: "for so many ms after your clock showed this, no chain of ours commits without you".
 * It covers each range whose chain is the same in both nodes' maps. So a node whose chain drops a
 * member puts a hold on that chain until the lease has run out, or until the dropped node shows,
 * by the epoch in its heartbeats, that it has stopped reading. */
#pragma once

#include "base/list.h"
#include "cluster/map/map.h"
#include "cluster/timing.h"

struct replica;
struct site;

/* A head may promise others that an answer stays true for this long, within its own lease. */
enum { SUBLEASE_MS = 23 };

/* The part of a heartbeat that is about leases. */
struct lease_stamp {
    uint64_t epoch; /* of the sender's map */
    uint64_t now_ms;
    uint64_t echo_process_id;
    uint64_t echo_ms;
    bool has_no_subleases; /* none is out for a chain that the sender has left */
    uint16_t lease_ms;     /* from `echo_ms`; 0 from release 0.1, which knows only the longest */
};

/* The leases in both directions with one neighbour. Times are on this node's clock, but for
 * `stamp_ms`. */
struct lease {
    uint64_t process_id; /* the neighbour's */
    uint64_t stamp_ms;   /* its clock in its last heartbeat */
    uint16_t given_ms;   /* the lease that an echo of that gives it */
    uint64_t given_until_ms;
    uint64_t held_until_ms;      /* 0 if that heartbeat echoed none of this process's */
    uint64_t epoch;              /* of its map */
    uint64_t subleased_until_ms; /* for the chains that it had left by that epoch */
};

/* A dropped member that may still be reading. */
struct hold {
    struct list entry;
    struct span span;
    uint64_t node_id;
    uint64_t epoch; /* that dropped it */
    uint64_t until_ms;
};

struct holds {
    struct list list;
    uint64_t all_until_ms; /* a hold on every chain */
};

/* Heartbeats now come from this process of the neighbour. */
void lease_meet(struct lease *lease, uint64_t process_id);

/* What to put into the next heartbeat to the neighbour. */
struct lease_stamp lease_stamp(const struct site *site, const struct lease *lease);

/* Takes in a neighbour's heartbeat, and renews the leases of the site's replicas. */
void lease_hear(struct site *site, struct lease *lease, const struct lease_stamp *stamp);

/* Works out how long the replica may read, and publishes that in its gate. */
void lease_refresh(struct replica *replica);

/* Puts a hold on each chain of `old` that has lost a member in the site's new map. */
void lease_hold_dropped(struct site *site, const struct map *old);

/* Puts a hold on every chain, for promises that this node has made and no longer tracks. */
void lease_hold_all(struct site *site, uint64_t until_ms);

/* When this node may next take part in reconfiguring a chain for `span`. */
uint64_t lease_held_until_ms(const struct site *site, struct span span);

/* Forgets the holds that have ended. */
void lease_prune_holds(struct site *site);
