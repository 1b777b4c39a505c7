/* A segment tree: finds the smallest key in any interval of an array, in logarithmic time. */
#pragma once

#include "base/util.h"

#define MIN_TREE_NONE SIZE_MAX

struct min_tree {
    size_t count;
    double *keys;   /* an infinite key is never found */
    size_t *minima; /* a binary tree in an array, whose second half is the leaves */
    uint64_t steps; /* comparisons so far */
};

/* All keys start infinite. */
void min_tree_init(struct min_tree *tree, size_t count);
void min_tree_free(struct min_tree *tree);

void min_tree_set(struct min_tree *tree, size_t position, double key);

/* Of `best_so_far` and the positions from `first` up to `end`, the first with the smallest key.
 * Takes and may return MIN_TREE_NONE. Counts its comparisons in `steps`. */
size_t min_tree_best(struct min_tree *tree, size_t first, size_t end, size_t best_so_far);
