#include "cluster/manager/min_tree.h"

#include <math.h>

#include "base/memory.h"

void min_tree_init(struct min_tree *tree, size_t count)
{
    *tree = (struct min_tree){
        .count = count,
        .keys = memory_zeroed(count, sizeof *tree->keys),
        .minima = memory_zeroed(2 * count, sizeof *tree->minima),
    };
    for (size_t i = 0; i < 2 * count; i++)
        tree->minima[i] = MIN_TREE_NONE;
}

void min_tree_free(struct min_tree *tree)
{
    free(tree->keys);
    free(tree->minima);
}

static size_t smaller(struct min_tree *tree, size_t a, size_t b)
{
    tree->steps++;
    if (a == MIN_TREE_NONE || b == MIN_TREE_NONE || tree->keys[a] == tree->keys[b])
        return min_size(a, b);
    return tree->keys[a] < tree->keys[b] ? a : b;
}

void min_tree_set(struct min_tree *tree, size_t position, double key)
{
    size_t *minima = tree->minima;
    size_t at = tree->count + position;

    assert(position < tree->count);
    tree->keys[position] = key;
    minima[at] = isinf(key) ? MIN_TREE_NONE : position;
    for (at /= 2; at > 0; at /= 2)
        minima[at] = smaller(tree, minima[2 * at], minima[2 * at + 1]);
}

size_t min_tree_best(struct min_tree *tree, size_t first, size_t end, size_t best_so_far)
{
    size_t best = best_so_far;

    for (first += tree->count, end += tree->count; first < end; first /= 2, end /= 2) {
        if (first % 2 == 1)
            best = smaller(tree, best, tree->minima[first++]);
        if (end % 2 == 1)
            best = smaller(tree, best, tree->minima[--end]);
    }
    return best;
}
