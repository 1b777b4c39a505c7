/* The answer to COMMAND_COUNT: what the whole ring holds, with each item counted once. */
#pragma once

#include "base/codec.h"

struct tally {
    uint64_t items;
    uint64_t bytes;
    uint64_t evictions; /* decided by the ranges' current heads since they started */
    uint64_t evicted_unfetched;
    uint64_t rescues;          /* items that eviction kept because they had been read */
    uint64_t ranges_uncounted; /* did not answer in time, and are missing from the sums */
};

void tally_add(struct tally *sum, const struct tally *part);
void tally_encode(struct buffer *buffer, const struct tally *tally);
struct tally tally_decode(struct slice bytes);
