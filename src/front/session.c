#include "front/session.h"

#include "front/route.h"
#include "front/spread.h"
#include "item/item.h"

/* The size of a reply is not known before it comes, so a session has only as many gets running as
 * would fit this if they were like its recent ones. It starts by assuming large ones. */
#define RUNNING_REPLY_BYTES (4 * MIB)
#define FIRST_REPLY_BYTES (128 * KIB)

/* Requests overlap only within a class. Other commands are classes of their own. */
enum { CLASS_PLAIN = UINT8_MAX };

/* The share of the timeout left to a request that has waited one out behind another. */
enum { IMPATIENT_DIVISOR = 20 };

static struct task *queued(struct list *entry)
{
    return CONTAINER_OF(entry, struct task, in_session);
}

static uint8_t class_of(const struct request *request)
{
    bool is_plain_get =
        item_is_read(request) && !(request->options & (REQUEST_VIVIFY | REQUEST_RECACHE));

    return is_plain_get || item_is_blind_write(request) ? CLASS_PLAIN : request->command;
}

static size_t request_bytes(const struct request *request)
{
    return request->key.length + request->value.length + request->echo.length;
}

static void make_ready(struct session *session)
{
    if (list_is_empty(&session->entry))
        list_append(&session->front->ready_sessions, &session->entry);
}

void session_open(struct session *session, struct front *front,
                  const struct session_handler *handler)
{
    *session =
        (struct session){.handler = handler, .front = front, .reply_bytes = FIRST_REPLY_BYTES};
    list_init(&session->queue);
    list_init(&session->entry);
    session->unstarted = &session->queue;
}

void session_close(struct session *session)
{
    bool is_unstarted = false;

    LIST_EACH(at, &session->queue) {
        struct task *task = queued(at);
        is_unstarted |= at == session->unstarted;
        task->is_finished |= is_unstarted;
        task->session = NULL;
        route_release(session->front, task);
    }
    list_remove(&session->entry);
}

void session_pause(struct session *session)
{
    session->paused = true;
}

void session_resume(struct session *session)
{
    session->paused = false;
    make_ready(session);
}

/* Finishing. */

static void hold_reply(struct session *session, const struct task *task)
{
    session->held_reply_bytes += task_reply(task)->value.length;
}

static void note_finished(struct session *session, struct task *task)
{
    const struct reply *reply = task_reply(task);

    hold_reply(session, task);
    if (task->op.request.command == COMMAND_GET)
        session->reply_bytes = max_size(reply->value.length, session->reply_bytes / 8 * 7);
    if (--session->running == 0)
        memset(session->key_filter, 0, sizeof session->key_filter);
    /* A short wait that ran out says little, and would make the next one short too, for ever. */
    if (reply->status == STATUS_TIMED_OUT && !task->is_impatient) {
        for (struct list *at = session->unstarted; at != &session->queue; at = at->next)
            queued(at)->is_impatient = true;
    }
    make_ready(session);
}

static void share_reply(struct task *follower, const struct task *leader)
{
    struct reply *reply = &follower->op.reply;

    op_set_reply(&follower->op, task_reply(leader));
    if (reply->facts & REPLY_WON)
        reply->marks |= ITEM_CLAIMED;
    if (reply->status == STATUS_OK && !(leader->op.request.options & REQUEST_NO_BUMP))
        reply->marks |= ITEM_FETCHED;
    reply->facts &= (uint8_t)~REPLY_WON;
    follower->is_finished = true;
}

void session_task_finished(struct front *front, struct task *task)
{
    for (struct task *follower; task != NULL; task = follower) {
        follower = task->follower;
        if (follower != NULL)
            share_reply(follower, task);
        if (task->session != NULL)
            note_finished(task->session, task);
        else
            route_release(front, task);
    }
}

static void deliver_finished(struct session *session)
{
    while (!session->paused && session->queue.next != session->unstarted &&
           queued(session->queue.next)->is_finished) {
        struct task *task = queued(list_pop(&session->queue));

        session->queue_length--;
        session->queue_bytes -= request_bytes(&task->op.request);
        session->held_reply_bytes -= task_reply(task)->value.length;
        task->session = NULL;
        session->handler->reply(session, &task->op.request, task_reply(task));
        route_release(session->front, task);
    }
}

/* Starting. */

static uint64_t *filter_word(struct session *session, uint64_t hash)
{
    return &session->key_filter[hash / 64 % COUNT_OF(session->key_filter)];
}

void session_rehash(struct session *session)
{
    memset(session->key_filter, UINT8_MAX, sizeof session->key_filter);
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

static bool has_to_wait(const struct session *session, const struct task *task)
{
    const struct request *request = &task->op.request;

    if (&task->in_session == session->queue.next || request->command == COMMAND_ECHO)
        return false;
    if (request->command == COMMAND_BARRIER ||
        queued(session->queue.next)->op.request.command == COMMAND_BARRIER)
        return true;
    if (session->running > 0 &&
        (class_of(request) != session->running_class || !command_has_key(request->command)))
        return true;
    return request->command == COMMAND_GET &&
           session->held_reply_bytes + session->running * session->reply_bytes >=
               RUNNING_REPLY_BYTES;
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

static void set_running(struct session *session, struct task *task)
{
    uint64_t hash = task->op.hash;

    session->running++;
    session->running_class = class_of(&task->op.request);
    *filter_word(session, hash) |= UINT64_C(1) << hash % 64;
}

static void send_off(struct session *session, struct task *task, bool needs_head)
{
    struct front *front = session->front;
    struct op *op = &task->op;
    uint8_t command = op->request.command;

    set_running(session, task);
    task->batch = front->batch;
    op->deadline_ms =
        front->now_ms + front->request_timeout_ms / (task->is_impatient ? IMPATIENT_DIVISOR : 1);
    if (command == COMMAND_FLUSH || command == COMMAND_COUNT) {
        spread_start(front, task);
        return;
    }
    if (command == COMMAND_LIST)
        op->hash = op->request.delta;
    op->for_head = needs_head || !(item_is_read(&op->request) || command == COMMAND_LIST);
    op->wants_grant = !op->for_head && front->hot != NULL &&
                      hot_count(front->hot, &op->request, op->hash, front->now_ms);
    route_start(front, task);
}

/* Starts the first unstarted request, if its turn has come. */
static bool start(struct session *session, struct task *task, const struct view_read *read)
{
    if (session->paused || has_to_wait(session, task))
        return false;

    struct task *twin =
        command_has_key(read->request->command) ? running_twin(session, task) : NULL;
    if (twin != NULL && !can_follow(task, twin))
        return false;
    session->unstarted = task->in_session.next;
    if (twin != NULL) {
        twin->follower = task;
        task->batch = twin->batch;
        set_running(session, task);
        return true;
    }

    struct reply scratch;
    bool needs_head = false;
    const struct reply *reply = answer_here(session->front, read, &scratch, &needs_head);
    if (reply == NULL) {
        send_off(session, task, needs_head);
        return true;
    }
    op_set_reply(&task->op, reply);
    task->is_finished = true;
    hold_reply(session, task);
    return true;
}

static bool start_next(struct session *session)
{
    if (session->unstarted == &session->queue)
        return false;

    struct task *task = queued(session->unstarted);
    struct view_read read = {&task->op.request, task->op.hash, NULL};
    if (item_is_read(read.request) && session->front->view->map != NULL)
        read.gate = view_gate(session->front->view, read.hash);
    return start(session, task, &read);
}

void session_advance(struct session *session)
{
    do
        deliver_finished(session);
    while (start_next(session));
}

static struct task *enqueue(struct session *session, const struct view_read *read)
{
    struct task *task = task_new(&session->front->tasks, read->request, read->hash);

    task->session = session;
    task->batch = session->front->batch;
    list_append(&session->queue, &task->in_session);
    session->queue_length++;
    session->queue_bytes += request_bytes(read->request);
    if (session->unstarted == &session->queue)
        session->unstarted = &task->in_session;
    return task;
}

/* The usual way of a get: from the log to the client's buffer, with no task. */
static bool answer_at_once(struct session *session, const struct view_read *read)
{
    struct reply scratch;
    bool needs_head;

    if (!session_is_idle(session) || session->paused)
        return false;

    const struct reply *reply = answer_here(session->front, read, &scratch, &needs_head);
    if (reply != NULL)
        session->handler->reply(session, read->request, reply);
    return reply != NULL;
}

/* A client gives a date by the wall clock, and a deadline is by the expiry clock. */
static void convert_dates(const struct front *front, struct request *request)
{
    int64_t *ttls[] = {&request->ttl, &request->vivify_ttl, &request->recache_ttl};

    for (size_t i = 0; i < COUNT_OF(ttls); i++) {
        if (*ttls[i] > ITEM_RELATIVE_TTL_MAX_SECONDS)
            *ttls[i] = item_shift_date(*ttls[i], expiry_clock_lead_seconds(front->expiry_clock),
                                       (int64_t)(expiry_clock_wall_ms(front->expiry_clock) / 1000));
    }
}

void session_submit(struct session *session, struct request *requests, size_t count)
{
    struct front *front = session->front;
    struct view_read reads[SESSION_BATCH_MAX];
    bool has_time = false;

    assert(count <= SESSION_BATCH_MAX);
    for (size_t i = 0; i < count; i++) {
        convert_dates(front, &requests[i]);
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

        struct task *task = enqueue(session, &reads[i]);
        if (session->unstarted == &task->in_session && start(session, task, &reads[i]) &&
            task->is_finished)
            make_ready(session);
    }
    front_leave(front);
}
