/* What one thread has counted. Only that thread writes, with plain instructions, and any thread
 * may read. Counts only ever rise: a gauge is the difference of two. */
#pragma once

#include <stdalign.h>

#include "proto/counts.h"

/* These follow on from enum request_count, in the same array. */
enum counter {
    /* The request timed out, lost its outcome, or met damage or a failed disk. */
    COUNTER_SERVER_ERRORS = REQUEST_COUNT_KINDS,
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

/* How far one count is ahead of another that was read at a different moment. */
static inline uint64_t counter_excess(uint64_t count, uint64_t base)
{
    return count > base ? count - base : 0;
}

static inline void counters_add(struct counters *counters, enum counter counter, uint64_t amount)
{
    counter_raise(&counters->values[counter], amount);
}

/* Takes any request, with its reply. */
static inline void counters_count_reply(struct counters *counters, const struct request *request,
                                        const struct reply *reply)
{
    request_counts_add(counters->values, request, reply);
    if (reply->status >= STATUS_TIMED_OUT)
        counters_add(counters, COUNTER_SERVER_ERRORS, 1);
}
