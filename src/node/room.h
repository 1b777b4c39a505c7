/* The room on a node, which its replicas share, and what is given up when it runs short.
 *
 * The volume compacts by itself. When that is not enough, these go, in this order:
 *
 * 1. Stale copies, which were kept in case the node returns to their chains.
 * 2. Copies that are being made, unless the manager lets the node evict for them. The node then
 *    says that it has no room, and is not asked again for a while.
 * 3. The oldest items, but only while clients write, or for such a copy. The manager may forbid
 *    even that, and take the node out of a chain instead (cluster/plan_room.c). */
#pragma once

#include "cluster/protocol/room.h"

struct node;

/* Times are steady, and 0 is never. */
struct node_room {
    uint64_t needed_until_ms; /* until then, room is being made for clients */
    uint64_t exhausted_ms;    /* since when they have needed room that it may not make */
    bool has_heard_policy;
    bool evicts_for_copy;     /* and has logged that */
    uint64_t copy_blocked_ms; /* since when its copies have had no room */
    uint64_t lacking_bytes;   /* what they still lacked when it gave them up, or 0 */
    uint64_t lacking_until_ms;
};

/* Sets -m on this node. Lowering it is reason enough to evict. */
void room_set_memory_limit(struct node *node, uint64_t memory_bytes);

/* Call at the end of each turn. Sets the site's `room`, and marks the replicas dirty if it has
 * changed much. */
void room_review(struct node *node);

struct room_report room_report(const struct node *node);
