/* Runs with large values: slow links, small budgets, and nodes that are too busy to beat.
 *
 * Moving a byte takes the simulator real time, so its large values stand for far larger ones: the
 * links are slow to match, and a node that has received one may stand still for over a second, as a
 * real one does that copies hundreds of megabytes. */
#pragma once

#include "timeline.h"

struct sim;

struct bulk {
    struct sim *sim;
    struct timer timer;
    bool has_been_calm;
    size_t chain_length;   /* of the shortest, at the last check */
    uint64_t stall_due_us; /* no node stands still before then */
    uint64_t value_due_us; /* nor does a client begin another large value */
};

/* Sets up the scenario's network and faults, and from then on checks that every queue keeps its
 * bound and, if nothing else goes wrong in the run, that no node is dropped. */
void bulk_init(struct bulk *bulk, struct sim *sim);

/* The size of a large value for a client to send now, or 0. */
size_t bulk_draw_value_bytes(struct bulk *bulk);
