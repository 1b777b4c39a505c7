#include "server/client/read_ahead.h"

#include "base/memory.h"

enum {
    STUCK_MS = 250,        /* without taking a byte */
    PUT_OFF_MS = 2000,     /* of the next turn, whenever a batch makes progress */
    PUT_OFF_MAX_MS = 5000, /* by one batch */
    OPEN_PART_DIVISOR = 16,
    LAST_REQUESTS_BYTES = 2 * MIB, /* of a batch, for which the next turn does not wait */
    DISCARD_STEP_BYTES = 512 * KIB,
};

/* The part that anyone may use. It follows the budget, as does the rest. */
static size_t open_part_bytes(const struct worker *worker)
{
    return worker->budget->limit_bytes / OPEN_PART_DIVISOR * worker->service->config->threads;
}

static size_t pool_bytes(const struct worker *worker)
{
    size_t open_bytes = open_part_bytes(worker);

    return open_bytes + max_size(READ_AHEAD_MAX_BYTES + WORKER_READ_BYTES, 8 * open_bytes);
}

static size_t used_bytes(const struct worker *worker)
{
    return atomic_load_explicit(&worker->service->read_ahead_bytes, memory_order_relaxed);
}

size_t read_ahead_allowance(const struct connection *connection)
{
    const struct worker *worker = connection->worker;
    const struct read_ahead *ahead = &connection->read_ahead;
    size_t limit_bytes = ahead->turn == TURN_HELD ? pool_bytes(worker) : open_part_bytes(worker);
    size_t length = buffer_length(&connection->input);
    size_t most_bytes =
        min_size(ahead->charged_bytes + limit_bytes - min_size(used_bytes(worker), limit_bytes),
                 READ_AHEAD_MAX_BYTES);

    return most_bytes - min_size(length, most_bytes);
}

static void charge(struct connection *connection, size_t bytes)
{
    struct read_ahead *ahead = &connection->read_ahead;

    if (bytes != ahead->charged_bytes)
        atomic_fetch_add(&connection->worker->service->read_ahead_bytes,
                         bytes - ahead->charged_bytes);
    ahead->charged_bytes = bytes;
}

/* What counts is how much of the buffer has ever been written to, so its contents are moved to the
 * front before it is let grow past that. */
size_t read_ahead_make_room(struct connection *connection)
{
    struct buffer *input = &connection->input;
    size_t unread_bytes = max_size(stream_unread_bytes(&connection->stream), WORKER_READ_BYTES);
    size_t bytes = min_size(read_ahead_allowance(connection),
                            min_size(unread_bytes, CONNECTION_TURN_READ_BYTES));
    size_t length = buffer_length(input);

    if (input->start > 0 && input->end + bytes > connection->read_ahead.charged_bytes) {
        memmove(input->memory, input->memory + input->start, length);
        input->start = 0;
        input->end = length;
    }
    (void)buffer_reserve(input, bytes);
    charge(connection, max_size(connection->read_ahead.charged_bytes, max_size(length, 1)));
    return bytes;
}

static bool holds_large_batch(const struct connection *connection)
{
    return connection->read_ahead.charged_bytes > LAST_REQUESTS_BYTES;
}

/* Another batch would add to the peak. If this one's client has only paused amid writing it, the
 * other would also leave no room for the rest. */
static void put_off_next_turn(struct connection *connection)
{
    _Atomic uint64_t *next_turn_ms = &connection->worker->service->read_ahead_next_turn_ms;
    struct read_ahead *ahead = &connection->read_ahead;

    ahead->put_off_until_ms = min_u64(worker_now_ms(connection->worker) + PUT_OFF_MS,
                                      ahead->turn_ended_ms + PUT_OFF_MAX_MS);
    if (ahead->put_off_until_ms > atomic_load(next_turn_ms))
        atomic_store(next_turn_ms, ahead->put_off_until_ms);
}

/* Unless another connection has put the turn off for longer. */
static void allow_next_turn(struct connection *connection)
{
    uint64_t own_ms = connection->read_ahead.put_off_until_ms;

    (void)atomic_compare_exchange_strong(&connection->worker->service->read_ahead_next_turn_ms,
                                         &own_ms, 0);
    connection->read_ahead.put_off_until_ms = 0;
}

static void end_turn(struct connection *connection)
{
    struct read_ahead *ahead = &connection->read_ahead;

    if (ahead->turn != TURN_HELD)
        return;
    ahead->turn = TURN_OVER;
    ahead->turn_ended_ms = worker_now_ms(connection->worker);
    if (holds_large_batch(connection))
        put_off_next_turn(connection);
    atomic_store(&connection->worker->service->read_ahead_is_taken, false);
}

/* Gives back the pages of the requests that have run. They stay charged, since the next read may
 * fill them again. */
static void discard_consumed(struct connection *connection)
{
    struct read_ahead *ahead = &connection->read_ahead;
    const struct buffer *input = &connection->input;

    ahead->discarded_bytes = min_size(ahead->discarded_bytes, input->start);
    if (input->start - ahead->discarded_bytes < DISCARD_STEP_BYTES)
        return;
    memory_discard(input->memory + ahead->discarded_bytes, input->start - ahead->discarded_bytes);
    ahead->discarded_bytes = input->start;
}

static void account_batch(struct connection *connection)
{
    struct read_ahead *ahead = &connection->read_ahead;
    const struct buffer *input = &connection->input;

    charge(connection, min_size(max_size(ahead->charged_bytes, input->end), input->capacity));
    discard_consumed(connection);
    if (ahead->put_off_until_ms != 0 && !holds_large_batch(connection))
        allow_next_turn(connection);
    else if (ahead->put_off_until_ms != 0 && connection->progressed)
        put_off_next_turn(connection);
}

void read_ahead_account(struct connection *connection)
{
    struct read_ahead *ahead = &connection->read_ahead;

    if (ahead->charged_bytes > 0)
        account_batch(connection);
    if (ahead->charged_bytes == 0 && ahead->turn == TURN_OVER)
        ahead->turn = TURN_NONE;
    connection->session.is_urgent = ahead->turn != TURN_NONE;
    if (connection->phase != CONNECTION_SERVING || connection->input_ended ||
        !connection_is_backed_up(connection)) {
        end_turn(connection);
        list_remove(&ahead->entry);
    } else if (list_is_empty(&ahead->entry)) {
        list_append(&connection->worker->blocked, &ahead->entry);
        ahead->unsent_bytes = SIZE_MAX;
    }
}

/* A slow reader frees room in the socket long before that is enough to make it writable. */
static bool is_stuck(struct connection *connection, uint64_t now_ms)
{
    struct read_ahead *ahead = &connection->read_ahead;
    size_t unsent_bytes = stream_unsent_bytes(&connection->stream);

    if (unsent_bytes != ahead->unsent_bytes)
        ahead->moved_ms = now_ms;
    ahead->unsent_bytes = unsent_bytes;
    return now_ms - ahead->moved_ms >= STUCK_MS;
}

static bool has_more_input(const struct connection *connection)
{
    return connection->stream.has_unread || stream_unread_bytes(&connection->stream) > 0;
}

/* A new batch waits for room for the whole of it, for as long as the last is being emptied. */
static bool take_turn(struct connection *connection, uint64_t now_ms)
{
    struct worker *worker = connection->worker;

    if (connection->read_ahead.turn == TURN_NONE &&
        used_bytes(worker) + READ_AHEAD_MAX_BYTES > pool_bytes(worker) + LAST_REQUESTS_BYTES &&
        now_ms < atomic_load(&worker->service->read_ahead_next_turn_ms))
        return false;
    return !atomic_exchange(&worker->service->read_ahead_is_taken, true);
}

static void check(struct connection *connection, uint64_t now_ms)
{
    struct read_ahead *ahead = &connection->read_ahead;
    bool has_more = has_more_input(connection);
    /* A client that has paused amid a large batch would keep the pool, and need the turn again. */
    uint64_t quiet_ms = ahead->charged_bytes > MIB ? STUCK_MS : READ_AHEAD_CHECK_MS;
    bool is_quiet = now_ms - atomic_load(&connection->active_ms) >= quiet_ms;

    if ((!has_more && is_quiet) || !is_stuck(connection, now_ms) ||
        buffer_length(&connection->input) >= READ_AHEAD_MAX_BYTES) {
        end_turn(connection);
    } else if (has_more && ahead->turn != TURN_HELD && take_turn(connection, now_ms)) {
        ahead->turn = TURN_HELD;
        connection->progressed = true;
    }
    if (has_more && read_ahead_allowance(connection) > 0)
        connection_touch(connection);
}

void read_ahead_check(struct worker *worker)
{
    LIST_EACH(at, &worker->blocked)
        check(CONTAINER_OF(at, struct connection, read_ahead.entry), worker_now_ms(worker));
}

void read_ahead_charge_budget(struct worker *worker)
{
    size_t bytes = used_bytes(worker);

    if (bytes == 0 && worker->read_ahead_bytes == 0)
        return;
    bytes -= min_size(bytes, open_part_bytes(worker));
    budget_charge(
        worker->budget, &worker->read_ahead_bytes,
        min_size(bytes / worker->service->config->threads, worker->budget->limit_bytes / 2));
}

bool read_ahead_is_awaited(const struct connection *connection)
{
    return !list_is_empty(&connection->read_ahead.entry) && has_more_input(connection) &&
           read_ahead_allowance(connection) == 0;
}

bool read_ahead_hogs_pool(const struct connection *connection)
{
    return connection->read_ahead.turn == TURN_OVER &&
           used_bytes(connection->worker) >= pool_bytes(connection->worker);
}
