/* What a worker's connections hold, and for how long.
 *
 * Their buffers are charged to the worker's budget (front/budget.h), and clients wait when that
 * runs out. A client is cut off only if it has stalled with memory that others cannot do without.
 */
#pragma once

#include "server/client/connection.h"

enum {
    PRESSURE_DEADLOCK_MS = 2000, /* with full input and no reply taken, a client is refused */
    PRESSURE_STALL_MS = 5000,    /* for one that keeps others waiting */
    PRESSURE_LINGER_MS = 10000,  /* for a refused client to read on */
};

/* The budget of all workers together. */
size_t pressure_budget_bytes(const struct server_config *config);

/* Bounds what the process keeps for reuse, to suit that budget. Call it before threads start. */
void pressure_limit_kept_memory(const struct server_config *config);

/* Counts the connection's buffers anew. */
void pressure_account(struct connection *connection);

/* Applies the limits on time, and frees unused buffers. */
void pressure_sweep(struct worker *worker);
bool pressure_needs_sweep(const struct worker *worker);
