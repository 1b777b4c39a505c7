/* TLS for clients (-Z): the certificates, which can be replaced while the server runs. */
#pragma once

#include <openssl/ssl.h>

#include "server/config.h"

struct tls;

/* `config` outlives it. */
struct tls *tls_open(const struct tls_config *config, struct error *error);

/* Takes NULL. */
void tls_free(struct tls *tls);

/* Whether such a listener turns away a client that has no trusted certificate. */
bool tls_requires_certificate(const struct tls_config *config, enum listener_tls kind);

/* These two are for any thread. */

/* Reads the files again, for the connections to come. A failure changes nothing. */
bool tls_refresh(struct tls *tls, struct error *error);

/* The server's end of a new connection, or NULL. */
SSL *tls_new_session(struct tls *tls, enum listener_tls kind);
