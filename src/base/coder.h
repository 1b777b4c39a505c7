/* Lets one function both encode and decode a message, so that its layout is written once, as in
 * XDR. Each code_*() appends a field if the coder encodes, and fills it in if the coder decodes.
 * Encoding never writes to a field, so it is safe to cast `const` away for it.
 *
 * This costs a call for each field, so the path of a request uses codec.h itself. */
#pragma once

#include "base/span.h"

/* One of the two is NULL. */
struct coder {
    struct buffer *out;
    struct decoder *in;
};

#define ENCODER(buffer) (&(struct coder){.out = (buffer)})
#define DECODER(decoder) (&(struct coder){.in = (decoder)})

void code_u8(struct coder *coder, uint8_t *field);
void code_u16(struct coder *coder, uint16_t *field);
void code_u32(struct coder *coder, uint32_t *field);
void code_u64(struct coder *coder, uint64_t *field);
void code_span(struct coder *coder, struct span *field);
void code_bool(struct coder *coder, bool *field);

/* Up to eight bools in one byte, the first in its lowest bit. */
#define CODE_FLAGS(coder, ...) code_flags((coder), (bool *const[]){__VA_ARGS__, NULL})
void code_flags(struct coder *coder, bool *const *fields);

/* A byte, and a count of `width_bytes`. One above `most` fails the decoder, and is read as 0. */
void code_small(struct coder *coder, uint8_t *field, uint8_t most);
void code_count(struct coder *coder, size_t width_bytes, size_t *field, size_t most);

/* A string travels as a 16-bit length and its bytes. One that does not fit fails the decoder. */
#define CODE_TEXT(coder, array) code_text((coder), (array), sizeof(array))
void code_text(struct coder *coder, char *text, size_t room_bytes);

/* Fails the decoder, if there is one, unless `condition` holds. Returns whether all is well. */
static inline bool coder_require(struct coder *coder, bool condition)
{
    return coder->in == NULL || decoder_require(coder->in, condition);
}

/* Whether a message has a field at its end that may be missing, as from an older release. An
 * encoder goes by `is_sent`. */
static inline bool coder_has_more(const struct coder *coder, bool is_sent)
{
    return coder->in == NULL ? is_sent : decoder_has_more(coder->in);
}
