/* A stretch of the ring: all hashes that start with the same `depth` bits.
 *
 * Ranges only ever halve and rejoin, so two spans are either nested or apart. */
#pragma once

#include "base/codec.h"

enum { SPAN_DEPTH_MAX = 16 };

struct span {
    uint64_t first; /* its bits past `depth` are 0 */
    uint8_t depth;  /* 0 is the whole ring */
};

/* For printf: "c000/2" is the last quarter of the ring. */
#define SPAN_FORMAT "%04x/%u"
#define SPAN_ARGUMENTS(span) (unsigned)((span).first >> 48), (unsigned)(span).depth

static inline uint64_t span_last(struct span span)
{
    return span.first | (UINT64_MAX >> span.depth);
}

static inline bool span_has(struct span span, uint64_t hash)
{
    return hash >= span.first && hash <= span_last(span);
}

static inline bool span_equal(struct span a, struct span b)
{
    return a.first == b.first && a.depth == b.depth;
}

static inline bool span_covers(struct span outer, struct span inner)
{
    return outer.depth <= inner.depth && span_has(outer, inner.first);
}

static inline bool span_overlaps(struct span a, struct span b)
{
    return span_covers(a, b) || span_covers(b, a);
}

static inline struct span span_half(struct span span, bool upper)
{
    uint64_t bit = upper ? UINT64_C(1) << (63 - span.depth) : 0;
    return (struct span){span.first | bit, (uint8_t)(span.depth + 1)};
}

/* The span of which this one is a half. */
static inline struct span span_parent(struct span span)
{
    assert(span.depth > 0);
    uint8_t depth = (uint8_t)(span.depth - 1);
    return (struct span){span.first & ~(UINT64_MAX >> depth), depth};
}

static inline void encode_span(struct buffer *buffer, struct span span)
{
    encode_u16(buffer, (uint16_t)(span.first >> 48));
    encode_u8(buffer, span.depth);
}

static inline struct span decode_span(struct decoder *decoder)
{
    struct span span = {.first = (uint64_t)decode_u16(decoder) << 48};

    span.depth = decode_u8(decoder);
    if (span.depth > SPAN_DEPTH_MAX || (span.first << span.depth) != 0) {
        *decoder = (struct decoder){.failed = true};
        return (struct span){0};
    }
    return span;
}
