/* The order of one client connection.
 *
 * Replies come back in request order, exactly one for each request. Requests for one key run in
 * order. Gets and plain sets on different keys overlap, as does a run of one command; any other
 * request waits for those before it.
 *
 * A session also keeps its requests and replies within the worker's budget (budget.h). The size of
 * a get's value is not known beforehand, so each get has a limit. One that finds a larger value
 * changes nothing, and is deferred until there is memory for it. */
#pragma once

#include "front/front.h"
#include "kv/op.h"

enum {
    SESSION_BATCH_MAX = 64,            /* requests in one session_submit() */
    SESSION_SHORT_BATCH_MAX = 8,       /* the same, while the budget is short */
    SESSION_QUEUE_MAX = 256,           /* a session with this many open requests wants no more, */
    SESSION_QUEUE_MAX_BYTES = 1 << 20, /* nor one that holds this much for them */
};

struct session;

struct session_handler {
    /* From session_submit() or front_turn(). The arguments are valid during the call, which may
     * make no call on the session but session_pause(). */
    void (*reply)(struct session *session, const struct request *request,
                  const struct reply *reply);
    /* From front_turn(), after it has delivered replies: the session may want input again, or be
     * idle. May make any call on this session, including session_close(). */
    void (*progress)(struct session *session);
};

/* Whether a client's socket would take a whole reply, so that no buffer has to keep any of it. */
enum session_room {
    SESSION_ROOM_ENOUGH,
    SESSION_ROOM_LATER, /* perhaps, once the client has read on: the session has been paused */
    SESSION_ROOM_NONE,
};

/* Embedded in a connection. Private, but for the first three. */
struct session {
    const struct session_handler *handler;
    /* May be set after session_open(). Called as `reply` is, and only when memory is scarce. */
    enum session_room (*find_room)(struct session *session, size_t value_bytes);
    /* Its client holds other memory, which the holders of reservations may be waiting for. */
    bool is_urgent;

    struct front *front;
    struct budget *budget;
    struct reservation reservation; /* for the oldest request, or the value about to become it */
    bool is_reserved_for_output;    /* or else for the last reply, until the session is resumed */
    struct list queue;              /* of open requests, oldest first */
    struct list *unstarted; /* the first that has not been started, or the head of the queue */
    struct list entry;      /* among the front's sessions that can make progress */
    size_t queue_length;
    size_t queue_bytes;
    size_t held_reply_bytes; /* of the replies that wait for their turn */
    size_t running;          /* started and not finished */
    size_t deferred;         /* of those */
    size_t reply_bytes;      /* a decaying maximum, which limits `running` */
    uint64_t key_filter[4];  /* a bit for the hash of each running request */
    uint8_t running_class;
    bool has_seen_reply; /* of a get; until then `reply_bytes` is a guess */
    bool paused;
};

void session_open(struct session *session, struct front *front,
                  const struct session_handler *handler);

/* Abandons the open requests: those that have started may still take effect. To have all of them
 * carried out, wait until the session is idle. */
void session_close(struct session *session);

/* Takes all of the requests, which it may change, and copies what it cannot answer at once. Call it
 * only while session_wants_input(). */
void session_submit(struct session *session, struct request *requests, size_t count);

/* The same for one request with a large value, but with no copy: the session takes over `memory`,
 * which the request points into. */
void session_submit_value(struct session *session, struct request *request, struct buffer memory);

/* While paused, a session delivers no reply and starts no request. For a client that is not
 * reading, and for a command that the server answers over many turns. */
void session_pause(struct session *session);
void session_resume(struct session *session);

/* The client has taken the replies so far, though the session may stay paused. */
void session_output_was_sent(struct session *session);

/* Whether the next request, which has a large value, may now be received. If not, and it
 * `may_wait`, an idle session joins the line, and `progress` is called when its turn has come. The
 * caller charges its buffer to the budget, but for session_reserved_bytes(). */
bool session_admit_value(struct session *session, size_t bytes, bool may_wait);

/* Follows the parsing of an admitted request, whether or not it was submitted. */
void session_value_was_parsed(struct session *session);

static inline size_t session_reserved_bytes(const struct session *session)
{
    return session->reservation.state == RESERVATION_HELD ? session->reservation.bytes : 0;
}

static inline bool session_is_idle(const struct session *session)
{
    return session->queue_length == 0;
}

static inline bool session_wants_input(const struct session *session)
{
    return !session->paused &&
           (session_is_idle(session) ||
            (session->queue_length < SESSION_QUEUE_MAX &&
             session->queue_bytes < SESSION_QUEUE_MAX_BYTES && !budget_is_short(session->budget)));
}
