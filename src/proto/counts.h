/* memcached's counters of requests and their outcomes. */
#pragma once

#include <stdatomic.h>

#include "item/request.h"

/* X(constant, name in `stats`), in memcached's order. */
#define REQUEST_COUNTS(X)                                                                          \
    X(COUNT_CMD_GET, cmd_get)                                                                      \
    X(COUNT_CMD_SET, cmd_set)                                                                      \
    X(COUNT_CMD_FLUSH, cmd_flush)                                                                  \
    X(COUNT_CMD_TOUCH, cmd_touch)                                                                  \
    X(COUNT_CMD_META, cmd_meta)                                                                    \
    X(COUNT_GET_HITS, get_hits)                                                                    \
    X(COUNT_GET_MISSES, get_misses)                                                                \
    X(COUNT_GET_EXPIRED, get_expired)                                                              \
    X(COUNT_GET_FLUSHED, get_flushed)                                                              \
    X(COUNT_DELETE_MISSES, delete_misses)                                                          \
    X(COUNT_DELETE_HITS, delete_hits)                                                              \
    X(COUNT_INCR_MISSES, incr_misses)                                                              \
    X(COUNT_INCR_HITS, incr_hits)                                                                  \
    X(COUNT_DECR_MISSES, decr_misses)                                                              \
    X(COUNT_DECR_HITS, decr_hits)                                                                  \
    X(COUNT_CAS_MISSES, cas_misses)                                                                \
    X(COUNT_CAS_HITS, cas_hits)                                                                    \
    X(COUNT_CAS_BADVAL, cas_badval)                                                                \
    X(COUNT_TOUCH_HITS, touch_hits)                                                                \
    X(COUNT_TOUCH_MISSES, touch_misses)                                                            \
    X(COUNT_STORE_TOO_LARGE, store_too_large)                                                      \
    X(COUNT_STORE_NO_MEMORY, store_no_memory)                                                      \
    X(COUNT_TOTAL_ITEMS, total_items)

enum request_count {
#define X(constant, name) constant,
    REQUEST_COUNTS(X)
#undef X
        REQUEST_COUNT_KINDS
};

/* Call it with each request that came from a parser, and its reply. `counts` has an element for
 * each enum request_count. */
void request_counts_add(_Atomic uint64_t *counts, const struct request *request,
                        const struct reply *reply);

const char *request_count_name(enum request_count count);

static inline uint64_t counter_read(const _Atomic uint64_t *count)
{
    return atomic_load_explicit(count, memory_order_relaxed);
}

/* With one writer there is no need for a locked instruction. */
static inline void counter_raise(_Atomic uint64_t *count, uint64_t amount)
{
    atomic_store_explicit(count, counter_read(count) + amount, memory_order_relaxed);
}
