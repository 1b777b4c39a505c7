/* Works out whether a cluster's data would fit after a drain, or with more replicas. */
#pragma once

#include "cluster/protocol/admin.h"

/* The nodes that are up, and would hold data. */
struct forecast {
    size_t nodes;
    size_t copies;
    uint64_t capacity_bytes;
    struct amount data; /* in one copy of the ring */
    bool fits;
    bool evicts;      /* some of them lack -M */
    bool is_evicting; /* already */
};

/* `status` is the manager's. The nodes that `preview` names are taken to be gone. */
struct forecast forecast_room(const struct admin_reply *preview, const struct admin_reply *status,
                              size_t replicas);
