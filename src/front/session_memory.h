/* A session's dealings with its worker's budget. Private to the session. */
#pragma once

#include "front/session.h"
#include "front/state.h"

/* Where a large reply can be kept until its client has taken it. */
enum reply_memory {
    REPLY_MEMORY_NONE,   /* nowhere yet: the session is made ready when that may have changed */
    REPLY_MEMORY_BUDGET, /* in the shared half, or under the session's reservation */
    REPLY_MEMORY_SOCKET, /* only in the kernel, so it must be sent straight from the log */
};

/* For the reply to the session's oldest request. May join the line, or pause the session. */
enum reply_memory session_find_reply_memory(struct session *session, size_t bytes, bool is_local);

/* Gives back the reservation, if there is one, and wakes those whose turn it is. */
void session_release(struct session *session);

static inline void session_make_ready(struct session *session)
{
    if (list_is_empty(&session->entry))
        list_append(&session->front->ready_sessions, &session->entry);
}
