/* Keeps the node's stores in the shape of its map: one for each range that it has a part in.
 *
 * A split needs no agreement. The halves of logs that were prefixes of one another still are, so
 * each member splits when it adopts the map, and each half reconfigures its chain.
 *
 * A merge does: the members must all hold exactly the same two logs. So they go on running the two
 * halves as pieces of the merged range, until the head pauses both, sees them stable, joins its
 * own stores and probes for the whole. A member always takes the shape that it is probed for. */
#pragma once

#include "base/list.h"
#include "base/span.h"

struct node;
struct replica;

struct layout {
    bool is_pending;     /* layout_reconcile() has something to look at */
    bool view_is_stale;  /* layout_publish() has */
    struct list retired; /* ranges that are gone, but that a reader or the device may still use */
};

/* Does what can be done now, and leaves `is_pending` set if there is more. */
void layout_reconcile(struct node *node);

/* Takes one step towards having a replica for exactly `span`, if its stores are ready for it. */
void layout_reshape(struct node *node, struct span span);

/* Drops a copy that no chain is using, to make room. */
void layout_drop(struct node *node, struct replica *replica);

/* Lets readers see the current map and replicas. */
void layout_publish(struct node *node);

/* Hands the retired ranges that are no longer in use to the reclaimer. */
void layout_collect(struct node *node);

/* Retires every replica and the view, and leaves the stores as they are. */
void layout_free(struct node *node);
