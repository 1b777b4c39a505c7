/* A failure detector, so that a node can say what it is able to serve.
 *
 * The map tells only what the manager has seen. It says nothing of a failure while the manager is
 * away, or of a node that is cut off. So each node keeps a link to the data nodes, and asks each of
 * them twice a second whether it can play its part in its chains. The answers decide nothing but
 * what is reported (health.h). */
#pragma once

#include "cluster/membership/manager_client.h"

/* In a larger cluster, a node watches only the nodes that follow it in the map. */
enum { DETECTOR_WATCHES_MAX = 32 };

enum watch_phase {
    WATCH_GREETING,
    WATCH_ASKING,
    WATCH_IDLE,
};

/* What is known of one other data node. */
struct node_watch {
    struct detector *detector;
    uint64_t node_id; /* 0 in a free slot */

    struct link *link; /* or NULL */
    enum watch_phase phase;
    unsigned phase_ticks;

    enum observation_kind cause;      /* of its silence; OBSERVED_UP if none is known */
    unsigned silent_ticks;            /* for which it has owed an answer */
    unsigned stopped_ticks;           /* for which it has been saying that it stops some chain */
    struct observations observations; /* of its last answer */
};

struct detector {
    const struct local_node *local;
    const struct manager_client *client;
    const struct map *map; /* that the watches follow, or NULL */
    struct node_watch watches[DETECTOR_WATCHES_MAX];
    unsigned own_stopped_ticks;
};

/* Call every HEARTBEAT_MS. */
void detector_tick(struct detector *detector);
void detector_close(struct detector *detector);

/* As membership_observe(). */
void detector_describe(const struct detector *detector, struct viewpoint *viewpoint);
