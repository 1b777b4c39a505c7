/* The cluster's periods and timeouts. Most follow from its failure timeout, which is how long a
 * silent node is waited for. Safety rests on none of those: only on each lease being waited out. */
#pragma once

#include "base/util.h"

enum {
    HEARTBEAT_MS = 100,

    FAILURE_TIMEOUT_DEFAULT_MS = 800,
    FAILURE_TIMEOUT_MIN_MS = 400,
    FAILURE_TIMEOUT_MAX_MS = 60000,

    LEASE_MIN_MS = 2 * HEARTBEAT_MS,
    /* Release 0.1 knows only this length. It is also what a node that has restarted waits out. */
    LEASE_MAX_MS = 600,
    LEASE_RENEW_MS = 50, /* while a node has clients; heartbeats alone renew an idle node's */
};

static inline uint32_t timing_lease_ms(uint32_t failure_timeout_ms)
{
    return (uint32_t)min_u64(max_u64(failure_timeout_ms / 4, LEASE_MIN_MS), LEASE_MAX_MS);
}

/* How long the giver of a lease waits for it. Clocks may differ in rate by 5%, and tick whole ms.
 */
static inline uint32_t timing_lease_wait_ms(uint32_t lease_ms)
{
    return lease_ms + lease_ms / 20 + 2;
}

/* A node that was heard this recently is taken to be alive. */
static inline uint32_t timing_fresh_ms(uint32_t failure_timeout_ms)
{
    return (uint32_t)max_u64(failure_timeout_ms * 3 / 8, 3UL * HEARTBEAT_MS);
}

/* A new manager suspects nobody for this long, so that the nodes have time to find it. */
static inline uint32_t timing_grace_ms(uint32_t failure_timeout_ms)
{
    return failure_timeout_ms + timing_lease_ms(failure_timeout_ms);
}

/* A link that has not answered for this long is dialed afresh. After a partition, a new connection
 * gets through before an old one retransmits. */
static inline uint32_t timing_redial_ms(uint32_t failure_timeout_ms)
{
    return failure_timeout_ms * 3 / 2;
}

/* By this time a failover should be over. */
static inline uint32_t timing_failover_ms(uint32_t failure_timeout_ms)
{
    return failure_timeout_ms + 1200;
}
