#include "net/tls_client.h"

#include "net/tls_error.h"

static bool load_identity(SSL_CTX *context, const struct tls_client_files *files,
                          const char *prefix, struct error *error)
{
    const char *key_file = files->key_file != NULL ? files->key_file : files->cert_file;

    if (files->cert_file == NULL)
        return key_file == NULL ||
               error_set(error, "%s-key-file needs %s-cert-file", prefix, prefix);
    if (SSL_CTX_use_certificate_chain_file(context, files->cert_file) != 1)
        return error_set(error, "%s-cert-file %s: %s", prefix, files->cert_file, tls_take_error());
    SSL_CTX_set_default_passwd_cb_userdata(context, ""); /* or an encrypted key would prompt */
    if (SSL_CTX_use_PrivateKey_file(context, key_file, SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(context) != 1)
        return error_set(error, "cannot use the key (%s-key-file) in %s: %s", prefix, key_file,
                         tls_take_error());
    return true;
}

static bool load_authorities(SSL_CTX *context, const char *ca_file, const char *prefix,
                             struct error *error)
{
    if (ca_file == NULL)
        SSL_CTX_set_default_verify_paths(context);
    else if (SSL_CTX_load_verify_locations(context, ca_file, NULL) != 1)
        return error_set(error, "%s-ca-file %s: %s", prefix, ca_file, tls_take_error());
    return true;
}

SSL_CTX *tls_client_open(const struct tls_client_files *files, const char *prefix,
                         struct error *error)
{
    SSL_CTX *context = SSL_CTX_new(TLS_client_method());

    if (context == NULL) {
        error_set(error, "cannot set up TLS: %s", tls_take_error());
        return NULL;
    }
    SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    if (load_authorities(context, files->ca_file, prefix, error) &&
        load_identity(context, files, prefix, error))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

SSL *tls_client_new_session(SSL_CTX *context, const char *host)
{
    SSL *session = SSL_new(context);

    if (session == NULL)
        return NULL;
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), host) != 1 &&
        (SSL_set1_host(session, host) != 1 || SSL_set_tlsext_host_name(session, host) != 1)) {
        SSL_free(session);
        return NULL;
    }
    SSL_set_connect_state(session);
    return session;
}
