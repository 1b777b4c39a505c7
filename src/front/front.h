/* A front takes clients' requests to the replicas that can answer them, here or on other nodes,
 * and waits out failovers. It also answers the fronts of other nodes.
 *
 * Each worker thread has its own, and makes all calls on it and on its sessions. */
#pragma once

#include "front/budget.h"
#include "node/node.h"

struct front;

struct front_config {
    struct node *node;
    uint32_t request_timeout_ms;
    /* Called from any thread, with the node's lock held: have front_turn() called soon. */
    void (*wake)(void *context);
    void *context;
    size_t budget_bytes; /* see budget.h */
};

struct front_stats {
    uint64_t forwarded; /* requests sent to another node */
    uint64_t retries;
    uint64_t timeouts;
    uint64_t hot_hits; /* gets answered from the hot-key cache */
};

#define FRONT_IDLE UINT32_MAX

/* Copies both. The env's network is this front's own, and its disk is not used. */
struct front *front_open(const struct front_config *config, const struct env *env);

/* After its sessions have been closed, and before node_free(). Closes its links. */
void front_free(struct front *front);

/* Call at the end of every turn of the event loop, before sending to clients and peers. Runs the
 * turn's writes as one batch, and delivers the replies that are ready. Returns how many
 * milliseconds may pass before the next call if nothing happens, or FRONT_IDLE. */
uint32_t front_turn(struct front *front);

/* For charging the clients' buffers to it. */
struct budget *front_budget(struct front *front);

/* Takes a link that the node has handed off, with `released` cleared and `network` changed. */
void front_accept(struct front *front, struct link *link);

/* From any thread. Adds to `sum`. */
void front_add_stats(const struct front *front, struct front_stats *sum);
