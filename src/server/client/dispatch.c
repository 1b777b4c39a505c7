#include "server/client/dispatch.h"

#include "base/memory.h"
#include "server/client/large_value.h"

enum {
    REPLY_OVERHEAD_BYTES = 512, /* enough for nearly any reply but for its value */
    TURN_VALUE_BYTES = 2 * MIB, /* -R counts requests, but large values take long too */
    /* Past this much in large replies, a worker's connections take turns at them, so that small
     * requests and the node's timers do not wait for one from each. */
    WORKER_TURN_LARGE_BYTES = 2 * MIB,
};

static struct connection *connection_of(struct session *session)
{
    return CONTAINER_OF(session, struct connection, session);
}

static void pause_session(struct connection *connection)
{
    connection->paused = true;
    session_pause(&connection->session);
}

static void resume_session(struct connection *connection)
{
    connection->paused = false;
    connection->large_reply_bytes = 0;
    session_resume(&connection->session);
    connection->worker->turn_wanted = true;
}

static void format_large_reply(struct connection *connection, const struct request *request,
                               const struct reply *reply)
{
    struct buffer *output = connection_output(connection, REPLY_OVERHEAD_BYTES);
    struct slice tail;

    connection->worker->turn_large_bytes += reply->value.length;
    if (connection->worker->turn_large_bytes >= WORKER_TURN_LARGE_BYTES) {
        connection->large_reply_bytes = reply->value.length;
        pause_session(connection);
    }
    if (!format_reply_head(&connection->formatter, output, request, reply, &tail))
        return;
    connection_send_borrowed(connection, reply->value, tail);
}

static void on_reply(struct session *session, const struct request *request,
                     const struct reply *reply)
{
    struct connection *connection = connection_of(session);

    admin_observe(connection->worker->admin, request, reply, connection->fd);
    if (connection->worker->latency != NULL)
        latency_note_reply(connection->worker->latency, request);
    connection_touch(connection);
    if (connection->output_ended)
        return;
    if (reply->value.length >= CONNECTION_LARGE_BYTES)
        format_large_reply(connection, request, reply);
    else
        format_reply(&connection->formatter,
                     connection_output(connection, reply->value.length + REPLY_OVERHEAD_BYTES),
                     request, reply);
    connection->turn_value_bytes += reply->value.length;
    if (connection_is_backed_up(connection) || connection->turn_value_bytes >= TURN_VALUE_BYTES)
        pause_session(connection);
}

static enum session_room find_room(struct session *session, size_t value_bytes)
{
    struct connection *connection = connection_of(session);
    enum session_room room = large_value_find_room(connection, value_bytes);

    connection_touch(connection);
    if (room == SESSION_ROOM_LATER)
        pause_session(connection);
    return room;
}

static void on_progress(struct session *session)
{
    connection_touch(connection_of(session));
}

static void on_task_ready(void *context)
{
    struct connection *connection = context;

    connection->task_ready = true;
    connection_touch(connection);
}

void dispatch_open(struct connection *connection, const struct parser_settings *settings)
{
    static const struct session_handler handler = {.reply = on_reply, .progress = on_progress};

    parser_init(&connection->parser, settings);
    session_open(&connection->session, connection->worker->front, &handler);
    connection->session.find_room = find_room;
    list_init(&connection->throttled_entry);
    connection->starved = true;
}

static void cancel_task(struct connection *connection)
{
    if (connection->task != NULL)
        admin_cancel(connection->task);
    connection->task = NULL;
    connection->task_ready = false;
}

void dispatch_close(struct connection *connection)
{
    cancel_task(connection);
    session_close(&connection->session);
    list_remove(&connection->throttled_entry);
    cyrus_abandon(connection->worker->service->authority.cyrus, &connection->exchange);
    free(connection->barrier);
    connection->barrier = NULL;
}

static void answer_barrier(struct connection *connection, const struct request *request)
{
    struct worker *worker = connection->worker;
    struct buffer *output = connection_output(connection, REPLY_OVERHEAD_BYTES);
    struct admin_caller caller = {
        .datagram = connection->udp != NULL,
        .fd = connection->fd,
        .ready = on_task_ready,
        .context = connection,
    };

    if (admin_command_of(request) == ADMIN_QUIT) {
        connection->quit = true;
        format_answer(output, request, ANSWER_OK);
    } else if (login_is_command(request)) {
        login_answer(&worker->service->authority, request, &connection->parser,
                     &connection->exchange, &worker->admin->counters, output);
    } else {
        connection->task = admin_start(worker->admin, request, &caller, output);
    }
}

/* One allocation, to free(). */
static struct request *copy_request(const struct request *request)
{
    struct request *copy = memory_zeroed(1, sizeof *copy + request->key.length +
                                                request->value.length + request->echo.length);
    char *bytes = (char *)(copy + 1);

    *copy = *request;
    copy->key = slice_copy(&bytes, request->key);
    copy->value = slice_copy(&bytes, request->value);
    copy->echo = slice_copy(&bytes, request->echo);
    return copy;
}

/* A barrier is kept out of the session, so that it is answered outside the session's callbacks. */
static void submit(struct connection *connection, struct request *requests, size_t count)
{
    const struct request *last = &requests[count - 1];
    size_t session_count = last->command == COMMAND_BARRIER ? count - 1 : count;

    if (session_count > 0)
        session_submit(&connection->session, requests, session_count);
    if (session_count == count)
        return;
    if (session_is_idle(&connection->session))
        answer_barrier(connection, last);
    else
        connection->barrier = copy_request(last);
}

static void stamp(struct worker *worker, struct request *requests, size_t count)
{
    uint64_t now_us = worker_now_us(worker);

    for (size_t i = 0; i < count; i++)
        requests[i].arrived_us = now_us;
}

/* What is parsed is copied, unless it is answered at once, so a batch is limited in bytes too. A
 * large value that has been admitted is a batch of its own. */
static size_t parse_batch(struct connection *connection, struct request *requests,
                          size_t *consumed_bytes)
{
    struct buffer *input = &connection->input;
    size_t wanted_bytes = connection->parser.wanted_bytes;
    bool is_short = budget_is_short(connection->worker->budget);
    size_t bytes = is_short ? WORKER_SHORT_READ_BYTES : 2 * WORKER_READ_BYTES;
    size_t count = is_short ? SESSION_SHORT_BATCH_MAX : SESSION_BATCH_MAX;

    bytes = connection->upload == UPLOAD_ADMITTED ? wanted_bytes : wanted_bytes + bytes;
    return parser_run(&connection->parser, input->memory + input->start,
                      min_size(buffer_length(input), bytes), consumed_bytes, requests,
                      min_size(connection->quota, count));
}

/* Whether the input buffer was made for this request, and can go with it. */
static bool fills_input(const struct connection *connection, const struct request *request,
                        size_t bytes)
{
    return connection->upload == UPLOAD_ADMITTED && command_is_storage(request->command) &&
           request->value.length > BUFFER_KEPT_BYTES &&
           bytes == buffer_length(&connection->input) && connection->input.capacity < 2 * bytes;
}

/* Returns false if the connection's share of the turn is used up. */
static bool run_batch(struct connection *connection)
{
    struct request requests[SESSION_BATCH_MAX];
    struct buffer *input = &connection->input;
    size_t consumed_bytes = 0;

    assert(buffer_length(input) > 0);
    if (connection->quota == 0) {
        worker_count(connection->worker, COUNTER_YIELDS, 1);
        return false;
    }
    size_t count = parse_batch(connection, requests, &consumed_bytes);
    connection->quota -= (uint32_t)count;
    if (connection->worker->latency != NULL)
        stamp(connection->worker, requests, count);
    connection->progressed |= count > 0;
    if (count == 1 && fills_input(connection, requests, consumed_bytes)) {
        session_submit_value(&connection->session, requests, *input);
        *input = (struct buffer){0};
    } else {
        if (count > 0)
            submit(connection, requests, count);
        buffer_consume(input, consumed_bytes);
    }
    connection->starved = buffer_length(input) < connection->parser.wanted_bytes;
    if (connection->upload == UPLOAD_ADMITTED) {
        connection->upload = UPLOAD_NONE;
        if (consumed_bytes > WORKER_READ_BYTES)
            connection->read_size = READ_SHORT;
        session_value_was_parsed(&connection->session);
    }
    return true;
}

static void continue_task(struct connection *connection)
{
    connection->task_ready = false;
    enum admin_step step =
        admin_continue(connection->task, connection_output(connection, REPLY_OVERHEAD_BYTES));

    if (step != ADMIN_WAITING)
        connection->task = NULL;
    if (step == ADMIN_BROKEN)
        connection->parser.state = PARSER_FINISHED;
}

bool dispatch_can_run(const struct connection *connection)
{
    if (connection_is_backed_up(connection))
        return false;
    if (connection->task != NULL)
        return connection->task_ready;
    if (connection->barrier != NULL)
        return session_is_idle(&connection->session);
    return !connection->starved && connection->parser.state == PARSER_READY &&
           session_wants_input(&connection->session) && !large_value_is_held_back(connection);
}

void dispatch_run(struct connection *connection)
{
    struct worker *worker = connection->worker;

    if (connection->quota_turn != worker->turn) {
        connection->quota_turn = worker->turn;
        connection->quota = worker->service->config->requests_per_turn;
    }
    while (dispatch_can_run(connection)) {
        if (connection->task != NULL) {
            continue_task(connection);
        } else if (connection->barrier != NULL) {
            answer_barrier(connection, connection->barrier);
            free(connection->barrier);
            connection->barrier = NULL;
        } else if (!run_batch(connection)) {
            return;
        }
    }
}

bool dispatch_is_watching(const struct connection *connection)
{
    return connection->task != NULL && admin_task_is_endless(connection->task);
}

static void end_pause(struct connection *connection)
{
    if (connection->large_reply_bytes == 0) {
        resume_session(connection);
        return;
    }
    session_output_was_sent(&connection->session);
    if (list_is_empty(&connection->throttled_entry))
        list_append(&connection->worker->throttled, &connection->throttled_entry);
}

void dispatch_resume_throttled(struct worker *worker)
{
    size_t bytes = 0;

    while (bytes < WORKER_TURN_LARGE_BYTES && !list_is_empty(&worker->throttled)) {
        struct connection *connection =
            CONTAINER_OF(list_pop(&worker->throttled), struct connection, throttled_entry);

        bytes += connection->large_reply_bytes;
        resume_session(connection);
    }
}

void dispatch_after_send(struct connection *connection)
{
    connection->turn_value_bytes = 0;
    if (connection->paused && !connection_is_backed_up(connection))
        end_pause(connection);
    if (dispatch_is_watching(connection) && (connection->input_ended || connection->output_ended)) {
        cancel_task(connection);
        connection->parser.state = PARSER_FINISHED;
    } else if (connection->output_ended) {
        cancel_task(connection);
    }
}

bool dispatch_ignores_input(const struct connection *connection)
{
    return connection->parser.state == PARSER_FINISHED || dispatch_is_watching(connection);
}

bool dispatch_is_over(const struct connection *connection)
{
    return (connection->parser.state == PARSER_FINISHED ||
            (connection->input_ended && connection->starved)) &&
           connection->task == NULL && connection->barrier == NULL &&
           session_is_idle(&connection->session);
}
