#include "front/session_memory.h"

void session_release(struct session *session)
{
    const struct mailbox *mailbox = &session->front->port.mailbox;

    budget_release(session->budget, &session->reservation);
    session->is_reserved_for_output = false;
    for (struct reservation *next; (next = budget_admit(session->budget)) != NULL;) {
        session_make_ready(CONTAINER_OF(next, struct session, reservation));
        mailbox->wake(mailbox->context);
    }
}

static bool reserve(struct session *session, size_t bytes)
{
    return budget_reserve(session->budget, &session->reservation, bytes, session->is_urgent);
}

/* Whether the bytes are covered without waiting any longer. */
static bool has_memory(struct session *session, size_t bytes)
{
    if (session->reservation.state == RESERVATION_HELD)
        return true;
    if (!budget_fits(session->budget, bytes))
        return false;
    if (session->reservation.state == RESERVATION_WAITING)
        session_release(session);
    return true;
}

enum reply_memory session_find_reply_memory(struct session *session, size_t bytes, bool is_local)
{
    assert(!session->paused);
    if (has_memory(session, bytes))
        return REPLY_MEMORY_BUDGET;
    if (session->reservation.state == RESERVATION_WAITING)
        return REPLY_MEMORY_NONE;

    /* A client that is not reading must not get a reservation: it would keep it. */
    enum session_room room =
        session->find_room == NULL ? SESSION_ROOM_NONE : session->find_room(session, bytes);
    if (room == SESSION_ROOM_LATER)
        return REPLY_MEMORY_NONE;
    if (room == SESSION_ROOM_ENOUGH && is_local)
        return REPLY_MEMORY_SOCKET;
    return reserve(session, bytes) ? REPLY_MEMORY_BUDGET : REPLY_MEMORY_NONE;
}

bool session_admit_value(struct session *session, size_t bytes, bool may_wait)
{
    /* Any reservation is then an earlier request's. */
    if (!session_is_idle(session) || session->is_reserved_for_output)
        return budget_fits(session->budget, bytes);
    return has_memory(session, bytes) || (may_wait && reserve(session, bytes));
}

void session_value_was_parsed(struct session *session)
{
    if (session_is_idle(session) && !session->is_reserved_for_output)
        session_release(session);
}

void session_output_was_sent(struct session *session)
{
    if (session->is_reserved_for_output)
        session_release(session);
}
