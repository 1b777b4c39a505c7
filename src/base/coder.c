#include "base/coder.h"

#define CODER_DEFINE(name, pointer)                                                                \
    void code_##name(struct coder *coder, pointer field)                                           \
    {                                                                                              \
        if (coder->in != NULL)                                                                     \
            *field = decode_##name(coder->in);                                                     \
        else                                                                                       \
            encode_##name(coder->out, *field);                                                     \
    }

CODER_DEFINE(u8, uint8_t *)
CODER_DEFINE(u16, uint16_t *)
CODER_DEFINE(u32, uint32_t *)
CODER_DEFINE(u64, uint64_t *)
CODER_DEFINE(span, struct span *)

void code_bool(struct coder *coder, bool *field)
{
    if (coder->in != NULL)
        *field = decode_u8(coder->in) != 0;
    else
        encode_u8(coder->out, *field);
}

void code_flags(struct coder *coder, bool *const *fields)
{
    uint8_t bits = 0;

    for (unsigned i = 0; coder->in == NULL && fields[i] != NULL; i++)
        bits |= (uint8_t)(*fields[i] << i);
    code_u8(coder, &bits);
    for (unsigned i = 0; coder->in != NULL && fields[i] != NULL; i++)
        *fields[i] = bits >> i & 1;
}

void code_small(struct coder *coder, uint8_t *field, uint8_t most)
{
    code_u8(coder, field);
    if (!coder_require(coder, *field <= most))
        *field = 0;
}

void code_count(struct coder *coder, size_t width_bytes, size_t *field, size_t most)
{
    size_t count = coder->in != NULL ? 0 : *field;

    for (size_t shift = 0; shift < 8 * width_bytes; shift += 8) {
        uint8_t byte = (uint8_t)(count >> shift);

        code_u8(coder, &byte);
        count |= (size_t)byte << shift;
    }
    if (coder->in != NULL)
        *field = decoder_require(coder->in, count <= most) ? count : 0;
}

void code_text(struct coder *coder, char *text, size_t room_bytes)
{
    size_t length = coder->in != NULL ? 0 : strlen(text);

    code_count(coder, sizeof(uint16_t), &length, room_bytes - 1);
    if (coder->in == NULL) {
        buffer_append(coder->out, (struct slice){text, length});
        return;
    }
    *slice_write(text, decode_bytes(coder->in, length)) = '\0';
    decoder_require(coder->in, strlen(text) == length);
}
