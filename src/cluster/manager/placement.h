/* Where ranges belong: how many there should be, and which nodes are their targets. */
#pragma once

#include "cluster/map/map.h"

/* What placement may do with a node. */
enum placement_state {
    PLACEMENT_NONE,   /* it is nobody's target */
    PLACEMENT_LOST,   /* where it is out of the chain, another takes its place if one can */
    PLACEMENT_FROZEN, /* it neither gains nor loses */
    PLACEMENT_OPEN,   /* it has a capacity, and gets its share */
};

/* A range splits if it is shallower than `least`, and merges if it is deeper than `most`. */
struct depths {
    uint8_t least;
    uint8_t most;
};

struct depths placement_depths(const struct map *map);

/* Changes as few targets as it can so that each range has enough, across zones; and, if
 * `balances`, so that nodes hold their share by capacity. The first target is the one to be head.
 * Ranges that are to merge get the same targets. `states` has an enum placement_state for each of
 * the map's nodes. Returns how many steps that took. */
uint64_t placement_run(struct map *map, const uint8_t *states, bool balances);
