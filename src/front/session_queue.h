/* A session's queue of tasks: what they cost, and what happens when one comes back from its route.
 * Nothing here starts a request. Private to the session. */
#pragma once

#include "front/session_memory.h"

static inline struct task *queued(struct list *entry)
{
    return CONTAINER_OF(entry, struct task, in_session);
}

static inline size_t request_bytes(const struct request *request)
{
    return request->key.length + request->value.length + request->echo.length;
}

static inline bool is_oldest(const struct session *session, const struct task *task)
{
    return &task->in_session == session->queue.next;
}

/* Charges a task for its request, and for `reply_bytes` that have come or are expected. */
static inline void charge(struct session *session, struct task *task, size_t reply_bytes)
{
    size_t bytes = request_bytes(&task->op.request) + reply_bytes;

    if (session->reservation.state == RESERVATION_HELD && is_oldest(session, task))
        bytes -= min_size(bytes, session->reservation.bytes);
    budget_charge(session->budget, &task->charged_bytes, sizeof *task + bytes);
}

static inline void hold_reply(struct session *session, struct task *task)
{
    size_t bytes = task_reply(task)->value.length;

    task_correct_marks(task, &task->op.reply);
    session->held_reply_bytes += bytes;
    charge(session, task, bytes);
}

static inline void stop_running(struct session *session)
{
    if (--session->running == 0)
        memset(session->key_filter, 0, sizeof session->key_filter);
}

/* A running get waits for memory for a value of the size that it has noted. */
void session_defer(struct session *session, struct task *task);

/* A large value is not copied for a get of the same key: that one looks it up again. */
void session_part_with_follower(struct task *leader, size_t value_bytes);
