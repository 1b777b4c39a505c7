/* A row of keys that change, and the smallest of any stretch of it in logarithmic time. */
#ifndef FAWND_CLUSTER_MANAGER_MIN_TREE_H
#define FAWND_CLUSTER_MANAGER_MIN_TREE_H

#include "base/util.h"

#define TOURNAMENT_NOBODY SIZE_MAX

struct tournament {
    size_t count;
    double *keys;    /* an infinite key never wins */
    size_t *winners; /* a binary tree in an array, with the row as its second half */
    uint64_t steps;  /* comparisons so far */
};

/* All keys start infinite. */
void tournament_init(struct tournament *tournament, size_t count);
void tournament_free(struct tournament *tournament);

void tournament_set(struct tournament *tournament, size_t position, double key);

/* The best of `rival` and the positions from `first` up to `end`; the earlier one on a tie. Takes
 * and may return TOURNAMENT_NOBODY. */
size_t tournament_best(struct tournament *tournament, size_t first, size_t end, size_t rival);

#endif
