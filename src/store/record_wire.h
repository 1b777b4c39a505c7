/* Records as they travel between nodes, which is not how they are laid out in a segment. What is
 * decoded points into the decoder's bytes. */
#pragma once

#include "base/codec.h"
#include "base/hash.h"
#include "store/record.h"

/* A larger value is not read, received or sent until memory has been found for it. */
enum { SMALL_VALUE_MAX_BYTES = 16 * KIB };

static inline void record_encode_key(struct buffer *out, struct slice key)
{
    encode_u8(out, (uint8_t)key.length);
    buffer_append(out, key);
}

static inline struct slice record_decode_key(struct decoder *in, bool is_expected)
{
    struct slice key = decode_bytes(in, decode_u8(in));

    decoder_require(in, key.length <= KEY_MAX_BYTES && (key.length > 0) == is_expected);
    return key;
}

/* The version is left out: the caller sends it, and sets it before decoding. */
void record_to_wire(struct buffer *out, const struct record *record);
void record_from_wire(struct decoder *in, struct record *record);

/* Where on the ring a put or a delete belongs. */
static inline uint64_t record_hash(uint64_t secret, const struct record *record)
{
    return hash_key(secret, record->item.key);
}
