/* The commands that the server answers itself: stats, key dumps, watch, discovery and tuning.
 *
 * A server has one `struct admin`, and each worker thread a `struct admin_worker`. A command that
 * cannot be answered at once becomes a task, from which its connection pulls the answer piece by
 * piece, so a client that does not read holds up nothing but its own task. */
#pragma once

#include "front/front.h"
#include "proto/admin.h"
#include "server/admin/watch.h"
#include "server/config.h"
#include "server/counters.h"
#include "server/latency.h"
#include "server/tls.h"

struct admin;
struct admin_task;

/* A line or four of `stats conns`. */
struct admin_socket {
    int fd;
    const char *state; /* "conn_listening", "conn_new_cmd", "conn_nread", "conn_mwrite"... */
    uint32_t idle_seconds;
};

/* All are called from worker threads, and the last from any thread. */
struct admin_hooks {
    void *context;
    /* Begin a clean stop. */
    void (*stop)(void *context);
    /* Append a `struct admin_socket` for each listener and each connection, of all workers. */
    void (*list_sockets)(void *context, struct buffer *sockets);
    /* What the connections of all workers hold in buffers. */
    uint64_t (*buffered_bytes)(void *context);
};

/* Aligned to a cache line. A worker uses the first two members and the last. The rest is private.
 */
struct admin_worker {
    struct counters counters;
    struct watch *watch;

    struct admin *admin;
    struct front *front;
    const _Atomic bool *counts_prefixes;
    struct list tasks;
    void (*wake)(void *context);
    void *context;

    struct latency latency; /* stays empty without --http */
};

/* Who gave a command. */
struct admin_caller {
    bool datagram; /* came over UDP, where no answer can be a stream */
    int fd;

    /* From admin_turn(): the task has more to say. May continue or cancel this task only. */
    void (*ready)(void *context);
    void *context;
};

/* Copies `hooks`. `tls` is NULL without -Z. Comes before node_open(), whose `evicted` hook needs
 * the watch. */
struct admin *admin_open(const struct server_config *config, struct log *log, struct tls *tls,
                         const struct admin_hooks *hooks);

/* After every task has ended and every worker has stopped. Frees the admin_workers. */
void admin_free(struct admin *admin);

struct watch *admin_watch(struct admin *admin);

/* Loads the certificates of -Z again, from any thread. A failure is logged, and changes nothing. */
bool admin_refresh_certs(struct admin *admin, struct error *error);

/* These two come before any worker thread runs. `wake` may be called from any thread, the worker's
 * own included: have the worker's loop make another turn soon. */
void admin_set_node(struct admin *admin, struct node *node);
struct admin_worker *admin_add_worker(struct admin *admin, struct front *front,
                                      void (*wake)(void *context), void *context);

/* Runs a COMMAND_BARRIER, other than a login, whose turn has come. May be called from a session's
 * `reply`, and keeps none of its arguments. Returns NULL if the whole answer has been appended to
 * `output`. Otherwise it returns a task, and the connection pauses until that has ended. */
struct admin_task *admin_start(struct admin_worker *worker, const struct request *request,
                               const struct admin_caller *caller, struct buffer *output);

enum admin_step {
    ADMIN_WAITING,  /* `ready` will be called */
    ADMIN_FINISHED, /* the task has been freed */
    ADMIN_BROKEN,   /* likewise, and the connection must close once its output is sent */
};

/* Call once after each `ready`, as soon as the client has taken most of the earlier output.
 * Appends a bounded piece of the answer. */
enum admin_step admin_continue(struct admin_task *task, struct buffer *output);

/* Whether the task runs until the client leaves, as `watch` does. Its connection is never idle,
 * throws its input away, and cancels the task when the input ends. */
bool admin_task_is_endless(const struct admin_task *task);

/* Frees a task that has not ended. Comes before front_free(). */
void admin_cancel(struct admin_task *task);

/* The slow halves of the two calls below. */
void admin_run_tasks(struct admin_worker *worker);
void admin_trace(struct admin_worker *worker, const struct request *request,
                 const struct reply *reply, int fd);

/* Call in every turn of the worker's loop, before front_turn(). */
static inline void admin_turn(struct admin_worker *worker)
{
    if (!list_is_empty(&worker->tasks))
        admin_run_tasks(worker);
}

/* Call with every reply to a client. Keeps the counters, the watchers and `stats detail`. */
static inline void admin_observe(struct admin_worker *worker, const struct request *request,
                                 const struct reply *reply, int fd)
{
    counters_count_reply(&worker->counters, request, reply);
    if (watch_wants(worker->watch, WATCH_REQUESTS) ||
        atomic_load_explicit(worker->counts_prefixes, memory_order_relaxed))
        admin_trace(worker, request, reply, fd);
}
