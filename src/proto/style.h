/* What a parser tells the formatter, packed into a request's `style`:
 *
 *     63            32 31     24 23     16 15           0
 *     | detail        | opcode  | code    | style_bit    |
 *
 * The code is the enum admin_command of a barrier, and otherwise an enum fault that the parser has
 * already decided on. The opcode is binary's. The detail is binary's opaque, or the meta flags to
 * return, as a list of enum meta_field. */
#pragma once

#include "item/request.h"

enum style_bit {
    STYLE_TEXT = 1 << 0,
    STYLE_META = 1 << 1,
    STYLE_BINARY = 1 << 2,
    STYLE_DEBUG = 1 << 3,     /* the meta command `me` */
    STYLE_QUIET = 1 << 4,     /* noreply, q, or a quiet opcode: each hides something different */
    STYLE_MORE_KEYS = 1 << 5, /* the next request is a part of the same get */
    STYLE_WITH_CAS = 1 << 6,
    STYLE_WITH_KEY = 1 << 7,
    STYLE_WITH_VALUE = 1 << 8,
    STYLE_UNLESS_CAS = 1 << 9, /* no value if the item's CAS is the request's */
    STYLE_BASE64 = 1 << 10,
    STYLE_ZERO_CAS = 1 << 11, /* -C */
};

enum {
    STYLE_CODE_SHIFT = 16,
    STYLE_OPCODE_SHIFT = 24,
    STYLE_DETAIL_SHIFT = 32,
    META_FIELD_BITS = 4, /* no flag may repeat, so the eight that return something always fit */
};

enum meta_field {
    FIELD_END,
    FIELD_CAS,
    FIELD_FLAGS,
    FIELD_FETCHED,
    FIELD_KEY,
    FIELD_IDLE,
    FIELD_OPAQUE,
    FIELD_SIZE,
    FIELD_TTL,
    FIELD_EARLY_TTL, /* asked for before N or T, which memcached applies in the order given */
};

static inline bool style_has(const struct request *request, enum style_bit bit)
{
    return (request->style & bit) != 0;
}

static inline uint8_t style_code(const struct request *request)
{
    return (uint8_t)(request->style >> STYLE_CODE_SHIFT);
}

static inline uint8_t style_opcode(const struct request *request)
{
    return (uint8_t)(request->style >> STYLE_OPCODE_SHIFT);
}

static inline uint32_t style_detail(const struct request *request)
{
    return (uint32_t)(request->style >> STYLE_DETAIL_SHIFT);
}

static inline void style_set_code(struct request *request, unsigned code)
{
    request->style &= ~((uint64_t)UINT8_MAX << STYLE_CODE_SHIFT);
    request->style |= (uint64_t)code << STYLE_CODE_SHIFT;
}
