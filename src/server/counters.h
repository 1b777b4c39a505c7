/* What one thread has counted. Only that thread writes, with plain instructions, and any thread
 * may read. Counts only ever rise: a gauge is the difference of two. */
#ifndef FAWND_SERVER_COUNTERS_H
#define FAWND_SERVER_COUNTERS_H

#include <stdalign.h>
#include <stdatomic.h>

#include "item/request.h"

enum counter {
    /* counters_count_reply() keeps these. */
    COUNTER_GET_HITS,
    COUNTER_GET_MISSES,
    COUNTER_GET_EXPIRED,
    COUNTER_GET_FLUSHED,
    COUNTER_TOUCH_HITS,
    COUNTER_TOUCH_MISSES,
    COUNTER_SETS,
    COUNTER_ITEMS_STORED,
    COUNTER_CAS_HITS,
    COUNTER_CAS_MISSES,
    COUNTER_CAS_MISMATCHES,
    COUNTER_DELETE_HITS,
    COUNTER_DELETE_MISSES,
    COUNTER_INCREMENT_HITS,
    COUNTER_INCREMENT_MISSES,
    COUNTER_DECREMENT_HITS,
    COUNTER_DECREMENT_MISSES,
    COUNTER_FLUSHES,
    COUNTER_TOO_LARGE, /* whoever refuses a value before it becomes a request adds to this too */
    COUNTER_NO_MEMORY,
    COUNTER_SERVER_ERRORS, /* timed out, outcome unknown, damaged, or the disk failed */

    /* The sockets' side keeps these. */
    COUNTER_META_DEBUGS, /* `me` commands */
    COUNTER_BYTES_READ,
    COUNTER_BYTES_WRITTEN,
    COUNTER_CONNECTIONS_OPENED,
    COUNTER_CONNECTIONS_CLOSED,
    COUNTER_CONNECTIONS_REJECTED, /* past -c; neither opened nor closed */
    COUNTER_IDLE_KICKS,
    COUNTER_BUFFER_KICKS, /* closed for passing a limit on buffers */
    COUNTER_YIELDS,       /* to another connection, under -R */
    COUNTER_LISTEN_PAUSES,
    COUNTER_LISTEN_RESUMES,
    COUNTER_LISTEN_PAUSED_US,
    COUNTER_AUTH_COMMANDS,
    COUNTER_AUTH_ERRORS,
    COUNTER_TLS_HANDSHAKE_ERRORS,
    COUNTER_TLS_PROTOCOL_ERRORS,
    COUNTER_TLS_NEW_SESSIONS,

    COUNTER_COUNT,
};

struct counters {
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t values[COUNTER_COUNT];
};

struct counter_totals {
    uint64_t values[COUNTER_COUNT];
};

/* From any thread. */
void counters_add_to(const struct counters *counters, struct counter_totals *totals);

/* The slow half of counters_count_reply(). */
void counters_count_other(struct counters *counters, const struct request *request,
                          const struct reply *reply);

static inline void counters_add(struct counters *counters, enum counter counter, uint64_t amount)
{
    _Atomic uint64_t *value = &counters->values[counter];

    atomic_store_explicit(value, atomic_load_explicit(value, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}

/* Takes any request, with its reply. */
static inline void counters_count_reply(struct counters *counters, const struct request *request,
                                        const struct reply *reply)
{
    if (request->command == COMMAND_GET && !(request->options & REQUEST_TOUCH) &&
        reply->status == STATUS_OK && reply->facts == 0)
        counters_add(counters, COUNTER_GET_HITS, 1);
    else if (request->command > COMMAND_BARRIER)
        counters_count_other(counters, request, reply);
}

#endif
