/* One client: its socket, its buffers and its life. dispatch.h runs its requests.
 *
 * Whatever changes a connection only marks it as touched. At the end of the worker's turn,
 * connection_end_turn() sends its output, decides what it waits for next, and alone may free it.
 *
 * A UDP request is a connection too: one that has no socket, and whose input has already ended. */
#pragma once

#include "front/session.h"
#include "net/stream.h"
#include "server/client/worker.h"

enum {
    /* With this much unsent, no further request runs, so output holds at most one reply more. */
    CONNECTION_OUTPUT_PAUSE_BYTES = 256 * KIB,
    CONNECTION_SHORT_OUTPUT_PAUSE_BYTES = 16 * KIB, /* the same, while the budget is short */
    CONNECTION_TURN_READ_BYTES = 2 * MIB,
    /* A reply that is larger goes out at once, while the cache holds it. */
    CONNECTION_LARGE_BYTES = 64 * KIB,
    CONNECTION_DATAGRAM_REPLY_MAX_BYTES = 2 * MIB,
};

/* Where a UDP request came from. */
struct udp_request {
    int fd;
    /* Called once, with all that there is to send back, which may be nothing. */
    void (*answer)(struct udp_request *udp, struct slice reply);
};

enum connection_phase {
    CONNECTION_SERVING,
    CONNECTION_LINGERING, /* its session is closed, and the client has yet to read its replies */
    CONNECTION_DROPPED,   /* to be freed at the end of the turn */
};

/* How far the next request is, if it has a large value: see large_value.h. */
enum upload {
    UPLOAD_NONE,
    UPLOAD_ARRIVING, /* in the kernel, which will say when all of it is there */
    UPLOAD_ARRIVED,  /* it may wait in line for a reservation */
    UPLOAD_ADMITTED, /* it has its memory, and is being read */
};

/* Waiting for the socket to send all that it holds, so that it may take a large reply whole. */
enum drain {
    DRAIN_NONE,
    DRAIN_AWAITED,
    DRAIN_DONE,
};

/* Whatever is read of a large value before it is admitted stays in memory while it waits in line.
 * So a connection reads little at a time, until its client has shown that it sends many small
 * requests at once. A large value takes it back to short reads. */
enum read_size {
    READ_SHORT,
    READ_LONG,
};

/* See read_ahead.h. */
enum read_ahead_turn {
    TURN_NONE,
    TURN_HELD,
    TURN_OVER, /* it has had one, for what it holds now */
};

struct read_ahead {
    struct list entry;      /* among the worker's blocked connections */
    size_t charged_bytes;   /* to the pool, for its input; 0 if that is an ordinary buffer */
    size_t unsent_bytes;    /* in the socket, at the last check */
    uint64_t moved_ms;      /* when that last changed */
    size_t discarded_bytes; /* at the start of the input, whose pages have been given back */
    enum read_ahead_turn turn;
    uint64_t turn_ended_ms;
    uint64_t put_off_until_ms; /* the next turn, for this batch; 0 if it does not */
};

struct connection {
    struct worker *worker;
    enum connection_phase phase;
    enum watch_close_reason close_reason;
    struct list entry;
    struct list touched_entry;
    struct list runnable_entry;

    struct stream stream;
    struct udp_request *udp; /* in place of the stream */
    int fd;                  /* for messages */
    union address remote;
    struct buffer input;
    struct buffer output;
    bool input_ended;
    bool output_ended;   /* nobody is listening, so replies are thrown away */
    bool unacknowledged; /* nothing has been sent since the last read */

    enum upload upload;
    size_t arrived_bytes; /* in the kernel, when that last reported an arriving value */
    enum drain drain;
    enum read_size read_size;
    struct read_ahead read_ahead;

    /* Written by dispatch.c. */
    struct session session;
    struct parser parser;
    struct formatter formatter;
    struct request *barrier; /* waits for the requests before it */
    struct admin_task *task; /* answers a barrier over many turns */
    struct cyrus_exchange *exchange;
    uint64_t quota_turn;
    uint32_t quota; /* of requests left in that turn */
    size_t turn_value_bytes;
    struct list throttled_entry;
    size_t large_reply_bytes; /* of the last, if it has to wait for another go after a pause */
    bool starved;             /* the input holds no whole request */
    bool paused;
    bool task_ready;
    bool quit;

    /* Written by the files of pressure.h. */
    struct list holder_entry;
    size_t held_bytes;
    size_t charged_bytes; /* of those, to the shared half of the budget */
    size_t unread_bytes;  /* of an arriving value, when it last seemed idle */
    uint64_t progress_ms;
    bool progressed; /* since its buffers were last counted */

    /* Other threads read these. */
    _Atomic uint64_t active_ms;
    _Atomic(const char *) activity;
};

void connection_open(struct worker *worker, int fd, const struct listener *listener,
                     const union address *remote);

/* `request` is in the worker's scratch memory. */
void connection_open_udp(struct worker *worker, struct udp_request *udp,
                         const struct listener *listener, struct buffer request);

/* Steps 2 and 4 of the worker's turn. */
void connection_run(struct connection *connection);
void connection_end_turn(struct connection *connection);

/* Both send what the socket takes of the output. The second does not try a socket that is full. */
void connection_write(struct connection *connection);
void connection_flush(struct connection *connection);

/* Throws away the output, and all later replies. */
void connection_end_output(struct connection *connection);

/* Ends a wait for the socket to send all that it holds. */
void connection_end_drain(struct connection *connection);

/* Adds bytes that will not outlast the call to the output: if it can, without copying them. `tail`
 * follows them. */
void connection_send_borrowed(struct connection *connection, struct slice bytes, struct slice tail);

/* Three ways to end, none of them from inside its session's `reply`. */

/* What has been read is still carried out and answered. */
void connection_end_input(struct connection *connection);

/* Abandons its requests, and tells the client why after the replies that are ready. */
void connection_refuse(struct connection *connection, const char *reason);

/* Abandons everything. */
void connection_drop(struct connection *connection, enum watch_close_reason reason);

/* For the log. */
struct address_text connection_name(const struct connection *connection);

/* For any thread that holds the worker's lock. Returns false for a UDP request. */
bool connection_describe(const struct connection *connection, uint64_t now_ms,
                         struct admin_socket *socket);

static inline void connection_touch(struct connection *connection)
{
    if (list_is_empty(&connection->touched_entry))
        list_append(&connection->worker->touched, &connection->touched_entry);
}

static inline void connection_note_activity(struct connection *connection)
{
    atomic_store_explicit(&connection->active_ms, worker_now_ms(connection->worker),
                          memory_order_relaxed);
}

/* The output, with room for `bytes` more. */
static inline struct buffer *connection_output(struct connection *connection, size_t bytes)
{
    (void)buffer_pool_reserve(&connection->worker->pool, &connection->output, bytes);
    return &connection->output;
}

/* Whether no further request may run until the client has read some replies. */
static inline bool connection_is_backed_up(const struct connection *connection)
{
    const struct buffer *output = &connection->output;

    /* What has been sent from the front of a buffer takes memory until all of it has been. */
    if (output->end < CONNECTION_SHORT_OUTPUT_PAUSE_BYTES)
        return connection->drain == DRAIN_AWAITED;
    if (connection->udp != NULL)
        return buffer_length(output) >= CONNECTION_DATAGRAM_REPLY_MAX_BYTES;
    return output->end >= CONNECTION_OUTPUT_PAUSE_BYTES || connection->drain == DRAIN_AWAITED ||
           budget_is_short(connection->worker->budget);
}
