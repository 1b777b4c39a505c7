/* A seeded generator (SplitMix64), so that a simulation replays exactly. A server seeds it from
 * the kernel. Not for keys or tokens. */
#pragma once

#include "base/util.h"

struct random {
    uint64_t state;
};

static inline uint64_t random_next(struct random *random)
{
    uint64_t mixed = random->state += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ (mixed >> 30)) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111eb;
    return mixed ^ (mixed >> 31);
}

/* Returns a number from 0 to `bound` - 1. */
static inline uint64_t random_below(struct random *random, uint64_t bound)
{
    assert(bound > 0);
    return random_next(random) % bound;
}

/* Returns an identifier, which is never 0. */
static inline uint64_t random_id(struct random *random)
{
    return max_u64(random_next(random), 1);
}
