/* Large values on a client's socket, when the worker's budget has no room for them at once.
 *
 * A reservation (front/budget.h) is scarce, so it should not be held at a client's pace. A value is
 * left in the kernel until all of it has arrived, and a reply is not begun until the kernel would
 * take all of it. Only where the kernel's buffers are too small does a slow client hold one. */
#pragma once

#include "server/client/connection.h"

/* Finds memory for the next request, if it has a large value. Call it until that is admitted. */
void large_value_admit(struct connection *connection);

/* The socket has become readable or writable, as `what` says. */
void large_value_note_event(struct connection *connection, short what);

/* For the session's `find_room`. The caller pauses the session on SESSION_ROOM_LATER. */
enum session_room large_value_find_room(struct connection *connection, size_t value_bytes);

/* Stops waiting for the kernel, in either direction. */
void large_value_cancel(struct connection *connection);

/* Whether the next request may not be read or parsed yet. */
static inline bool large_value_is_held_back(const struct connection *connection)
{
    return connection->parser.wanted_bytes > SMALL_VALUE_MAX_BYTES &&
           connection->upload != UPLOAD_ADMITTED;
}
