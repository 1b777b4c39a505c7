/* Keeps the node's stores in the shape of its map: one for each range that it has a part in.
 *
 * A split needs no agreement. The halves of logs that were prefixes of one another still are, so
 * each member splits when it adopts the map, and each half forms its chain.
 *
 * A merge does: the members must all hold exactly the same two logs. So they go on running the two
 * halves as pieces of the merged range, until the head pauses both, sees them stable, joins its
 * own stores and probes for the whole. A member always takes the shape that it is probed for. */
#ifndef FAWND_NODE_LAYOUT_H
#define FAWND_NODE_LAYOUT_H

#include "chain/replica.h"

/* The replica that holds `hash`, or NULL. */
struct replica *layout_find(const struct node *node, uint64_t hash);

/* Does what can be done now, and leaves `layout_is_pending` set if there is more. */
void layout_reconcile(struct node *node);

/* Takes one step towards having a replica for exactly `span`, if its stores are ready for it. */
void layout_reshape(struct node *node, struct span span);

/* Drops a copy that no chain is using, to make room. */
void layout_drop(struct node *node, struct replica *replica);

/* Lets readers see the current map and replicas. */
void layout_publish(struct node *node);

/* Retires every replica and the view, and leaves the stores as they are. */
void layout_free(struct node *node);

#endif
