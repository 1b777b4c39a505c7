/* Little-endian encoding, for files and the peer protocol.
 *
 * A decoder that runs out of bytes returns zeroes from then on and remembers that it failed, so a
 * caller decodes a whole message and checks once. */
#pragma once

#include <endian.h>

#include "base/buffer.h"

/* Defines load_uN(), store_uN(), encode_uN() and decode_uN(). */
#define CODEC_DEFINE(bits, from_little, to_little)                                                 \
    static inline uint##bits##_t load_u##bits(const void *at)                                      \
    {                                                                                              \
        uint##bits##_t value;                                                                      \
        memcpy(&value, at, sizeof value);                                                          \
        return from_little(value);                                                                 \
    }                                                                                              \
    static inline void store_u##bits(void *at, uint##bits##_t value)                               \
    {                                                                                              \
        uint##bits##_t little = to_little(value);                                                  \
        memcpy(at, &little, sizeof little);                                                        \
    }                                                                                              \
    static inline void encode_u##bits(struct buffer *buffer, uint##bits##_t value)                 \
    {                                                                                              \
        store_u##bits(buffer_reserve(buffer, sizeof value), value);                                \
        buffer_commit(buffer, sizeof value);                                                       \
    }                                                                                              \
    static inline uint##bits##_t decode_u##bits(struct decoder *decoder)                           \
    {                                                                                              \
        struct slice field = decode_bytes(decoder, (bits) / 8);                                    \
        return field.length == 0 ? 0 : load_u##bits(field.bytes);                                  \
    }

struct decoder {
    struct slice rest;
    bool failed;
};

/* Fails the decoder unless `condition` holds. Returns whether it is still good. */
static inline bool decoder_require(struct decoder *decoder, bool condition)
{
    if (!condition)
        *decoder = (struct decoder){.failed = true};
    return !decoder->failed;
}

static inline struct slice decode_bytes(struct decoder *decoder, size_t length)
{
    if (length > decoder->rest.length) {
        *decoder = (struct decoder){.failed = true};
        return decoder->rest;
    }
    return slice_take(&decoder->rest, length);
}

CODEC_DEFINE(8, (uint8_t), (uint8_t))
CODEC_DEFINE(16, le16toh, htole16)
CODEC_DEFINE(32, le32toh, htole32)
CODEC_DEFINE(64, le64toh, htole64)

/* A slice travels as a 32-bit length and its bytes. */
static inline void encode_slice(struct buffer *buffer, struct slice slice)
{
    encode_u32(buffer, (uint32_t)slice.length);
    buffer_append(buffer, slice);
}

static inline struct slice decode_slice(struct decoder *decoder)
{
    return decode_bytes(decoder, decode_u32(decoder));
}

/* Whether there is more to decode. */
static inline bool decoder_has_more(const struct decoder *decoder)
{
    return decoder->rest.length > 0;
}
