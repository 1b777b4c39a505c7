/* The order of one client connection.
 *
 * Replies come back in request order, exactly one for each request. Requests for one key run in
 * order. Gets and plain sets on different keys overlap, as does a run of one command; any other
 * request waits for those before it. */
#ifndef FAWND_FRONT_SESSION_H
#define FAWND_FRONT_SESSION_H

#include "front/front.h"
#include "item/request.h"

enum {
    SESSION_BATCH_MAX = 64,            /* requests in one session_submit() */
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

/* Embedded in a connection. Private, but for the handler. */
struct session {
    const struct session_handler *handler;
    struct front *front;
    struct list queue;      /* of open requests, oldest first */
    struct list *unstarted; /* the first that has not been started, or the head of the queue */
    struct list entry;      /* among the front's sessions that can make progress */
    size_t queue_length;
    size_t queue_bytes;
    size_t held_reply_bytes; /* of the replies that wait for their turn */
    size_t running;          /* started and not finished */
    size_t reply_bytes;      /* a decaying maximum, which limits `running` */
    uint64_t key_filter[4];  /* a bit for the hash of each running request */
    uint8_t running_class;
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

/* While paused, a session delivers no reply and starts no request. For a client that is not
 * reading, and for a command that the server answers over many turns. */
void session_pause(struct session *session);
void session_resume(struct session *session);

static inline bool session_wants_input(const struct session *session)
{
    return !session->paused && session->queue_length < SESSION_QUEUE_MAX &&
           session->queue_bytes < SESSION_QUEUE_MAX_BYTES;
}

static inline bool session_is_idle(const struct session *session)
{
    return session->queue_length == 0;
}

#endif
