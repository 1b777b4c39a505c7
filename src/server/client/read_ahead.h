/* Taking in the requests of a client that is not reading its replies.
 *
 * Some clients write a whole batch before they read, and would wait for ever if the server stopped
 * reading too. Their requests are kept as they came, in one pool for all workers. Anyone may use
 * its first part. Past that, connections take turns, since two that each had half of a batch in
 * would wait for one another. A turn is only for a client that seems to be stuck, and
 * it waits for a batch that is being emptied, so that a small pool holds one batch at a time.
 *
 * A client that waits for the pool may hold a reservation, which one that holds the pool needs to
 * get through its batch. So the reservations of those that have had a turn are urgent. */
#pragma once

#include "server/client/connection.h"

enum {
    READ_AHEAD_MAX_BYTES = 16 * MIB, /* for one connection */
    READ_AHEAD_CHECK_MS = 25,
};

/* How much more of its input a connection that is backed up may take now. */
size_t read_ahead_allowance(const struct connection *connection);

/* Makes room in the input for that much, at most. Returns how much. */
size_t read_ahead_make_room(struct connection *connection);

/* Call whenever a connection has changed: counts what it holds, and passes the turn on. */
void read_ahead_account(struct connection *connection);

/* Every READ_AHEAD_CHECK_MS while the worker's list of `blocked` connections is not empty. */
void read_ahead_check(struct worker *worker);

/* Once in each turn. While the pool is in use, large values have that much less of the budgets. */
void read_ahead_charge_budget(struct worker *worker);

/* Whether its client may be unable to read, because the server is not taking what it writes. */
bool read_ahead_is_awaited(const struct connection *connection);

/* Whether the pool is full, and this connection has had an earlier turn at filling it. */
bool read_ahead_hogs_pool(const struct connection *connection);
