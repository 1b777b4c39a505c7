#include "cluster/manager/min_tree.h"

#include <math.h>

#include "base/memory.h"

void tournament_init(struct tournament *tournament, size_t count)
{
    *tournament = (struct tournament){
        .count = count,
        .keys = memory_zeroed(count, sizeof *tournament->keys),
        .winners = memory_zeroed(2 * count, sizeof *tournament->winners),
    };
    for (size_t i = 0; i < 2 * count; i++)
        tournament->winners[i] = TOURNAMENT_NOBODY;
}

void tournament_free(struct tournament *tournament)
{
    free(tournament->keys);
    free(tournament->winners);
}

static size_t play(struct tournament *tournament, size_t a, size_t b)
{
    tournament->steps++;
    if (a == TOURNAMENT_NOBODY || b == TOURNAMENT_NOBODY ||
        tournament->keys[a] == tournament->keys[b])
        return min_size(a, b);
    return tournament->keys[a] < tournament->keys[b] ? a : b;
}

void tournament_set(struct tournament *tournament, size_t position, double key)
{
    size_t *winners = tournament->winners;
    size_t at = tournament->count + position;

    tournament->keys[position] = key;
    winners[at] = isinf(key) ? TOURNAMENT_NOBODY : position;
    for (at /= 2; at > 0; at /= 2)
        winners[at] = play(tournament, winners[2 * at], winners[2 * at + 1]);
}

size_t tournament_best(struct tournament *tournament, size_t first, size_t end, size_t rival)
{
    size_t best = rival;

    for (first += tournament->count, end += tournament->count; first < end; first /= 2, end /= 2) {
        if (first % 2 == 1)
            best = play(tournament, best, tournament->winners[first++]);
        if (end % 2 == 1)
            best = play(tournament, best, tournament->winners[--end]);
    }
    return best;
}
