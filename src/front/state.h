/* The inside of a front, shared by the files of this directory. */
#pragma once

#include "front/front.h"
#include "front/hot.h"
#include "front/task.h"
#include "node/port.h"

/* The frames on a link from a front to a node. doc/chains.md has their layouts. */
enum { FRAME_REQUESTS = FRAME_FIRST_OF_PURPOSE, FRAME_REPLIES, FRAME_NEWER_MAP };
enum { WIRE_FOR_HEAD = 1 << 0, WIRE_WANTS_GRANT = 1 << 1 };

/* A reply to no request, which says that the node is storing large values. */
#define TAG_VALUES_MOVING UINT64_MAX

static inline bool outcome_has_reply(unsigned outcome)
{
    return outcome == OP_ANSWERED || outcome == OP_GRANTED || outcome == OP_OVER_LIMIT;
}

/* A frame of requests or replies is sent when it reaches this size, or else as the turn ends. */
#define FRAME_BATCH_BYTES (64 * KIB)

struct front {
    struct port port;
    struct env env;
    const struct expiry_clock *expiry_clock;
    uint64_t id;
    uint32_t request_timeout_ms;
    uint64_t now_ms; /* as of some moment in this turn, before any request of it was sent */
    uint32_t now;    /* by the expiry clock, after every request so far had arrived */

    const struct view *view; /* between front_enter() and front_leave() */
    unsigned view_depth;
    const struct map *map;
    uint16_t number; /* of this node in `map` */

    struct budget budget;
    struct task_pool tasks;
    uint64_t next_number;
    uint64_t batch;      /* rises whenever gets that have started may have been sent */
    struct list *routes; /* for each range of the map, its open tasks in order of number */
    size_t route_count;
    size_t open_count;    /* in all routes */
    struct list bound;    /* for the node */
    struct list waiting;  /* to be tried again */
    uint64_t retry_at_ms; /* when the first of those is due */
    uint64_t checked_ms;  /* for timeouts */

    struct remote **remotes; /* by node number; NULL until one is needed */
    struct list remote_list;
    struct list unsent_remotes;
    struct list callers;         /* the one that was last given a parked value is last */
    size_t callers_unsent_bytes; /* of large values, as of this turn: see service.c */
    struct list ready_sessions;
    struct hot_cache *hot; /* NULL on a lone node */

    /* Only this front writes them. */
    _Atomic uint64_t forwarded;
    _Atomic uint64_t retries;
    _Atomic uint64_t timeouts;
    _Atomic uint64_t hot_hits;
};

/* Brackets the use of `view`, and brings `map` and `now` up to date. They nest. */
void front_enter(struct front *front);
void front_leave(struct front *front);

static inline void front_count(_Atomic uint64_t *counter)
{
    atomic_store_explicit(counter, atomic_load_explicit(counter, memory_order_relaxed) + 1,
                          memory_order_relaxed);
}

/* Tells a task's session, if it still has one, that the task has its reply. */
void session_task_finished(struct front *front, struct task *task);

/* Tells a task's session that its get was not carried out, since the value is over its limit. */
void session_task_over_limit(struct task *task);

/* Delivers the replies of a session that is ready, and starts what may start. */
void session_advance(struct session *session);

/* The first map has come: keys that were all taken for the same now have their hashes. */
void session_rehash(struct session *session);
