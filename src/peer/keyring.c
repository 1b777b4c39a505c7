/* Keys are sealed with AES-256 key wrap (RFC 3394), which adds eight bytes. */
#include "peer/keyring.h"

#include <openssl/err.h>
#include <openssl/hmac.h>

#include "base/util.h"

enum { WRAP_BYTES = 8 };

size_t keyring_find(const struct keyring *keyring, const unsigned char *key)
{
    size_t position = 0;

    while (position < keyring->count &&
           CRYPTO_memcmp(keyring->keys[position], key, SECRET_KEY_BYTES) != 0)
        position++;
    return position;
}

bool keyring_put_first(struct keyring *keyring, const unsigned char *key)
{
    size_t position = keyring_find(keyring, key);

    if (position == SECRET_KEYS_MAX)
        return false;
    keyring->count += position == keyring->count;
    memmove(keyring->keys + 1, keyring->keys, position * SECRET_KEY_BYTES);
    memcpy(keyring->keys[0], key, SECRET_KEY_BYTES);
    return true;
}

void keyring_derive(const struct keyring *keyring, size_t position, const char *purpose,
                    unsigned char *derived)
{
    assert(position < keyring->count);
    /* The key itself was made with HMAC, so this can fail only for lack of memory. */
    if (HMAC(EVP_sha256(), keyring->keys[position], SECRET_KEY_BYTES,
             (const unsigned char *)purpose, strlen(purpose), derived, NULL) == NULL)
        abort();
}

/* Returns the length of the output, or 0 on failure. */
static size_t wrap(const struct keyring *keyring, bool seals, struct slice input,
                   unsigned char output[KEYRING_SEALED_MAX_BYTES])
{
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    unsigned char key[SECRET_KEY_BYTES];
    int length = 0;

    if (cipher == NULL)
        return 0;
    keyring_derive(keyring, 0, "fawnd older keys 1", key);
    EVP_CIPHER_CTX_set_flags(cipher, EVP_CIPHER_CTX_FLAG_WRAP_ALLOW);
    if (EVP_CipherInit_ex(cipher, EVP_aes_256_wrap(), NULL, key, NULL, seals) != 1 ||
        EVP_CipherUpdate(cipher, output, &length, (const unsigned char *)input.bytes,
                         (int)input.length) != 1) {
        length = 0;
        ERR_clear_error();
    }
    EVP_CIPHER_CTX_free(cipher);
    OPENSSL_cleanse(key, sizeof key);
    return length > 0 ? (size_t)length : 0;
}

struct sealed_keys keyring_seal(const struct keyring *keyring)
{
    struct slice older = {(const char *)(keyring->keys + 1),
                          (keyring->count - 1) * SECRET_KEY_BYTES};
    struct sealed_keys sealed = {0};

    if (keyring->count > 1)
        sealed.length = wrap(keyring, true, older, sealed.bytes);
    return sealed;
}

bool keyring_unseal(struct keyring *keyring, struct slice sealed)
{
    unsigned char older[KEYRING_SEALED_MAX_BYTES];
    size_t count_before = keyring->count;

    if (sealed.length < SECRET_KEY_BYTES || sealed.length > KEYRING_SEALED_MAX_BYTES ||
        sealed.length % SECRET_KEY_BYTES != WRAP_BYTES)
        return false;

    size_t length = wrap(keyring, false, sealed, older);
    for (size_t at = 0; at + SECRET_KEY_BYTES <= length; at += SECRET_KEY_BYTES)
        if (keyring->count < SECRET_KEYS_MAX && keyring_find(keyring, older + at) == keyring->count)
            memcpy(keyring->keys[keyring->count++], older + at, SECRET_KEY_BYTES);
    OPENSSL_cleanse(older, sizeof older);
    return keyring->count > count_before;
}
