#include "server/client/pressure.h"

size_t pressure_share_bytes(const struct server_config *config)
{
    uint64_t total_bytes =
        config->buffers_max_bytes != 0 ? config->buffers_max_bytes : PRESSURE_TOTAL_BYTES;
    /* A buffer may be twice what it holds. */
    uint64_t least_bytes =
        4 * ((uint64_t)config->node.membership.value_max_bytes + CONNECTION_OUTPUT_PAUSE_BYTES);

    return (size_t)min_u64(max_u64(total_bytes / config->threads, least_bytes), SIZE_MAX);
}

static size_t total_held(const struct worker *worker)
{
    return atomic_load_explicit(&worker->held_bytes, memory_order_relaxed);
}

static void recount(struct connection *connection)
{
    struct worker *worker = connection->worker;
    size_t held_bytes = connection->input.capacity + connection->output.capacity;

    atomic_store_explicit(&worker->held_bytes,
                          total_held(worker) - connection->held_bytes + held_bytes,
                          memory_order_relaxed);
    connection->held_bytes = held_bytes;
}

static void squeeze(struct connection *connection)
{
    connection_send(connection);
    connection_touch(connection);
    recount(connection);
    if (connection->held_bytes <= PRESSURE_SPARED_BYTES)
        return;

    bool serving = connection->phase == CONNECTION_SERVING;
    if (serving && buffer_length(&connection->output) == 0) {
        connection_refuse(connection, "out of memory reading request");
    } else {
        /* The reason could only follow the output that must go. */
        worker_count(connection->worker, COUNTER_BUFFER_KICKS, serving);
        log_info(connection->worker->service->log,
                 "closing %s, which has not read its replies, since buffers are short; see -o "
                 "read_buf_mem_limit",
                 connection_name(connection).text);
        connection_drop(connection, WATCH_CLOSE_ERROR);
    }
    recount(connection);
}

static void shed(struct worker *worker)
{
    LIST_EACH(entry, &worker->holders) {
        struct connection *connection = CONTAINER_OF(entry, struct connection, holder_entry);

        if (total_held(worker) <= worker->held_max_bytes)
            return;
        if (connection->held_bytes > PRESSURE_SPARED_BYTES)
            squeeze(connection);
    }
}

void pressure_account(struct connection *connection)
{
    struct worker *worker = connection->worker;
    size_t before_bytes = connection->held_bytes;

    recount(connection);
    if (connection->held_bytes == 0 && connection->phase != CONNECTION_PARTING) {
        list_remove(&connection->holder_entry);
    } else if (connection->progressed || list_is_empty(&connection->holder_entry)) {
        list_remove(&connection->holder_entry);
        list_append(&worker->holders, &connection->holder_entry);
        connection->progress_ms = worker_now_ms(worker);
    }
    connection->progressed = false;
    if (connection->held_bytes > before_bytes && total_held(worker) > worker->held_max_bytes)
        shed(worker);
}

static void check_stall(struct connection *connection, uint64_t now_ms)
{
    uint64_t stalled_ms = now_ms - connection->progress_ms;

    if (connection->phase == CONNECTION_PARTING && stalled_ms >= PRESSURE_PARTING_MS)
        connection_drop(connection, connection->close_reason);
    else if (connection->phase == CONNECTION_SERVING && stalled_ms >= PRESSURE_DEADLOCK_MS &&
             !connection->progressed && connection_is_backed_up(connection) &&
             !connection->input_ended &&
             buffer_length(&connection->input) >= CONNECTION_INPUT_MAX_BYTES)
        connection_refuse(connection, "out of memory: too many requests sent without reading");
}

static bool waits_for_server(const struct connection *connection)
{
    return connection->task != NULL ||
           (!session_is_idle(&connection->session) && !connection->paused);
}

static void check_idleness(struct connection *connection, uint64_t now_ms, uint32_t timeout_ms)
{
    uint64_t active_ms = atomic_load_explicit(&connection->active_ms, memory_order_relaxed);

    if (connection->phase != CONNECTION_SERVING || now_ms - active_ms < timeout_ms ||
        waits_for_server(connection))
        return;
    worker_count(connection->worker, COUNTER_IDLE_KICKS, 1);
    connection_drop(connection, WATCH_CLOSE_IDLE);
}

void pressure_sweep(struct worker *worker)
{
    uint32_t timeout_ms = worker->service->config->idle_timeout_ms;
    uint64_t now_ms = worker_now_ms(worker);

    LIST_EACH(entry, &worker->holders)
        check_stall(CONTAINER_OF(entry, struct connection, holder_entry), now_ms);
    if (timeout_ms != 0) {
        LIST_EACH(entry, &worker->connections)
            check_idleness(CONTAINER_OF(entry, struct connection, entry), now_ms, timeout_ms);
    }
    spares_trim(&worker->spares);
}

bool pressure_needs_sweep(const struct worker *worker)
{
    return !list_is_empty(&worker->holders) || worker->spares.bytes > 0 ||
           (worker->service->config->idle_timeout_ms != 0 && !list_is_empty(&worker->connections));
}
