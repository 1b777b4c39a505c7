/* Decides whether this node should depose an elected manager that it has lost, and not wait the
 * seconds that the map store would take to notice.
 *
 * Only a few successors try, one after another, in an order that every node works out from the map.
 * A successor has lost the manager if its port refuses connections, or it has been silent for the
 * failure timeout. It then polls some other nodes, in case the fault is its own: none may still
 * hear the manager, and those that have lost it must be the majority.
 *
 * None of this is needed for safety, which rests on the swap of the map. */
#pragma once

#include "cluster/membership/manager_client.h"

enum challenge_phase {
    CHALLENGE_NONE,
    CHALLENGE_POLLING,
    CHALLENGE_WON,
};

struct challenge {
    const struct local_node *local;
    struct prober *prober;
    const struct manager_client *client;

    enum challenge_phase phase;
    uint64_t manager_id;
    uint64_t lost_ms;
    uint64_t next_ms; /* when it may poll again; what it has won holds until then */
    unsigned needed;  /* more nodes that have lost the manager too */
    unsigned awaited;
};

/* Starts or ends a poll if that is due. Call it while this node could be elected, and is not. */
void challenge_advance(struct challenge *challenge);

/* The manager that this node may depose, or NULL. */
const struct map_node *challenge_loser(const struct challenge *challenge);
