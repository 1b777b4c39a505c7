/* What a worker's connections may hold, and for how long.
 *
 * When their buffers pass the worker's share of the total, those that have gone longest without
 * finishing a request or taking a reply are closed. So the client that causes a shortage pays for
 * it, and no worker has to ask another. */
#ifndef FAWND_SERVER_CLIENT_PRESSURE_H
#define FAWND_SERVER_CLIENT_PRESSURE_H

#include "server/client/connection.h"

enum {
    PRESSURE_TOTAL_BYTES = 512 * MIB, /* unless read_buf_mem_limit is given */
    PRESSURE_SPARED_BYTES = 8 * KIB,  /* a connection that holds no more is never closed for it */
    PRESSURE_DEADLOCK_MS = 2000,      /* with full input and no reply taken, a client is refused */
    PRESSURE_PARTING_MS = 10000,      /* for a refused client to read on */
};

/* One worker's share. It always has room for the largest request and the largest reply. */
size_t pressure_share_bytes(const struct server_config *config);

/* Counts the connection's buffers anew. May end this connection and others, so not from inside a
 * session's callback. */
void pressure_account(struct connection *connection);

/* Applies the limits on time, and frees spare buffers. */
void pressure_sweep(struct worker *worker);
bool pressure_needs_sweep(const struct worker *worker);

#endif
