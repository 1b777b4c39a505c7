/* Making, comparing and checking maps. A new map has one reference, and may be edited until it is
 * shared. */
#pragma once

#include "base/random.h"
#include "cluster/map/map.h"

/* No nodes and no ranges. */
struct map *map_new(void);

/* What a new cluster starts from: epoch 0, no nodes, and one range with no members. */
struct map *map_new_cluster(struct random *random);

struct map *map_copy(const struct map *map);

/* The first epoch of a term that outranks all that a manager at `epoch` may have written since. */
uint64_t map_next_term(uint64_t epoch, uint32_t unix_seconds);

/* Takes a member out, and keeps the order of the others. */
void map_range_remove_member(struct map_range *range, size_t position);

bool map_node_equal(const struct map_node *a, const struct map_node *b);
bool map_range_equal(const struct map_range *a, const struct map_range *b);

/* Whether an edited copy differs from its original in more than the epoch. */
bool map_differs(const struct map *copy, const struct map *map);

/* Checks everything that map.h promises. */
bool map_check(const struct map *map, struct error *error);

/* For assertions: whether each chain of `next` is a safe step from its chain in `map`. */
bool map_may_follow(const struct map *next, const struct map *map);
