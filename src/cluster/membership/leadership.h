/* Runs the manager while this node is the leader, and steps down when another has written a map.
 * election.h and failover.h decide when it becomes the leader. */
#pragma once

#include "cluster/manager/manager.h"
#include "cluster/membership/local_node.h"

enum takeover {
    TAKEOVER_AT_START, /* the whole cluster may be starting, so the others get longer to report */
    TAKEOVER_SAME_TERM,
    TAKEOVER_NEW_TERM, /* the last manager may have written maps that this node has not seen */
};

struct leadership {
    struct local_node *local;
    struct map_store *store;
    bool is_elected;         /* by the store, which says so before a manager may start */
    struct manager *manager; /* or NULL */
    unsigned tenures;        /* how many managers this process has started */
    struct reporter self;
};

/* Starts a manager from `map`. If that refuses its own node, fails the node and returns false. */
bool leadership_take(struct leadership *leadership, const struct map *map, enum takeover takeover);

/* Stops the manager, if there is one, and gives up a won election. */
void leadership_step_down(struct leadership *leadership);

/* Notes the result of an election. Either result stops the manager, whose map may be stale. */
void leadership_set_elected(struct leadership *leadership, bool is_elected);

/* Gives the manager this node's own heartbeat. Fails as leadership_take() does. */
bool leadership_report(struct leadership *leadership);

/* Takes a map from elsewhere if it is newer, and then steps down: another manager wrote it. */
void leadership_follow(struct leadership *leadership, const struct map *map);

/* The same for the body of a MAP frame; returns false if that is malformed. With a `base`, the body
 * may be a change to that map, which is then replaced by the result. */
bool leadership_follow_frame(struct leadership *leadership, struct slice body,
                             const struct map **base);

/* A node with --voters goes on with the map file until their etcd has been seen to work, so that a
 * cluster stays managed while its nodes are restarted with that option. This makes the change,
 * which is for good, if it is due. */
void leadership_choose_store(struct leadership *leadership);
