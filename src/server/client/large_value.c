#include "server/client/large_value.h"

#include <netinet/tcp.h>

#include "server/client/pressure.h"

enum {
    /* Of a longer value, this much shows that its client means to send it. */
    ARRIVAL_MAX_BYTES = 2 * MIB,
    WINDOW_SLACK_BYTES = 192 * KIB,
    /* OpenSSL may already have taken this much of a value from the kernel. */
    TLS_BUFFERED_MAX_BYTES = 40 * KIB,
};

/* How much the kernel should hold before the connection asks for a reservation. */
static size_t arrival_bytes(const struct connection *connection)
{
    size_t wanted_bytes = connection->parser.wanted_bytes;
    size_t held_bytes = buffer_length(&connection->input) +
                        (connection->stream.tls != NULL ? TLS_BUFFERED_MAX_BYTES : 0);

    return min_size(wanted_bytes - min_size(held_bytes, wanted_bytes), ARRIVAL_MAX_BYTES);
}

/* The kernel also reports a socket whose receive window has closed, and reopens that only when it
 * is read. So the wait goes on after a peek, unless the last one brought nothing more: then the
 * kernel will not hold the rest, or the client has gone. */
static bool is_still_arriving(struct connection *connection)
{
    size_t unread_bytes = stream_unread_bytes(&connection->stream);
    char byte;

    if (unread_bytes >= arrival_bytes(connection) || unread_bytes == connection->arrived_bytes)
        return false;
    connection->arrived_bytes = unread_bytes;
    (void)recv(connection->fd, &byte, 1, MSG_PEEK);
    return true;
}

/* Returns false if there is nothing to wait for. */
static bool await_arrival(struct connection *connection)
{
    size_t bytes = arrival_bytes(connection);

    if (stream_unread_bytes(&connection->stream) >= bytes)
        return false;
    /* The first call enlarges the kernel's buffer, so that its window stays open to the end. */
    socket_tune(connection->fd, SOL_SOCKET, SO_RCVLOWAT, (int)bytes + WINDOW_SLACK_BYTES);
    socket_tune(connection->fd, SOL_SOCKET, SO_RCVLOWAT, (int)bytes);
    connection->arrived_bytes = SIZE_MAX;
    return true;
}

static void end_arrival(struct connection *connection)
{
    if (connection->upload != UPLOAD_ARRIVING)
        return;
    socket_tune(connection->fd, SOL_SOCKET, SO_RCVLOWAT, 1);
    connection->upload = UPLOAD_ARRIVED;
}

static void admit(struct connection *connection)
{
    struct buffer *input = &connection->input;
    size_t wanted_bytes = connection->parser.wanted_bytes;

    end_arrival(connection);
    connection->upload = UPLOAD_ADMITTED;
    connection->progressed = true;
    if (buffer_length(input) < wanted_bytes)
        (void)buffer_pool_reserve(&connection->worker->pool, input,
                                  wanted_bytes - buffer_length(input));
    pressure_account(connection);
}

void large_value_admit(struct connection *connection)
{
    struct session *session = &connection->session;
    size_t wanted_bytes = connection->parser.wanted_bytes;

    if (!large_value_is_held_back(connection) || (connection->input_ended && connection->starved))
        return;
    if (session_admit_value(session, wanted_bytes, false)) {
        admit(connection);
        return;
    }
    /* Once it is admitted, nothing may keep the request from running. */
    if (!session_is_idle(session) || connection->paused || connection_is_backed_up(connection) ||
        connection->barrier != NULL || connection->task != NULL)
        return;
    if (connection->upload == UPLOAD_NONE)
        connection->upload = await_arrival(connection) ? UPLOAD_ARRIVING : UPLOAD_ARRIVED;
    if (connection->upload == UPLOAD_ARRIVED && session_admit_value(session, wanted_bytes, true))
        admit(connection);
}

void large_value_note_event(struct connection *connection, short what)
{
    if ((what & EV_READ) && connection->upload == UPLOAD_ARRIVING && !is_still_arriving(connection))
        end_arrival(connection);
    if (what & EV_WRITE)
        connection_end_drain(connection);
}

enum session_room large_value_find_room(struct connection *connection, size_t value_bytes)
{
    bool has_drained = connection->drain == DRAIN_DONE;

    if (connection->udp != NULL)
        return SESSION_ROOM_NONE;
    connection->drain = DRAIN_NONE;
    connection_flush(connection);
    if (connection->output_ended || (buffer_length(&connection->output) == 0 &&
                                     stream_has_room(&connection->stream, value_bytes)))
        return SESSION_ROOM_ENOUGH;
    if (has_drained)
        return SESSION_ROOM_NONE;

    /* With this mark, the socket is writable only when all that it holds has been sent. */
    socket_tune(connection->fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, 1);
    connection->drain = DRAIN_AWAITED;
    return SESSION_ROOM_LATER;
}

void large_value_cancel(struct connection *connection)
{
    end_arrival(connection);
    connection_end_drain(connection);
}
