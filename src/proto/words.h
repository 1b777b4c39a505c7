/* The words and numbers of a command line. */
#pragma once

#include "item/decimal.h"

static inline void words_skip_spaces(struct slice *line)
{
    while (line->length > 0 && line->bytes[0] == ' ')
        slice_take(line, 1);
}

/* Removes the next word, and the spaces before it, from `line`. Empty when there is none. */
static inline struct slice word_next(struct slice *line)
{
    size_t length = 0;

    words_skip_spaces(line);
    while (length < line->length && line->bytes[length] != ' ')
        length++;
    return slice_take(line, length);
}

/* As decimal_parse(). Each returns false unless the word is a number in the range of its type. */
bool word_to_u32(struct slice word, uint32_t *number);
bool word_to_i64(struct slice word, int64_t *number);

/* libmemcached prints a negative TTL as an unsigned 32-bit number. Those down to minus 30 days come
 * back negative; the rest are Unix times, so that dates past 2038 work. */
bool word_to_ttl(struct slice word, int64_t *ttl);
