#include "server/client/connection.h"

#include <netinet/tcp.h>

#include "base/memory.h"
#include "net/tls_error.h"
#include "server/client/dispatch.h"
#include "server/client/large_value.h"
#include "server/client/pressure.h"
#include "server/client/read_ahead.h"

/* Gives back an input buffer that is empty, or far larger than what is left in it. */
static void shrink_input(struct connection *connection)
{
    struct buffer_pool *pool = &connection->worker->pool;
    struct buffer *input = &connection->input;
    struct buffer smaller = {0};

    if (buffer_length(input) > 0 &&
        (connection->upload == UPLOAD_ADMITTED || input->capacity <= 4 * WORKER_READ_BYTES ||
         buffer_length(input) > input->capacity / 8 || connection_is_backed_up(connection)))
        return;
    buffer_pool_append(pool, &smaller, buffer_slice(input));
    buffer_pool_release(pool, input);
    *input = smaller;
}

/* Sends what the socket takes, and gives back the buffers that are not needed. */
static void send_and_shrink(struct connection *connection)
{
    connection_flush(connection);
    if (buffer_length(&connection->output) == 0)
        buffer_pool_release(&connection->worker->pool, &connection->output);
    if (connection->input.memory != NULL)
        shrink_input(connection);
}

static bool discards_input(const struct connection *connection)
{
    return connection->phase != CONNECTION_SERVING || dispatch_ignores_input(connection);
}

static bool is_receiving_value(const struct connection *connection)
{
    return connection->upload == UPLOAD_ADMITTED && connection->starved;
}

/* Whether the input is all that an ordinary buffer should hold, until some of it has run. */
static bool has_enough_input(const struct connection *connection)
{
    if (large_value_is_held_back(connection))
        return true;
    return !connection->starved && (buffer_length(&connection->input) >= WORKER_READ_BYTES ||
                                    budget_is_short(connection->worker->budget));
}

static bool wants_bytes(const struct connection *connection)
{
    return !connection->input_ended &&
           (discards_input(connection) || !has_enough_input(connection) ||
            (connection_is_backed_up(connection) && connection->upload != UPLOAD_ARRIVING &&
             read_ahead_allowance(connection) > 0));
}

static void note_read_failure(struct connection *connection, bool was_shaking_hands)
{
    struct worker *worker = connection->worker;

    if (connection->stream.tls_error != 0) {
        worker_count(worker,
                     was_shaking_hands ? COUNTER_TLS_HANDSHAKE_ERRORS : COUNTER_TLS_PROTOCOL_ERRORS,
                     1);
        log_info(worker->service->log, "TLS with %s failed: %s",
                 address_format(&connection->remote).text, stream_failure(&connection->stream));
    }
    connection->close_reason = WATCH_CLOSE_ERROR;
    connection_end_output(connection);
}

/* Fills the room at the back of `buffer`, up to `limit_bytes`. */
static void read_into(struct connection *connection, struct buffer *buffer, size_t limit_bytes)
{
    struct worker *worker = connection->worker;
    struct stream *stream = &connection->stream;
    bool was_shaking_hands = stream->tls != NULL && stream_is_shaking_hands(stream);
    struct stream_result result =
        stream_read(stream, buffer->memory + buffer->end,
                    min_size(buffer->capacity - buffer->end, limit_bytes));

    if (result.bytes > 0) {
        buffer_commit(buffer, result.bytes);
        worker_count(worker, COUNTER_BYTES_READ, result.bytes);
        connection->starved = buffer_length(buffer) < connection->parser.wanted_bytes;
        connection->unacknowledged = connection->remote.any.sa_family != AF_UNIX;
        connection_note_activity(connection);
    }
    if (result.status == STREAM_FAILED)
        note_read_failure(connection, was_shaking_hands);
    else if (was_shaking_hands && !stream_is_shaking_hands(stream))
        worker_count(worker, COUNTER_TLS_NEW_SESSIONS, !SSL_session_reused(stream->tls));
    connection->input_ended = result.status != STREAM_OPEN;
}

static void run_requests(struct connection *connection)
{
    if (connection->phase == CONNECTION_SERVING)
        dispatch_run(connection);
    if (discards_input(connection)) {
        buffer_clear(&connection->input);
        connection->starved = true;
    }
}

/* Runs input that is in the worker's memory, and borrows a buffer only for what is left of it. */
static void run_in_place(struct connection *connection, struct buffer input)
{
    struct buffer_pool *pool = &connection->worker->pool;

    buffer_pool_release(pool, &connection->input);
    connection->input = input;
    run_requests(connection);

    struct slice left = buffer_slice(&connection->input);
    connection->input = (struct buffer){0};
    buffer_pool_append(pool, &connection->input, left);
}

/* A value is read straight to where it will be parsed, and nothing after it. A client that only
 * trickles it is not making progress. */
static void receive_value(struct connection *connection)
{
    struct buffer *input = &connection->input;
    size_t before_bytes = buffer_length(input);

    read_into(connection, input,
              min_size(connection->parser.wanted_bytes - before_bytes, CONNECTION_TURN_READ_BYTES));
    if (buffer_length(input) / WORKER_READ_BYTES > before_bytes / WORKER_READ_BYTES)
        connection->progressed = true;
}

static size_t next_read_bytes(const struct connection *connection)
{
    return connection->read_size == READ_SHORT || budget_is_short(connection->worker->budget)
               ? WORKER_SHORT_READ_BYTES
               : WORKER_READ_BYTES;
}

static void read_requests(struct connection *connection, struct buffer *buffer)
{
    size_t before_bytes = buffer_length(buffer);

    read_into(connection, buffer, next_read_bytes(connection));
    if (buffer_length(buffer) - before_bytes == WORKER_SHORT_READ_BYTES)
        connection->read_size = READ_LONG;
}

static void receive(struct connection *connection)
{
    struct worker *worker = connection->worker;
    struct buffer *input = &connection->input;

    if (is_receiving_value(connection)) {
        receive_value(connection);
    } else if (!discards_input(connection) && has_enough_input(connection)) {
        /* Another worker may have taken what there was of the pool. */
        size_t read_bytes = read_ahead_make_room(connection);
        if (read_bytes > 0)
            read_into(connection, input, read_bytes);
    } else if (buffer_length(input) > WORKER_CARRY_BYTES) {
        (void)buffer_pool_reserve(&worker->pool, input, next_read_bytes(connection));
        read_requests(connection, input);
    } else {
        struct buffer scratch = {.memory = worker->scratch,
                                 .capacity = WORKER_CARRY_BYTES + WORKER_READ_BYTES};

        buffer_append(&scratch, buffer_slice(input));
        read_requests(connection, &scratch);
        run_in_place(connection, scratch);
        return;
    }
    run_requests(connection);
}

static void admit_value(struct connection *connection)
{
    if (large_value_is_held_back(connection) && !discards_input(connection))
        large_value_admit(connection);
}

/* Large buffers cannot wait for the end of the turn: every ready connection might take one. */
static void finish_step(struct connection *connection)
{
    connection_touch(connection);
    if (connection->input.capacity + connection->output.capacity < SMALL_VALUE_MAX_BYTES)
        return;
    if (buffer_length(&connection->output) >= CONNECTION_LARGE_BYTES)
        send_and_shrink(connection);
    else
        shrink_input(connection);
    pressure_account(connection);
}

static void on_socket(evutil_socket_t fd, short what, void *context)
{
    struct connection *connection = context;

    (void)fd;
    if (connection->phase == CONNECTION_DROPPED)
        return;
    if (connection->upload != UPLOAD_NONE || connection->drain != DRAIN_NONE)
        large_value_note_event(connection, what);
    if (what & EV_WRITE)
        connection_write(connection);
    if (((what & EV_READ) || connection->stream.needs_write) && wants_bytes(connection))
        receive(connection);
    finish_step(connection);
}

void connection_run(struct connection *connection)
{
    if (connection->phase == CONNECTION_DROPPED)
        return;
    if (connection->stream.has_unread && wants_bytes(connection))
        receive(connection);
    else
        run_requests(connection);
    finish_step(connection);
}

static void stop_serving(struct connection *connection, enum connection_phase phase)
{
    if (connection->phase == CONNECTION_SERVING)
        dispatch_close(connection);
    connection->phase = phase;
    large_value_cancel(connection);
    connection->upload = UPLOAD_NONE;
    buffer_pool_release(&connection->worker->pool, &connection->input);
    connection_touch(connection);
}

void connection_end_input(struct connection *connection)
{
    connection->input_ended = true;
    connection_touch(connection);
}

/* Closing a socket that still receives resets it, and the client may lose its last replies. So its
 * input is read and discarded first, for a limited time. */
static void linger(struct connection *connection)
{
    stop_serving(connection, CONNECTION_LINGERING);
    connection->close_reason = WATCH_CLOSE_ERROR;
    connection->progressed = true;
}

struct address_text connection_name(const struct connection *connection)
{
    return connection->udp != NULL ? (struct address_text){"a datagram"}
                                   : address_format(&connection->remote);
}

void connection_refuse(struct connection *connection, const char *reason)
{
    assert(connection->phase == CONNECTION_SERVING);
    worker_count(connection->worker, COUNTER_BUFFER_KICKS, 1);
    log_info(connection->worker->service->log, "refusing %s: %s", connection_name(connection).text,
             reason);
    format_refusal(&connection->parser, connection_output(connection, strlen(reason)), reason);
    linger(connection);
}

void connection_drop(struct connection *connection, enum watch_close_reason reason)
{
    stop_serving(connection, CONNECTION_DROPPED);
    connection->close_reason = reason;
    connection_end_output(connection);
    buffer_pool_release(&connection->worker->pool, &connection->output);
}

static void destroy(struct connection *connection)
{
    struct worker *worker = connection->worker;

    if (connection->udp != NULL) {
        connection->udp->answer(connection->udp, buffer_slice(&connection->output));
    } else {
        watch_connection_closed(worker->admin->watch, &connection->remote.any, connection->fd,
                                connection->close_reason);
        worker_count(worker, COUNTER_CONNECTIONS_CLOSED, 1);
        atomic_fetch_sub(&worker->service->connection_count, 1);
    }
    connection_drop(connection, connection->close_reason);
    pressure_account(connection);
    list_remove(&connection->touched_entry);
    list_remove(&connection->runnable_entry);
    pthread_mutex_lock(&worker->lock);
    list_remove(&connection->entry);
    pthread_mutex_unlock(&worker->lock);
    stream_close(&connection->stream);
    free(connection);
}

/* Returns whether the connection is at its end. */
static bool wind_down(struct connection *connection)
{
    bool all_sent = buffer_length(&connection->output) == 0 || connection->udp != NULL;

    if (connection->phase == CONNECTION_SERVING) {
        if (!all_sent || !dispatch_is_over(connection))
            return false;
        if (connection->quit || connection->input_ended)
            return true;
        linger(connection);
    }
    if (connection->phase == CONNECTION_DROPPED || (all_sent && connection->input_ended))
        return true;
    if (all_sent && !connection->output_ended) {
        stream_end_output(&connection->stream);
        connection->output_ended = true;
    }
    return false;
}

/* A client with Nagle's algorithm on holds its next request until this one is acknowledged, and
 * the kernel would wait 40 ms for a reply to carry that. */
static void acknowledge(struct connection *connection)
{
    if (!connection->unacknowledged || connection->phase != CONNECTION_SERVING ||
        !connection->starved || !session_is_idle(&connection->session))
        return;
    connection->unacknowledged = false;
    socket_tune(connection->fd, IPPROTO_TCP, TCP_QUICKACK, 1);
}

static const char *activity_of(const struct connection *connection)
{
    if (connection->phase != CONNECTION_SERVING)
        return "conn_closing";
    if (dispatch_is_watching(connection))
        return "conn_watch";
    if (buffer_length(&connection->output) > 0 || connection->drain == DRAIN_AWAITED)
        return "conn_mwrite";
    if (!connection->starved || !session_is_idle(&connection->session))
        return "conn_parse_cmd";
    return buffer_length(&connection->input) > 0 ? "conn_nread" : "conn_new_cmd";
}

static void wait_for_next(struct connection *connection)
{
    struct worker *worker = connection->worker;
    struct stream *stream = &connection->stream;
    bool reads = wants_bytes(connection);
    bool runs = (connection->phase == CONNECTION_SERVING && dispatch_can_run(connection)) ||
                (reads && stream->has_unread);
    short what = 0;

    if (runs && list_is_empty(&connection->runnable_entry))
        list_append(&worker->runnable, &connection->runnable_entry);
    if (connection->udp != NULL)
        return;
    /* The loop will not sleep while it has input to run, so watching in vain costs nothing. */
    if (reads || (connection->upload == UPLOAD_ARRIVING && !connection->input_ended) ||
        (runs && !connection->input_ended))
        what |= EV_READ;
    if (buffer_length(&connection->output) > 0 || connection->drain == DRAIN_AWAITED ||
        (reads && stream->needs_write))
        what |= EV_WRITE;
    if (!stream_watch(stream, worker->base, what, on_socket, connection))
        connection_drop(connection, WATCH_CLOSE_ERROR);
    acknowledge(connection);
    atomic_store_explicit(&connection->activity, activity_of(connection), memory_order_relaxed);
}

void connection_end_turn(struct connection *connection)
{
    if (connection->udp != NULL && connection_is_backed_up(connection)) {
        buffer_clear(&connection->output);
        connection_refuse(connection, "the reply is too large for UDP");
    }
    send_and_shrink(connection);
    if (connection->phase == CONNECTION_SERVING)
        dispatch_after_send(connection);
    admit_value(connection);
    if (wind_down(connection)) {
        destroy(connection);
        return;
    }
    wait_for_next(connection);
    pressure_account(connection);
}

static struct connection *create(struct worker *worker, const struct listener *listener, int fd,
                                 struct udp_request *udp)
{
    struct connection *connection = memory_zeroed(1, sizeof *connection);

    connection->worker = worker;
    connection->udp = udp;
    connection->fd = fd;
    connection->activity = "conn_new_cmd";
    list_init(&connection->touched_entry);
    list_init(&connection->runnable_entry);
    list_init(&connection->holder_entry);
    list_init(&connection->read_ahead.entry);
    stream_init(&connection->stream, udp == NULL ? fd : -1);
    connection_note_activity(connection);
    dispatch_open(connection, &listener->settings);
    connection_touch(connection);
    pthread_mutex_lock(&worker->lock);
    list_append(&worker->connections, &connection->entry);
    pthread_mutex_unlock(&worker->lock);
    return connection;
}

void connection_open(struct worker *worker, int fd, const struct listener *listener,
                     const union address *remote)
{
    struct connection *connection = create(worker, listener, fd, NULL);

    connection->remote = *remote;
    connection->input_ended = worker->stopping;
    worker_count(worker, COUNTER_CONNECTIONS_OPENED, 1);
    watch_connection_opened(worker->admin->watch, &remote->any, fd);
    if (listener->tls != LISTENER_PLAIN &&
        !stream_start_tls(&connection->stream,
                          tls_new_session(worker->service->tls, listener->tls))) {
        log_warning(worker->service->log,
                    "closing %s, since TLS cannot be started: %s; check that memory is not short",
                    address_format(remote).text, tls_take_error());
        connection_drop(connection, WATCH_CLOSE_ERROR);
    }
}

void connection_open_udp(struct worker *worker, struct udp_request *udp,
                         const struct listener *listener, struct buffer request)
{
    struct connection *connection = create(worker, listener, udp->fd, udp);

    connection->input_ended = true;
    connection->starved = buffer_length(&request) == 0;
    run_in_place(connection, request);
}

bool connection_describe(const struct connection *connection, uint64_t now_ms,
                         struct admin_socket *socket)
{
    uint64_t active_ms = atomic_load_explicit(&connection->active_ms, memory_order_relaxed);

    *socket = (struct admin_socket){
        .fd = connection->fd,
        .state = atomic_load_explicit(&connection->activity, memory_order_relaxed),
        .idle_seconds = (uint32_t)((now_ms - min_u64(active_ms, now_ms)) / 1000),
    };
    return connection->udp == NULL;
}
