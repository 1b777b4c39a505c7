#include "item/decimal.h"

static bool is_space(char byte)
{
    return byte == ' ' || (byte >= '\t' && byte <= '\r');
}

static bool is_digit(char byte)
{
    return byte >= '0' && byte <= '9';
}

bool decimal_parse(struct slice text, uint64_t *number)
{
    size_t at = 0;
    uint64_t sum = 0;

    while (at < text.length && is_space(text.bytes[at]))
        at++;
    if (at < text.length && text.bytes[at] == '+')
        at++;
    if (at == text.length || !is_digit(text.bytes[at]))
        return false;
    for (; at < text.length && is_digit(text.bytes[at]); at++) {
        if (__builtin_mul_overflow(sum, 10U, &sum) ||
            __builtin_add_overflow(sum, (unsigned)(text.bytes[at] - '0'), &sum))
            return false;
    }
    *number = sum;
    return at == text.length || is_space(text.bytes[at]) || text.bytes[at] == '\0';
}
