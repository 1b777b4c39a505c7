/* Stores that are too small. The data of a run that is not tiny fits the usual stores many times
 * over, so the run fails if one of these makes anything be evicted. */
#pragma once

#include "sim.h"

bool mistype_size(struct sim *sim);
bool join_tiny_node(struct sim *sim);
bool join_small_node(struct sim *sim);

/* Every node is left with about the room that it needs, and one stays away for others to copy. */
bool squeeze_all(struct sim *sim);
