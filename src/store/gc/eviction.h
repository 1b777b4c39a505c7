/* The eviction policy: the oldest records go first. The store only names them. Its chain evicts, by
 * appending again the items that were read, and then a watermark. This also implements
 * store_floor_for_bytes(). */
#ifndef FAWND_STORE_GC_EVICTION_H
#define FAWND_STORE_GC_EVICTION_H

#include "store/log/state.h"

struct victim {
    struct segment *segment;
    struct store *store; /* NULL if nothing can be evicted */
    uint64_t floor;
};

/* The oldest segment that is not below a floor yet, or only enough of it to free about `keys`. */
struct victim eviction_choose(const struct volume *volume, uint64_t keys);

#endif
