/* The ClientHello and the listener's EncryptedExtensions carry one extension of fawnd's own: a u8
 * that is 1 if the sender has a newer key than the one in use, and then the sender's sealed keys.
 * An older release ignores it, and sends none. */
#include "peer/handshake.h"

#include <openssl/err.h>

#include "net/tls_error.h"

/* Both hash with SHA-256, to which the key is tied. */
#define CIPHER_SUITES "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256"

enum { EXTENSION_TYPE = 0xfffa /* for private use */ };

static const unsigned char key_name[] = SECRET_KEY_NAME;

/* OpenSSL takes a pre-shared key in the shape of a session to resume. */
static SSL_SESSION *new_keyed_session(SSL *tls)
{
    static const unsigned char aes_128_gcm_sha256[] = {0x13, 0x01};
    const struct handshake *handshake = SSL_get_app_data(tls);
    const unsigned char *key = handshake->keyring.keys[handshake->choice];
    SSL_SESSION *session = SSL_SESSION_new();

    if (session != NULL && SSL_SESSION_set1_master_key(session, key, SECRET_KEY_BYTES) &&
        SSL_SESSION_set_cipher(session, SSL_CIPHER_find(tls, aes_128_gcm_sha256)) &&
        SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION))
        return session;
    SSL_SESSION_free(session);
    return NULL;
}

static int offer_key(SSL *tls, const EVP_MD *digest, const unsigned char **name, size_t *name_bytes,
                     SSL_SESSION **session)
{
    (void)digest;
    *name = key_name;
    *name_bytes = sizeof key_name - 1;
    *session = new_keyed_session(tls);
    return *session != NULL;
}

static int find_key(SSL *tls, const unsigned char *name, size_t name_bytes, SSL_SESSION **session)
{
    bool known = name_bytes == sizeof key_name - 1 && memcmp(name, key_name, name_bytes) == 0;

    *session = known ? new_keyed_session(tls) : NULL;
    return 1;
}

static SSL *new_session(struct handshake *handshake, SSL_CTX *context)
{
    SSL *tls = SSL_new(context);

    assert(handshake->choice < handshake->keyring.count);
    if (tls != NULL && SSL_set_app_data(tls, handshake))
        return tls;
    SSL_free(tls);
    return NULL;
}

/* Plays the ClientHello to a session in memory, which gets as far as waiting for the caller's next
 * message only if it has the right key. */
static bool is_offered(struct handshake *handshake, SSL_CTX *context, const void *hello,
                       size_t length)
{
    const unsigned char record[] = {SSL3_RT_HANDSHAKE, 3, 1, (unsigned char)(length >> 8),
                                    (unsigned char)length};
    SSL *trial = new_session(handshake, context);
    BIO *input = BIO_new(BIO_s_mem());
    bool offered = false;

    if (trial != NULL && input != NULL) {
        SSL_set_bio(trial, input, BIO_new(BIO_s_null()));
        offered = BIO_write(input, record, sizeof record) > 0 &&
                  BIO_write(input, hello, (int)length) > 0 &&
                  SSL_get_error(trial, SSL_accept(trial)) == SSL_ERROR_WANT_READ;
    } else {
        BIO_free(input);
    }
    SSL_free(trial);
    ERR_clear_error();
    return offered;
}

/* Every key has the same name, since that is the only name that an older release knows. So a
 * listener with several keys tries each on the ClientHello, before OpenSSL asks for one. */
static void choose_key(int is_sent, int version, int type, const void *message, size_t length,
                       SSL *tls, void *context)
{
    struct handshake *handshake = SSL_get_app_data(tls);

    (void)version;
    (void)context;
    if (is_sent || type != SSL3_RT_HANDSHAKE || length == 0 || length > SSL3_RT_MAX_PLAIN_LENGTH ||
        *(const unsigned char *)message != SSL3_MT_CLIENT_HELLO)
        return;
    for (struct handshake trial = {.keyring = handshake->keyring};
         trial.choice < trial.keyring.count; trial.choice++) {
        if (is_offered(&trial, SSL_get_SSL_CTX(tls), message, length)) {
            handshake->choice = trial.choice;
            return;
        }
    }
}

/* This runs before the key is checked, which read_extension() does not. */
static int note_caller(SSL *tls, int *alert, void *context)
{
    struct handshake *handshake = SSL_get_app_data(tls);
    const unsigned char *bytes;
    size_t length;

    (void)context;
    *alert = SSL_AD_INTERNAL_ERROR;
    handshake->caller_is_rotating =
        SSL_client_hello_get0_ext(tls, EXTENSION_TYPE, &bytes, &length) && length > 1;
    return SSL_CLIENT_HELLO_SUCCESS;
}

static int write_extension(SSL *tls, unsigned type, unsigned where, const unsigned char **bytes,
                           size_t *length, X509 *certificate, size_t position, int *alert,
                           void *context)
{
    struct handshake *handshake = SSL_get_app_data(tls);
    struct sealed_keys sealed = keyring_seal(&handshake->keyring);

    (void)type, (void)where, (void)certificate, (void)position, (void)context;
    *alert = SSL_AD_INTERNAL_ERROR;
    handshake->extension[0] = handshake->choice > 0;
    memcpy(handshake->extension + 1, sealed.bytes, sealed.length);
    *bytes = handshake->extension;
    *length = 1 + sealed.length;
    return 1;
}

static int read_extension(SSL *tls, unsigned type, unsigned where, const unsigned char *bytes,
                          size_t length, X509 *certificate, size_t position, int *alert,
                          void *context)
{
    struct handshake *handshake = SSL_get_app_data(tls);

    (void)type, (void)where, (void)certificate, (void)position, (void)context;
    *alert = SSL_AD_DECODE_ERROR;
    if (length == 0 || length > sizeof handshake->extension)
        return 0;
    handshake->listener_has_newer = SSL_is_server(tls) ? handshake->choice > 0 : bytes[0] != 0;
    handshake->received.length = length - 1;
    memcpy(handshake->received.bytes, bytes + 1, length - 1);
    return 1;
}

SSL_CTX *handshake_new_context(struct error *error)
{
    SSL_CTX *context = SSL_CTX_new(TLS_method());

    if (context == NULL || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(context, CIPHER_SUITES) ||
        !SSL_CTX_add_custom_ext(context, EXTENSION_TYPE,
                                SSL_EXT_CLIENT_HELLO | SSL_EXT_TLS1_3_ENCRYPTED_EXTENSIONS,
                                write_extension, NULL, NULL, read_extension, NULL)) {
        error_set(error, "cannot set up TLS 1.3: %s", tls_take_error());
        SSL_CTX_free(context);
        return NULL;
    }
    SSL_CTX_set_psk_use_session_callback(context, offer_key);
    SSL_CTX_set_psk_find_session_callback(context, find_key);
    SSL_CTX_set_client_hello_cb(context, note_caller, NULL);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    return context;
}

SSL *handshake_new_session(struct handshake *handshake, SSL_CTX *context, bool dials)
{
    SSL *tls = new_session(handshake, context);

    if (tls != NULL && dials) {
        /* No authority is trusted, so an end that shows a certificate instead of the key fails. */
        SSL_set_verify(tls, SSL_VERIFY_PEER, NULL);
        SSL_set_connect_state(tls);
    } else if (tls != NULL) {
        SSL_set_msg_callback(tls, handshake->keyring.count > 1 ? choose_key : NULL);
        SSL_set_accept_state(tls);
    }
    return tls;
}
