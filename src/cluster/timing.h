/* The cluster's periods and timeouts. Safety rests only on LEASE_MS and its margin. */
#pragma once

enum {
    HEARTBEAT_MS = 100,
    LEASE_MS = 600,
    LEASE_MARGIN_MS = 30, /* the granter waits this much longer: clocks may differ in rate by 5% */
    SUSPICION_MS = 800,   /* a node that is silent for this long is taken to be down */
};
