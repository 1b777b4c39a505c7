/* TLS to a server that shows a certificate: etcd, or a cache that a subcommand talks to. */
#pragma once

#include <openssl/ssl.h>

#include "base/error.h"

/* Any may be NULL. */
struct tls_client_files {
    const char *ca_file; /* NULL trusts the system's authorities */
    const char *cert_file;
    const char *key_file; /* NULL if it is in `cert_file` */
};

/* Errors name the options PREFIX-ca-file, PREFIX-cert-file and PREFIX-key-file. */
SSL_CTX *tls_client_open(const struct tls_client_files *files, const char *prefix,
                         struct error *error);

/* A session that accepts only a certificate for that name or number, or NULL. */
SSL *tls_client_new_session(SSL_CTX *context, const char *host);
