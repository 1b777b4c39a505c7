/* Sends a connection's output. */
#include <netinet/tcp.h>

#include "server/client/pressure.h"

void connection_end_drain(struct connection *connection)
{
    if (connection->drain != DRAIN_AWAITED)
        return;
    socket_tune(connection->fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, 0);
    connection->drain = DRAIN_DONE;
    connection->progressed = true;
}

void connection_end_output(struct connection *connection)
{
    connection->output_ended = true;
    buffer_clear(&connection->output);
    connection_end_drain(connection);
}

/* Input is still read, and carried out: a client may close without waiting for its replies. */
static void note_sent(struct connection *connection, struct stream_result result)
{
    if (result.bytes > 0) {
        worker_count(connection->worker, COUNTER_BYTES_WRITTEN, result.bytes);
        connection->unacknowledged = false;
        connection->progressed = true;
        connection_note_activity(connection);
    }
    if (result.status != STREAM_OPEN) {
        connection->close_reason = WATCH_CLOSE_ERROR;
        connection_end_output(connection);
    }
}

static bool is_waiting_to_write(const struct connection *connection)
{
    return connection->stream.watched & EV_WRITE;
}

void connection_write(struct connection *connection)
{
    struct buffer *output = &connection->output;

    if (connection->output_ended)
        buffer_clear(output);
    if (buffer_length(output) == 0 || connection->udp != NULL)
        return;
    struct stream_result result = stream_write(&connection->stream, buffer_slice(output));
    buffer_consume(output, result.bytes);
    note_sent(connection, result);
}

void connection_flush(struct connection *connection)
{
    if (!is_waiting_to_write(connection) || connection->output_ended)
        connection_write(connection);
}

/* Returns what the socket has not taken of `bytes`. */
static struct slice write_borrowed(struct connection *connection, struct slice bytes, bool more)
{
    struct buffer *output = &connection->output;
    struct stream_result result = {0, STREAM_OPEN};

    if (connection->stream.tls == NULL) {
        result = stream_write_pair(&connection->stream, buffer_slice(output), bytes, more);
    } else {
        connection_write(connection);
        if (buffer_length(output) == 0 && !connection->output_ended)
            result = stream_write(&connection->stream, bytes);
    }

    size_t from_output = min_size(result.bytes, buffer_length(output));
    buffer_consume(output, from_output);
    slice_take(&bytes, result.bytes - from_output);
    note_sent(connection, result);
    return bytes;
}

void connection_send_borrowed(struct connection *connection, struct slice bytes, struct slice tail)
{
    if (connection->udp == NULL && !is_waiting_to_write(connection))
        bytes = write_borrowed(connection, bytes, tail.length > 0);
    if (connection->output_ended)
        return;

    struct buffer *output = connection_output(connection, bytes.length + tail.length);
    buffer_append(output, bytes);
    buffer_append(output, tail);
    if (bytes.length > 0)
        pressure_account(connection);
}
