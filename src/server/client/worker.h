/* One event loop, with its clients, its front and that front's links to other nodes.
 *
 * A turn of the loop:
 *
 *   1. Sockets that are ready are read, and their requests go to the front. Reads that need no
 *      waiting are answered into the connections' output at once.
 *   2. Connections with input left from an earlier turn go on, and so do a few of those that have
 *      been throttled for their large replies.
 *   3. The front runs the turn's writes as one batch, and delivers the replies that are ready.
 *   4. Each link and each connection that has output sends it, with one system call. */
#pragma once

#include <pthread.h>

#include "net/doorbell.h"
#include "server/client/buffer_pool.h"
#include "server/listener.h"
#include "server/service.h"

enum {
    WORKER_READ_BYTES = 64 * KIB,      /* in one read from a client; also holds any datagram */
    WORKER_SHORT_READ_BYTES = 4 * KIB, /* the same, while the budget is short */
    WORKER_CARRY_BYTES = 2 * KIB,      /* of unfinished input that may go in front of a read */
    WORKER_SWEEP_MS = 1000,
};

/* Its connections use the members directly, on the worker's thread. */
struct worker {
    struct service *service;
    struct event_base *base;
    struct transport *transport;
    struct front *front;
    struct budget *budget; /* the front's */
    struct admin_worker *admin;
    struct latency *latency; /* NULL without --http */

    uint64_t turn;
    uint64_t now_us;         /* 0 until worker_now_us() is called in this turn */
    size_t turn_large_bytes; /* of the large replies of this turn */
    bool turn_wanted;        /* the front has been given work since it last ran */
    bool stopping;
    struct event front_timer;
    uint64_t front_due_ms; /* 0 while the timer is not armed */
    struct event sweep_timer;
    bool sweep_armed;
    struct event read_ahead_timer;
    bool read_ahead_armed;

    struct list runnable;  /* connections for step 2 */
    struct list touched;   /* connections for step 4 */
    struct list holders;   /* connections that hold buffers, the longest stalled first */
    struct list throttled; /* connections that have had large replies, and wait for another go */
    struct list blocked;   /* connections whose clients are not reading: see read_ahead.h */
    struct buffer_pool pool;
    size_t read_ahead_bytes; /* its part of the pool, as charged to its budget */
    uint64_t admissions;     /* the budget's, as of the last sweep */
    uint64_t line_moved_ms;  /* when a sweep last saw them rise; 0 if nobody was waiting */
    _Atomic size_t held_bytes;
    char *scratch; /* WORKER_CARRY_BYTES + WORKER_READ_BYTES */

    /* Other threads use these. */
    alignas(CACHE_LINE_BYTES) pthread_mutex_t lock; /* of the next two */
    struct list connections; /* only the worker changes it, so it reads without the lock */
    struct buffer arrivals;
    struct doorbell doorbell;
    _Atomic bool is_poked;
    _Atomic bool stop_wanted;
    _Atomic bool finished;
};

/* `base` outlives the worker. The service's node and admin are open. */
struct worker *worker_open(struct service *service, struct event_base *base, struct error *error);

/* Once no thread runs the worker, and before node_free(). */
void worker_free(struct worker *worker);

/* Waits for something to happen, and makes one turn. */
void worker_turn(struct worker *worker);

/* For pthread_create(): makes turns until the worker has finished. */
void *worker_run(void *context);

/* These five are for any thread. */

/* Takes a socket that has been counted in `connection_count`. */
void worker_add_client(struct worker *worker, int fd, const struct listener *listener,
                       const union address *remote);

/* Takes a link that the node has handed off. */
void worker_add_link(struct worker *worker, struct link *link);

/* The worker reads no more from clients, gives what it has read a second to be answered, closes the
 * connections, and sets `finished`. */
void worker_stop(struct worker *worker);

/* Asks for a sign of life. Returns whether the worker has given one since it was last asked. */
bool worker_poke(struct worker *worker);

/* Appends a `struct admin_socket` for each connection. */
void worker_list_sockets(struct worker *worker, struct buffer *sockets);

static inline uint64_t worker_now_us(struct worker *worker)
{
    if (worker->now_us == 0)
        worker->now_us = clock_system_steady_us();
    return worker->now_us;
}

static inline uint64_t worker_now_ms(struct worker *worker)
{
    return worker_now_us(worker) / 1000;
}

static inline void worker_count(struct worker *worker, enum counter counter, uint64_t amount)
{
    counters_add(&worker->admin->counters, counter, amount);
}
