/* A map that is still being written. It has one reference, and is published by sharing it. */
#ifndef FAWND_CLUSTER_MAP_MAP_EDIT_H
#define FAWND_CLUSTER_MAP_MAP_EDIT_H

#include "base/random.h"
#include "cluster/map/map.h"

/* No nodes and no ranges. */
struct map *draft_blank(void);

/* What a new cluster starts from: epoch 0, no nodes, and one range with no members. */
struct map *draft_found(struct random *random);

struct map *draft_copy(const struct map *map);

/* The first epoch of a term that outranks all that a manager at `epoch` may have written since. */
uint64_t draft_next_term(uint64_t epoch, uint32_t unix_seconds);

/* Takes a member out, and keeps the order of the others. */
void draft_remove_member(struct map_range *range, size_t position);

bool draft_same_node(const struct map_node *a, const struct map_node *b);
bool draft_same_range(const struct map_range *a, const struct map_range *b);

/* Whether it differs from the map that it was copied from in more than its epoch. */
bool draft_differs(const struct map *draft, const struct map *map);

/* Checks everything that map.h promises. */
bool draft_check(const struct map *draft, struct error *error);

#endif
