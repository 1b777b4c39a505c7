/* Takes a session's requests, starts each when its turn comes, and delivers the replies. */
#include "front/session.h"

#include "front/dates.h"
#include "front/route.h"
#include "front/session_queue.h"
#include "item/item.h"

/* The size of a reply is not known before it comes, so a session has only as many gets running as
 * would fit this if they were like its recent ones. Until it has seen one, it guesses, and runs
 * few. */
#define RUNNING_REPLY_BYTES (4 * MIB)
#define SHORT_RUNNING_REPLY_BYTES (32 * KIB) /* while the budget is short */
enum { FIRST_RUNNING_MAX = 32 };

/* Requests overlap only within a class. Other commands are classes of their own. */
enum { CLASS_PLAIN = UINT8_MAX };

/* The share of the timeout left to a request that has waited one out behind another. */
enum { IMPATIENT_DIVISOR = 20 };

static uint8_t class_of(const struct request *request)
{
    bool is_plain_get =
        item_is_read(request) && !(request->options & (REQUEST_VIVIFY | REQUEST_RECACHE));

    return is_plain_get || item_is_blind_write(request) ? CLASS_PLAIN : request->command;
}

/* What a client has not taken of a reply stays under the reservation that it came with. */
static inline void hand_over(struct session *session, const struct request *request,
                             const struct reply *reply)
{
    session->handler->reply(session, request, reply);
    if (session->reservation.state != RESERVATION_HELD)
        return;
    if (session->paused && reply->value.length > 0)
        session->is_reserved_for_output = true;
    else
        session_release(session);
}

static inline void deliver(struct session *session, struct task *task, const struct reply *reply)
{
    assert(is_oldest(session, task));
    list_remove(&task->in_session);
    session->queue_length--;
    session->queue_bytes -= request_bytes(&task->op.request);
    task->session = NULL;
    hand_over(session, &task->op.request, reply);
    task_release(&session->front->tasks, task);
}

static void deliver_finished(struct session *session)
{
    while (!session->paused && session->queue.next != session->unstarted &&
           queued(session->queue.next)->is_finished) {
        struct task *task = queued(session->queue.next);

        session->held_reply_bytes -= task_reply(task)->value.length;
        deliver(session, task, task_reply(task));
    }
}

static uint64_t *filter_word(struct session *session, uint64_t hash)
{
    return &session->key_filter[hash / 64 % COUNT_OF(session->key_filter)];
}

/* The last request for the same key that is still running, or NULL. */
static struct task *running_twin(struct session *session, const struct task *task)
{
    uint64_t hash = task->op.hash;

    if (!(*filter_word(session, hash) >> hash % 64 & 1))
        return NULL;
    for (struct list *at = task->in_session.previous; at != &session->queue; at = at->previous) {
        if (queued(at)->op.hash == hash && !queued(at)->is_finished)
            return queued(at);
    }
    return NULL;
}

/* One answer does for two gets if the second had arrived before the first could be served. */
static bool can_follow(const struct task *task, const struct task *leader)
{
    const struct request *request = &task->op.request;

    return task->batch <= leader->batch && request->command == COMMAND_GET &&
           class_of(request) == CLASS_PLAIN && leader->op.request.command == COMMAND_GET &&
           request->options == leader->op.request.options &&
           slice_equal(request->key, leader->op.request.key);
}

static bool has_room_for_get(const struct session *session)
{
    size_t limit_bytes =
        budget_is_short(session->budget) ? SHORT_RUNNING_REPLY_BYTES : RUNNING_REPLY_BYTES;

    return session->held_reply_bytes + session->running * session->reply_bytes < limit_bytes &&
           (session->has_seen_reply || session->running < FIRST_RUNNING_MAX) &&
           (session->reply_bytes <= SMALL_VALUE_MAX_BYTES ||
            budget_fits(session->budget, session->reply_bytes));
}

static bool has_to_wait(const struct session *session, const struct task *task)
{
    const struct request *request = &task->op.request;

    if (is_oldest(session, task) || request->command == COMMAND_ECHO)
        return false;
    if (session->deferred > 0 || request->command == COMMAND_BARRIER ||
        queued(session->queue.next)->op.request.command == COMMAND_BARRIER)
        return true;
    if (session->running > 0 &&
        (class_of(request) != session->running_class || !command_has_key(request->command)))
        return true;
    return request->command == COMMAND_GET && !has_room_for_get(session);
}

/* Returns the answer if it can be had from a local replica or the hot-key cache. `scratch` may be
 * used for it. */
static const struct reply *answer_here(struct front *front, const struct view_read *read,
                                       struct reply *scratch, bool *needs_head)
{
    const struct request *request = read->request;

    if (request->command == COMMAND_ECHO || request->command == COMMAND_BARRIER) {
        *scratch = (struct reply){0};
        return scratch;
    }
    if (read->gate != NULL) {
        enum view_result result = view_read(front->view, read, front->now, scratch);
        *needs_head = result == VIEW_NEEDS_HEAD;
        return result == VIEW_ANSWERED ? scratch : NULL;
    }

    const struct reply *cached =
        front->hot == NULL ? NULL : hot_find(front->hot, request, read->hash, front->env.clock);
    if (cached != NULL)
        front_count(&front->hot_hits);
    return cached;
}

static inline void set_running(struct session *session, struct task *task)
{
    uint64_t hash = task->op.hash;

    session->running++;
    session->running_class = class_of(&task->op.request);
    *filter_word(session, hash) |= UINT64_C(1) << hash % 64;
}

/* Sets a get's limit, and charges it for what it is likely to bring back. */
static void expect_reply(struct session *session, struct task *task, size_t bytes)
{
    task->op.request.limit_bytes = max_size(with_room_to_grow(bytes), SMALL_VALUE_MAX_BYTES);
    charge(session, task, bytes);
}

/* With no memory for a large value, a get is still sent: its own may be small. */
static size_t guess_reply_bytes(const struct session *session)
{
    size_t bytes = session->reply_bytes;

    return bytes <= SMALL_VALUE_MAX_BYTES || budget_fits(session->budget, bytes) ? bytes : 0;
}

static inline void send_off(struct session *session, struct task *task, bool needs_head)
{
    struct front *front = session->front;
    struct op *op = &task->op;
    uint8_t command = op->request.command;

    task->batch = front->batch;
    op->deadline_ms = front->now_ms +
                      front->request_timeout_ms / (task->is_impatient ? IMPATIENT_DIVISOR : 1) +
                      task_transfer_ms(task);
    if (command == COMMAND_FLUSH || command == COMMAND_COUNT) {
        route_spread(front, task);
        return;
    }
    if (command == COMMAND_LIST)
        op->hash = op->request.first_hash;
    op->for_head = needs_head || !(item_is_read(&op->request) || command == COMMAND_LIST);
    op->wants_grant = !op->for_head && front->hot != NULL &&
                      hot_count(front->hot, &op->request, op->hash, front->now_ms);
    route_start(front, task);
}

/* Finishes a task with an answer that is only borrowed. */
static void finish_here(struct session *session, struct task *task, const struct reply *found)
{
    task->is_finished = true;
    if (found->value.length > SMALL_VALUE_MAX_BYTES && is_oldest(session, task)) {
        struct reply reply = *found;
        task_correct_marks(task, &reply);
        deliver(session, task, &reply);
        return;
    }
    op_set_reply(&task->op, found);
    hold_reply(session, task);
}

/* Whether an answer that is at hand can be kept, or passed on, right now. */
static bool can_take(struct session *session, const struct reply *reply, bool is_next)
{
    size_t bytes = reply->value.length;

    if (bytes <= SMALL_VALUE_MAX_BYTES)
        return true;
    if (!is_next)
        return budget_fits(session->budget, bytes);
    return session_find_reply_memory(session, bytes, true) != REPLY_MEMORY_NONE;
}

static void start_deferred(struct session *session, struct task *task, const struct reply *found)
{
    task_note_large_value(task, found);
    set_running(session, task);
    session_defer(session, task);
}

enum start { START_NOT_YET, START_RUNNING, START_FINISHED };

/* Starts the first unstarted request, if its turn has come. */
static enum start start(struct session *session, struct task *task, const struct view_read *read)
{
    if (session->paused || has_to_wait(session, task))
        return START_NOT_YET;

    struct task *twin =
        command_has_key(read->request->command) ? running_twin(session, task) : NULL;
    if (twin != NULL && !can_follow(task, twin))
        return START_NOT_YET;
    session->unstarted = task->in_session.next;
    if (twin != NULL) {
        twin->follower = task;
        task->batch = twin->batch;
        set_running(session, task);
        return START_RUNNING;
    }

    struct reply scratch;
    bool needs_head = false;
    const struct reply *reply = answer_here(session->front, read, &scratch, &needs_head);
    if (reply == NULL) {
        if (read->request->command == COMMAND_GET)
            expect_reply(session, task, guess_reply_bytes(session));
        set_running(session, task);
        send_off(session, task, needs_head);
        return START_RUNNING;
    }
    if (!can_take(session, reply, is_oldest(session, task))) {
        start_deferred(session, task, reply);
        return START_RUNNING;
    }
    finish_here(session, task, reply);
    return START_FINISHED;
}

static struct view_read read_of(const struct session *session, const struct task *task)
{
    const struct view *view = session->front->view;
    struct view_read read = {&task->op.request, task->op.hash, NULL};

    if (item_is_read(read.request) && view->map != NULL)
        read.gate = view_gate(view, read.hash);
    return read;
}

static bool start_next(struct session *session)
{
    if (session->unstarted == &session->queue)
        return false;

    struct task *task = queued(session->unstarted);
    struct view_read read = read_of(session, task);
    return start(session, task, &read) != START_NOT_YET;
}

/* Looks a deferred get up again, now that there is memory for the value that it last found. */
static void look_again(struct session *session, struct task *task, const struct view_read *read,
                       enum reply_memory memory)
{
    struct reply scratch;
    bool needs_head = false;
    const struct reply *reply = answer_here(session->front, read, &scratch, &needs_head);

    if (reply == NULL && memory == REPLY_MEMORY_SOCKET) {
        task->needs_sending = true;
        return;
    }
    if (reply != NULL && reply->value.length > SMALL_VALUE_MAX_BYTES &&
        reply->value.length > with_room_to_grow(task->value_bytes)) {
        if (is_oldest(session, task))
            session_release(session);
        task_note_large_value(task, reply);
        return;
    }
    task->is_deferred = false;
    session->deferred--;
    if (reply == NULL) {
        expect_reply(session, task, task->value_bytes);
        send_off(session, task, needs_head);
        return;
    }
    if (task->follower != NULL)
        session_part_with_follower(task, reply->value.length);
    stop_running(session);
    finish_here(session, task, reply);
}

/* Returns whether the first deferred get has got any further. */
static bool resume_deferred(struct session *session)
{
    if (session->deferred == 0 || session->paused)
        return false;

    struct task *task = queued(session->queue.next);
    while (!task->is_deferred)
        task = queued(task->in_session.next);

    struct view_read read = read_of(session, task);
    enum reply_memory memory = REPLY_MEMORY_NONE;
    if (is_oldest(session, task))
        memory = session_find_reply_memory(session, task->value_bytes,
                                           read.gate != NULL && !task->needs_sending);
    else if (budget_fits(session->budget, task->value_bytes))
        memory = REPLY_MEMORY_BUDGET;
    if (memory != REPLY_MEMORY_NONE)
        look_again(session, task, &read, memory);
    return memory != REPLY_MEMORY_NONE;
}

void session_advance(struct session *session)
{
    do
        deliver_finished(session);
    while (resume_deferred(session) || start_next(session));
}

static inline struct task *enqueue(struct session *session, struct task *task)
{
    task->session = session;
    task->batch = session->front->batch;
    list_append(&session->queue, &task->in_session);
    session->queue_length++;
    session->queue_bytes += request_bytes(&task->op.request);
    if (session->unstarted == &session->queue)
        session->unstarted = &task->in_session;
    charge(session, task, 0);
    return task;
}

/* The usual way of a get: from the log to the client's buffer, with no task. Returns whether the
 * request has been dealt with. */
static bool answer_at_once(struct session *session, const struct view_read *read)
{
    struct reply scratch;
    bool needs_head;

    if (!session_is_idle(session) || session->paused)
        return false;

    const struct reply *reply = answer_here(session->front, read, &scratch, &needs_head);
    if (reply == NULL)
        return false;
    if (reply->value.length <= SMALL_VALUE_MAX_BYTES) {
        session->handler->reply(session, read->request, reply);
    } else if (can_take(session, reply, true)) {
        hand_over(session, read->request, reply);
    } else {
        struct task *task = task_new(&session->front->tasks, read->request, read->hash);
        start_deferred(session, enqueue(session, task), reply);
        session->unstarted = &session->queue;
    }
    return true;
}

void session_submit(struct session *session, struct request *requests, size_t count)
{
    struct front *front = session->front;
    struct view_read reads[SESSION_BATCH_MAX];
    bool has_time = false;

    assert(count <= SESSION_BATCH_MAX);
    for (size_t i = 0; i < count; i++) {
        dates_convert(front->expiry_clock, &requests[i]);
        reads[i].request = &requests[i];
    }
    front_enter(front);
    view_prepare(front->view, reads, count);
    for (size_t i = 0; i < count; i++) {
        if (answer_at_once(session, &reads[i]))
            continue;
        if (!has_time)
            front->now_ms = clock_steady_ms(front->env.clock);
        has_time = true;

        struct task *task = enqueue(session, task_new(&front->tasks, &requests[i], reads[i].hash));
        if (session->unstarted == &task->in_session &&
            start(session, task, &reads[i]) == START_FINISHED)
            session_make_ready(session);
    }
    front_leave(front);
}

void session_submit_value(struct session *session, struct request *request, struct buffer memory)
{
    struct front *front = session->front;
    struct view_read read = {.request = request};

    assert(command_is_storage(request->command));
    dates_convert(front->expiry_clock, request);
    front_enter(front);
    front->now_ms = clock_steady_ms(front->env.clock);
    view_prepare(front->view, &read, 1);

    struct task *task = enqueue(session, task_new_in(&front->tasks, request, read.hash, memory));
    if (session->unstarted == &task->in_session)
        (void)start(session, task, &read);
    front_leave(front);
}
