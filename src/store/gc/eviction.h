/* The eviction policy, with store_floor_for_bytes(): the oldest records go first. The store only
 * names them. Its chain evicts, by appending again those that were read, and then a watermark. */
#pragma once

#include "store/log/state.h"

struct victim {
    struct segment *segment; /* NULL if nothing can be evicted */
    struct store *store;
    uint64_t floor;
};

/* The oldest segment that is not below a floor yet, or only enough of it to free about `keys`. */
struct victim eviction_choose(const struct volume *volume, uint64_t keys);
