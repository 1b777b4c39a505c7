/* A map that is still being written. It has one reference, and is published by sharing it. */
#ifndef FAWND_CLUSTER_MAP_MAP_EDIT_H
#define FAWND_CLUSTER_MAP_MAP_EDIT_H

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

/* Whether it differs from the map that it was copied from in more than its epoch. */
bool map_differs(const struct map *draft, const struct map *map);

/* Checks everything that map.h promises. */
bool map_check(const struct map *draft, struct error *error);

#endif
