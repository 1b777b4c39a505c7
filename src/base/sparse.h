/* A list of up to eight numbers, most of which are 0: a byte with a bit for each that is not, and
 * then those. */
#pragma once

#include "base/codec.h"

static inline void encode_sparse(struct buffer *out, const uint64_t *numbers, size_t count)
{
    char *start = buffer_reserve(out, 1 + count * sizeof *numbers);
    char *at = start + 1;
    unsigned mask = 0;

    for (size_t i = 0; i < count; i++) {
        if (numbers[i] == 0)
            continue;
        mask |= 1U << i;
        store_u64(at, numbers[i]);
        at += sizeof *numbers;
    }
    store_u8(start, (uint8_t)mask);
    buffer_commit(out, (size_t)(at - start));
}

static inline void decode_sparse(struct decoder *in, uint64_t *numbers, size_t count)
{
    unsigned mask = decode_u8(in);

    for (size_t i = 0; i < count; i++)
        numbers[i] = mask & (1U << i) ? decode_u64(in) : 0;
}
