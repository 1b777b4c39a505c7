#include "front/session_queue.h"

#define FIRST_REPLY_BYTES (4 * KIB) /* a guess, until the session has seen a reply */

void session_open(struct session *session, struct front *front,
                  const struct session_handler *handler)
{
    *session = (struct session){.handler = handler,
                                .front = front,
                                .budget = &front->budget,
                                .reply_bytes = FIRST_REPLY_BYTES};
    list_init(&session->queue);
    list_init(&session->entry);
    session->unstarted = &session->queue;
}

void session_close(struct session *session)
{
    bool is_unstarted = false;

    /* The oldest request may go on, and keep its memory. */
    if (!session_is_idle(session) && !session->is_reserved_for_output) {
        struct task *oldest = queued(session->queue.next);
        budget_charge(session->budget, &oldest->charged_bytes,
                      oldest->charged_bytes + session_reserved_bytes(session));
    }
    session_release(session);
    LIST_EACH(at, &session->queue) {
        struct task *task = queued(at);
        is_unstarted |= at == session->unstarted;
        task->is_finished |= is_unstarted || task->is_deferred;
        if (task->is_deferred && task->follower != NULL)
            task->follower->is_deferred = true;
        task->session = NULL;
        task_release(&session->front->tasks, task);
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
    session_output_was_sent(session);
    session_make_ready(session);
}

/* One large value says little about the next, so it is soon forgotten. */
static void note_value_size(struct session *session, size_t bytes)
{
    size_t recent = session->reply_bytes;

    session->reply_bytes =
        max_size(bytes, recent > SMALL_VALUE_MAX_BYTES ? recent / 2 : recent / 8 * 7);
    session->has_seen_reply = true;
}

static void note_finished(struct session *session, struct task *task)
{
    const struct reply *reply = task_reply(task);

    hold_reply(session, task);
    if (task->op.request.command == COMMAND_GET)
        note_value_size(session, reply->value.length);
    stop_running(session);
    /* A short wait that ran out says little, and would make the next one short too, for ever. */
    if (reply->status == STATUS_TIMED_OUT && !task->is_impatient) {
        for (struct list *at = session->unstarted; at != &session->queue; at = at->next)
            queued(at)->is_impatient = true;
    }
    session_make_ready(session);
}

void session_defer(struct session *session, struct task *task)
{
    assert(!task->is_deferred && !task->is_finished && task->place == TASK_NOWHERE);
    task->is_deferred = true;
    session->deferred++;
    charge(session, task, 0);
}

void session_task_over_limit(struct task *task)
{
    struct session *session = task->session;

    /* The value has outgrown what was reserved for it. */
    if (is_oldest(session, task) && !session->is_reserved_for_output)
        session_release(session);
    task_note_large_value(task, &task->op.reply);
    task->needs_sending = true;
    note_value_size(session, task->value_bytes);
    session_defer(session, task);
    session_make_ready(session);
}

void session_part_with_follower(struct task *leader, size_t value_bytes)
{
    struct task *follower = leader->follower;

    leader->follower = NULL;
    follower->value_bytes = value_bytes;
    session_defer(follower->session, follower);
}

static void share_reply(struct task *follower, const struct task *leader)
{
    struct reply *reply = &follower->op.reply;

    if (follower->session != NULL)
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
        size_t value_bytes = task_reply(task)->value.length;
        if (task->follower != NULL && task->session != NULL && value_bytes > SMALL_VALUE_MAX_BYTES)
            session_part_with_follower(task, value_bytes);
        follower = task->follower;
        if (follower != NULL)
            share_reply(follower, task);
        if (task->session != NULL)
            note_finished(task->session, task);
        else
            task_release(&front->tasks, task);
    }
}

void session_rehash(struct session *session)
{
    memset(session->key_filter, UINT8_MAX, sizeof session->key_filter);
}
