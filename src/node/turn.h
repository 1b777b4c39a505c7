/* A turn: all that the node does between taking its lock and releasing it. It serves the ops that
 * have come in, advances the replicas that are dirty, sends what that has produced, and does a
 * slice of background work. Every HEARTBEAT_MS, a turn begins with a tick. */
#pragma once

#include "base/util.h"

struct node;

struct timers {
    uint64_t ticked_ms;
    uint64_t renewed_ms; /* when it last asked its neighbours for leases */
    uint64_t aged_ms;
    uint64_t poll_due_ms; /* when node_poll() will next be called unasked */
    uint64_t work_due_ms; /* of the next slice of background work, or 0 if there is none */
};

/* Takes the node's lock, and reads the clocks. */
void turn_lock(struct node *node);

/* Does a turn's work, and has node_poll() called sooner if there is need. Keeps the lock. */
void turn_run(struct node *node);
