#include "proto/words.h"

#include "item/decimal.h"

bool word_to_u64(struct slice word, uint64_t *number)
{
    return decimal_parse(word, number);
}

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
