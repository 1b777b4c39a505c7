#include "peer/secret.h"

#include <openssl/hmac.h>
#include <openssl/sha.h>

#include "base/memory.h"
#include "base/textfile.h"
#include "net/tls_error.h"

/* Both hash with SHA-256, to which the key is tied. */
#define CIPHER_SUITES "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256"

/* Names the key in the handshake, and salts its derivation. */
static const unsigned char key_name[] = "fawnd peer key 1";

struct secret {
    unsigned char key[SHA256_DIGEST_LENGTH];
    SSL_CTX *context;
    struct error doubt;     /* empty unless the file looks mistaken */
    struct error as_caller; /* what to say when the other end has another secret */
    struct error as_listener;
};

/* OpenSSL takes a pre-shared key in the shape of a session to resume. */
static SSL_SESSION *new_keyed_session(SSL *tls)
{
    static const unsigned char aes_128_gcm_sha256[] = {0x13, 0x01};
    const struct secret *secret = SSL_CTX_get_app_data(SSL_get_SSL_CTX(tls));
    SSL_SESSION *session = SSL_SESSION_new();

    if (session != NULL && SSL_SESSION_set1_master_key(session, secret->key, sizeof secret->key) &&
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

static struct slice without_final_line_ends(struct slice text)
{
    while (text.length > 0 &&
           (text.bytes[text.length - 1] == '\n' || text.bytes[text.length - 1] == '\r'))
        text.length--;
    return text;
}

/* Stray quotes or comments stay part of the secret, since every node may have the same ones. */
static void prepare_messages(struct secret *secret, const char *path, const char *slip)
{
    const char *separator = slip != NULL ? "; " : "";

    if (slip != NULL)
        error_set(&secret->doubt, "the cluster secret in %s %s, and every byte counts", path, slip);
    error_set(&secret->as_caller,
              "it refused this cluster secret%s%s: give every node and subcommand the same "
              "--cluster-secret-file%s",
              separator, secret->doubt.text,
              slip != NULL ? ""
                           : " (its log tells if its own has stray spaces, quotes or comments)");
    error_set(&secret->as_listener, "its cluster secret is not the same as this node's%s%s",
              separator, secret->doubt.text);
}

static bool derive_key(struct secret *secret, struct slice text, struct error *error)
{
    if (text.length < SECRET_MIN_BYTES)
        return error_set(error,
                         "it holds %zu bytes and needs at least %d; make one with "
                         "`openssl rand -hex 32`",
                         text.length, SECRET_MIN_BYTES);
    if (HMAC(EVP_sha256(), key_name, sizeof key_name - 1, (const unsigned char *)text.bytes,
             text.length, secret->key, NULL) == NULL)
        return error_set(error, "cannot derive a key: %s", tls_take_error());
    return true;
}

static bool make_context(struct secret *secret, struct error *error)
{
    SSL_CTX *context = secret->context = SSL_CTX_new(TLS_method());

    if (context == NULL || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(context, CIPHER_SUITES) || !SSL_CTX_set_app_data(context, secret))
        return error_set(error, "cannot set up TLS 1.3: %s", tls_take_error());
    SSL_CTX_set_psk_use_session_callback(context, offer_key);
    SSL_CTX_set_psk_find_session_callback(context, find_key);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    return true;
}

struct secret *secret_load(const char *path, struct error *error)
{
    struct secret *secret = memory_zeroed(1, sizeof *secret);
    struct textfile file;
    bool loaded = textfile_read(&file, path, SECRET_MAX_BYTES, error);
    struct slice text = without_final_line_ends(file.text);

    loaded = loaded && derive_key(secret, text, error) && make_context(secret, error);
    prepare_messages(secret, path, textfile_find_slip(text));
    textfile_free(&file);
    if (loaded)
        return secret;
    error_wrap(error, "cannot use the cluster secret in %s", path);
    secret_free(secret);
    return NULL;
}

void secret_free(struct secret *secret)
{
    if (secret == NULL)
        return;
    SSL_CTX_free(secret->context);
    OPENSSL_cleanse(secret->key, sizeof secret->key);
    free(secret);
}

const char *secret_doubt(const struct secret *secret)
{
    return secret->doubt.text[0] != '\0' ? secret->doubt.text : NULL;
}

const char *secret_explain_mismatch(const SSL *tls)
{
    const struct secret *secret = SSL_CTX_get_app_data(SSL_get_SSL_CTX(tls));

    return SSL_is_server(tls) ? secret->as_listener.text : secret->as_caller.text;
}

SSL *secret_new_session(const struct secret *secret, bool dials)
{
    SSL *tls = SSL_new(secret->context);

    if (tls != NULL && dials) {
        /* No authority is trusted, so an end that shows a certificate instead of the key fails. */
        SSL_set_verify(tls, SSL_VERIFY_PEER, NULL);
        SSL_set_connect_state(tls);
    } else if (tls != NULL) {
        SSL_set_accept_state(tls);
    }
    return tls;
}
