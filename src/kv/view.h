/* Reading from a node's replicas without its lock.
 *
 * A view is an unchanging snapshot of the map and the local replicas. What does change, each
 * replica publishes in its gate. A read is answered here when its record is in memory and has
 * committed and the replica holds its leases; anything else is left to the node. */
#pragma once

#include "base/reclaim.h"
#include "chain/gate.h"
#include "cluster/map/map.h"
#include "item/request.h"

enum { VIEW_BATCH_MAX = 64 };

struct view_range {
    struct span span;
    struct gate *gate;
};

struct view {
    const struct map *map; /* NULL until the node has joined */
    const struct clock *clock;
    size_t range_count;
    struct view_range ranges[]; /* in ring order */
};

enum view_result {
    VIEW_ANSWERED,
    VIEW_NEEDS_NODE, /* a replica could answer, under its node's lock */
    VIEW_NEEDS_HEAD,
};

/* A lookup that is one of a batch. */
struct view_read {
    const struct request *request;
    uint64_t hash;
    struct gate *gate; /* of the local replica, if the request is a read that it may answer */
};

/* Sets the hash and gate of each read that has a key, and fetches into the CPU's cache what
 * view_read() will need. */
void view_prepare(const struct view *view, struct view_read *reads, size_t count);

/* The gate of the local replica that holds `hash`, if it is open. */
struct gate *view_gate(const struct view *view, uint64_t hash);

/* `now` is Unix time. The reply's value is valid until reclaim_leave(). */
enum view_result view_read(const struct view *view, const struct view_read *read, uint32_t now,
                           struct reply *reply);
