/* A row of keys that change, and the smallest of any stretch of it in logarithmic time. */
#ifndef FAWND_CLUSTER_MANAGER_MIN_TREE_H
#define FAWND_CLUSTER_MANAGER_MIN_TREE_H

#include "base/util.h"

#define MIN_TREE_NONE SIZE_MAX

struct min_tree {
    size_t count;
    double *keys;   /* an infinite key never wins */
    size_t *minima; /* a binary tree in an array, with the row as its second half */
    uint64_t steps; /* comparisons so far */
};

/* All keys start infinite. */
void min_tree_init(struct min_tree *tree, size_t count);
void min_tree_free(struct min_tree *tree);

void min_tree_set(struct min_tree *tree, size_t position, double key);

/* The best of `rival` and the positions from `first` up to `end`; the earlier one on a tie. Takes
 * and may return MIN_TREE_NONE. */
size_t min_tree_best(struct min_tree *tree, size_t first, size_t end, size_t best_so_far);

#endif
