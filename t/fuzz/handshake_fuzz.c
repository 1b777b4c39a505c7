/* The TLS handshake of the peer port, at a listener that accepts two secrets.
 *
 * The first byte picks the caller's key: the new one, the old one or a wrong one. The rest is the
 * body of fawnd's extension in its ClientHello, which is read only if the key is right. */
#include <openssl/err.h>

#include "base/util.h"
#include "peer/handshake.h"

enum { EXTENSION_TYPE = 0xfffa, FLIGHTS_MAX = 3 };

static const struct keyring keys = {.keys = {{1}, {2}, {3}}, .count = 2};
static const unsigned char *offered_key;
static struct slice extension;

static int offer_key(SSL *tls, const EVP_MD *digest, const unsigned char **name, size_t *name_bytes,
                     SSL_SESSION **session)
{
    (void)digest;
    *name = (const unsigned char *)SECRET_KEY_NAME;
    *name_bytes = sizeof SECRET_KEY_NAME - 1;
    *session = SSL_SESSION_new();
    return SSL_SESSION_set1_master_key(*session, offered_key, SECRET_KEY_BYTES) &&
           SSL_SESSION_set_cipher(*session,
                                  SSL_CIPHER_find(tls, (const unsigned char[]){0x13, 1})) &&
           SSL_SESSION_set_protocol_version(*session, TLS1_3_VERSION);
}

static int write_extension(SSL *tls, unsigned type, unsigned where, const unsigned char **bytes,
                           size_t *length, X509 *certificate, size_t position, int *alert,
                           void *context)
{
    (void)tls, (void)type, (void)where, (void)certificate, (void)position, (void)context;
    *alert = SSL_AD_INTERNAL_ERROR;
    *bytes = (const unsigned char *)extension.bytes;
    *length = extension.length;
    return 1;
}

static SSL *new_caller(void)
{
    static SSL_CTX *context;

    if (context == NULL) {
        context = SSL_CTX_new(TLS_client_method());
        SSL_CTX_set_psk_use_session_callback(context, offer_key);
        SSL_CTX_add_custom_ext(context, EXTENSION_TYPE,
                               SSL_EXT_CLIENT_HELLO | SSL_EXT_TLS1_3_ENCRYPTED_EXTENSIONS,
                               write_extension, NULL, NULL, NULL, NULL);
    }
    return SSL_new(context);
}

static bool shake_hands(struct handshake *handshake)
{
    static SSL_CTX *context;
    BIO *ends[2];
    bool is_open = false;

    if (context == NULL)
        context = handshake_new_context(&(struct error){{0}});

    SSL *caller = new_caller();
    SSL *listener = handshake_new_session(handshake, context, false);
    BIO_new_bio_pair(&ends[0], 0, &ends[1], 0);
    SSL_set_bio(caller, ends[0], ends[0]);
    SSL_set_bio(listener, ends[1], ends[1]);
    for (int flight = 0; flight < FLIGHTS_MAX && !is_open; flight++) {
        (void)SSL_connect(caller);
        is_open = SSL_do_handshake(listener) == 1;
    }
    SSL_free(caller);
    SSL_free(listener);
    ERR_clear_error();
    return is_open;
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length)
{
    struct handshake handshake = {.keyring = keys};

    if (length == 0)
        return 0;

    size_t choice = bytes[0] % 3;
    offered_key = keys.keys[choice];
    extension = (struct slice){(const char *)bytes + 1, length - 1};

    bool is_open = shake_hands(&handshake);
    assert(is_open == (choice < keys.count && extension.length > 0 &&
                       extension.length <= sizeof handshake.extension));
    assert(!is_open || handshake.choice == choice);

    /* No input is sealed with the newest key. */
    bool is_added = keyring_unseal(&handshake.keyring, sealed_keys_slice(&handshake.received)) ||
                    keyring_unseal(&handshake.keyring, extension);
    assert(!is_added);
    return 0;
}
