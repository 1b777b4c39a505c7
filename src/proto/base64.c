#include "proto/base64.h"

#include <openssl/evp.h>

bool base64_decode_key(struct slice text, struct decoded_key *key)
{
    if (text.length == 0 || text.length % 4 != 0 || text.length > BASE64_KEY_MAX_BYTES)
        return false;

    /* OpenSSL takes padding anywhere, and decodes it as zeroes. */
    const char *padding = memchr(text.bytes, '=', text.length);
    size_t padding_bytes = padding == NULL ? 0 : (size_t)(text.bytes + text.length - padding);
    if (padding_bytes > 2 || (padding_bytes == 2 && padding[1] != '='))
        return false;

    size_t padded_bytes = text.length / 4 * 3;
    int decoded_bytes = EVP_DecodeBlock((unsigned char *)key->bytes,
                                        (const unsigned char *)text.bytes, (int)text.length);
    key->length = padded_bytes - padding_bytes;
    return decoded_bytes == (int)padded_bytes && key->length <= KEY_MAX_BYTES;
}

char *base64_write_key(char *at, struct slice key)
{
    assert(key.length <= KEY_MAX_BYTES);
    return at +
           EVP_EncodeBlock((unsigned char *)at, (const unsigned char *)key.bytes, (int)key.length);
}
