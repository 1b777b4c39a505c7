#include "server/tls.h"

#include <pthread.h>

#include "base/memory.h"
#include "net/tls_error.h"

struct tls {
    const struct tls_config *config;
    pthread_mutex_t lock;
    SSL_CTX *context; /* each connection holds a reference to the one that it began with */
};

/* OpenSSL's own would ask on the terminal, and hold up a worker during refresh_certs. */
static int refuse_passphrase(char *passphrase, int size, int writing, void *asked)
{
    (void)passphrase;
    (void)size;
    (void)writing;
    *(bool *)asked = true;
    return -1;
}

static bool load_identity(SSL_CTX *context, const struct tls_config *config, struct error *error)
{
    const char *key = config->key != NULL ? config->key : config->chain_cert;
    int format = config->key_is_der ? SSL_FILETYPE_ASN1 : SSL_FILETYPE_PEM;
    bool encrypted = false;

    if (SSL_CTX_use_certificate_chain_file(context, config->chain_cert) != 1)
        return error_set(error, "cannot load the certificate chain (ssl_chain_cert) from %s: %s",
                         config->chain_cert, tls_take_error());

    SSL_CTX_set_default_passwd_cb(context, refuse_passphrase);
    SSL_CTX_set_default_passwd_cb_userdata(context, &encrypted);
    bool loaded = SSL_CTX_use_PrivateKey_file(context, key, format) == 1 &&
                  SSL_CTX_check_private_key(context) == 1;
    SSL_CTX_set_default_passwd_cb(context, NULL);
    SSL_CTX_set_default_passwd_cb_userdata(context, NULL);
    if (loaded)
        return true;

    const char *cause = tls_take_error();
    return error_set(error, "cannot load the certificate's private key (ssl_key) from %s: %s", key,
                     encrypted ? "it needs a passphrase" : cause);
}

static bool load_authorities(SSL_CTX *context, const char *path, struct error *error)
{
    if (path == NULL)
        return true;
    if (SSL_CTX_load_verify_locations(context, path, NULL) != 1)
        return error_set(error, "cannot load the clients' authorities (ssl_ca_cert) from %s: %s",
                         path, tls_take_error());
    SSL_CTX_set_client_CA_list(context, SSL_load_client_CA_file(path));
    return true;
}

static void configure_resumption(SSL_CTX *context, bool enabled)
{
    SSL_CTX_set_session_cache_mode(context, enabled ? SSL_SESS_CACHE_SERVER : SSL_SESS_CACHE_OFF);
    if (!enabled) {
        SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
        SSL_CTX_set_num_tickets(context, 0);
    }
}

static bool configure(SSL_CTX *context, const struct tls_config *config, struct error *error)
{
    if (SSL_CTX_set_min_proto_version(context, TLS1_VERSION + (long)config->min_version) != 1)
        return error_set(error, "cannot use this ssl_min_version: %s", tls_take_error());
    if (config->ciphers != NULL && SSL_CTX_set_cipher_list(context, config->ciphers) != 1)
        return error_set(error, "cannot use ssl_ciphers=%s: %s", config->ciphers, tls_take_error());
    if (config->write_buffer_bytes >= KIB && config->write_buffer_bytes < SSL3_RT_MAX_PLAIN_LENGTH)
        SSL_CTX_set_max_send_fragment(context, (long)config->write_buffer_bytes);
#ifdef SSL_OP_ENABLE_KTLS
    if (config->kernel_tls)
        SSL_CTX_set_options(context, SSL_OP_ENABLE_KTLS);
#endif
    /* They would cost an idle connection 34 KB. */
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
    configure_resumption(context, config->session_cache);
    return true;
}

bool tls_refresh(struct tls *tls, struct error *error)
{
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());

    if (context == NULL)
        return error_set(error, "cannot set up TLS: %s", tls_take_error());
    if (!configure(context, tls->config, error) || !load_identity(context, tls->config, error) ||
        !load_authorities(context, tls->config->ca_cert, error)) {
        SSL_CTX_free(context);
        return false;
    }
    pthread_mutex_lock(&tls->lock);
    SSL_CTX_free(tls->context);
    tls->context = context;
    pthread_mutex_unlock(&tls->lock);
    return true;
}

struct tls *tls_open(const struct tls_config *config, struct error *error)
{
    struct tls *tls = memory_zeroed(1, sizeof *tls);

    tls->config = config;
    pthread_mutex_init(&tls->lock, NULL);
    if (tls_refresh(tls, error))
        return tls;
    tls_free(tls);
    return NULL;
}

void tls_free(struct tls *tls)
{
    if (tls == NULL)
        return;
    SSL_CTX_free(tls->context);
    pthread_mutex_destroy(&tls->lock);
    free(tls);
}

bool tls_requires_certificate(const struct tls_config *config, enum listener_tls kind)
{
    return kind == LISTENER_TLS_MUTUAL ||
           (kind == LISTENER_TLS && config->verify_mode >= TLS_VERIFY_REQUIRE);
}

static int verify_flags(const struct tls_config *config, enum listener_tls kind)
{
    /* "Once" needs no flag, since there is no renegotiation. */
    if (tls_requires_certificate(config, kind))
        return SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT;
    if (kind == LISTENER_TLS && config->verify_mode == TLS_VERIFY_REQUEST)
        return SSL_VERIFY_PEER;
    return SSL_VERIFY_NONE;
}

SSL *tls_new_session(struct tls *tls, enum listener_tls kind)
{
    unsigned char scope = (unsigned char)kind;

    pthread_mutex_lock(&tls->lock);
    SSL *session = SSL_new(tls->context);
    pthread_mutex_unlock(&tls->lock);
    if (session == NULL)
        return NULL;
    /* A session from a listener that asks for no certificate must not resume on one that does. */
    (void)SSL_set_session_id_context(session, &scope, sizeof scope);
    SSL_set_verify(session, verify_flags(tls->config, kind), NULL);
    SSL_set_accept_state(session);
    return session;
}
