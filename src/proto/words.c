#include "proto/words.h"

enum { WRAPPED_TTL_MIN_SECONDS = -30 * 24 * 60 * 60 };

bool word_to_u32(struct slice word, uint32_t *number)
{
    uint64_t wide;

    if (!decimal_parse(word, &wide) || wide > UINT32_MAX)
        return false;
    *number = (uint32_t)wide;
    return true;
}

bool word_to_i64(struct slice word, int64_t *number)
{
    bool negative = word.length > 1 && word.bytes[0] == '-' && word.bytes[1] >= '0';
    uint64_t magnitude;

    slice_take(&word, negative ? 1 : 0);
    if (!decimal_parse(word, &magnitude) || magnitude > INT64_MAX)
        return false;
    *number = negative ? -(int64_t)magnitude : (int64_t)magnitude;
    return true;
}

bool word_to_ttl(struct slice word, int64_t *ttl)
{
    const int64_t wrap = (int64_t)UINT32_MAX + 1;

    if (!word_to_i64(word, ttl))
        return false;
    if (*ttl >= wrap + WRAPPED_TTL_MIN_SECONDS && *ttl < wrap)
        *ttl -= wrap;
    return true;
}
