/* Cuts off the clients that have stalled or been idle for too long. */
#include "base/blocks.h"
#include "server/client/pressure.h"
#include "server/client/read_ahead.h"

/* Whether others have been waiting for a reservation, and none has got one, for too long. */
static bool line_is_stuck(struct worker *worker, uint64_t now_ms)
{
    if (list_is_empty(&worker->budget->line) || worker->budget->admissions != worker->admissions ||
        worker->line_moved_ms == 0) {
        worker->admissions = worker->budget->admissions;
        worker->line_moved_ms = list_is_empty(&worker->budget->line) ? 0 : now_ms;
        return false;
    }
    return now_ms - worker->line_moved_ms >= PRESSURE_STALL_MS / 2;
}

static void take_reservation_back(struct connection *connection)
{
    if (connection->upload == UPLOAD_ADMITTED && buffer_length(&connection->output) == 0) {
        connection_refuse(connection, "out of memory reading request");
        return;
    }
    /* The reason could only follow the output that must go. */
    worker_count(connection->worker, COUNTER_BUFFER_KICKS, 1);
    log_info(connection->worker->service->log,
             "closing %s, which has not read its replies, since others wait for memory; see -o "
             "read_buf_mem_limit",
             connection_name(connection).text);
    connection_drop(connection, WATCH_CLOSE_ERROR);
}

static void check_stall(struct connection *connection, uint64_t now_ms, bool others_wait)
{
    uint64_t stalled_ms = connection->progressed ? 0 : now_ms - connection->progress_ms;
    bool is_backed_up = connection_is_backed_up(connection);

    if (connection->phase == CONNECTION_LINGERING && stalled_ms >= PRESSURE_LINGER_MS)
        connection_drop(connection, connection->close_reason);
    if (connection->phase != CONNECTION_SERVING || stalled_ms < PRESSURE_DEADLOCK_MS)
        return;

    bool is_overdue = stalled_ms >= PRESSURE_STALL_MS;
    if (is_backed_up && !connection->input_ended &&
        (buffer_length(&connection->input) >= READ_AHEAD_MAX_BYTES ||
         (is_overdue && read_ahead_hogs_pool(connection))))
        connection_refuse(connection, "out of memory: too many requests sent without reading");
    else if (is_overdue && others_wait && session_reserved_bytes(&connection->session) > 0 &&
             (is_backed_up || connection->upload == UPLOAD_ADMITTED) &&
             !read_ahead_is_awaited(connection))
        take_reservation_back(connection);
}

static bool waits_for_server(const struct connection *connection)
{
    return connection->task != NULL || connection->upload == UPLOAD_ARRIVED ||
           !list_is_empty(&connection->throttled_entry) ||
           (!session_is_idle(&connection->session) && !connection->paused);
}

static void check_idleness(struct connection *connection, uint64_t now_ms, uint32_t timeout_ms)
{
    uint64_t active_ms = atomic_load_explicit(&connection->active_ms, memory_order_relaxed);

    if (connection->phase != CONNECTION_SERVING || now_ms - active_ms < timeout_ms ||
        waits_for_server(connection))
        return;
    /* A value that is left in the kernel shows no activity, though it is on its way. */
    size_t unread_bytes = stream_unread_bytes(&connection->stream);
    if (connection->upload == UPLOAD_ARRIVING && unread_bytes != connection->unread_bytes) {
        connection->unread_bytes = unread_bytes;
        atomic_store_explicit(&connection->active_ms, now_ms, memory_order_relaxed);
        return;
    }
    worker_count(connection->worker, COUNTER_IDLE_KICKS, 1);
    connection_drop(connection, WATCH_CLOSE_IDLE);
}

void pressure_sweep(struct worker *worker)
{
    uint32_t timeout_ms = worker->service->config->idle_timeout_ms;
    uint64_t now_ms = worker_now_ms(worker);
    bool others_wait = line_is_stuck(worker, now_ms);

    LIST_EACH(entry, &worker->holders)
        check_stall(CONTAINER_OF(entry, struct connection, holder_entry), now_ms, others_wait);
    if (timeout_ms != 0) {
        LIST_EACH(entry, &worker->connections)
            check_idleness(CONTAINER_OF(entry, struct connection, entry), now_ms, timeout_ms);
    }
    buffer_pool_trim(&worker->pool);
    blocks_trim(now_ms);
}

bool pressure_needs_sweep(const struct worker *worker)
{
    return !list_is_empty(&worker->holders) || worker->pool.bytes > 0 || blocks_kept_bytes() > 0 ||
           (worker->service->config->idle_timeout_ms != 0 && !list_is_empty(&worker->connections));
}
