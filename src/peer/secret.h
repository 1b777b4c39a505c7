/* The cluster secret. Peers that have it speak TLS 1.3 with a pre-shared key derived from it, so
 * each proves to the other that it knows the secret and neither sends it. */
#pragma once

#include <openssl/ssl.h>

#include "base/error.h"

enum {
    SECRET_MIN_BYTES = 16, /* whoever records a handshake can test guesses at leisure */
    SECRET_MAX_BYTES = 4096,
};

struct secret;

/* A byte-order mark and line ends at the end of the file are not part of the secret. */
struct secret *secret_load(const char *path, struct error *error);

/* Takes NULL. */
void secret_free(struct secret *secret);

/* A warning if the file has quotes, a comment or the like, which count as part of it. Or NULL. */
const char *secret_doubt(const struct secret *secret);

/* Says that the other end of a session from secret_new_session() has another secret, and what may
 * be wrong with this one. The text lives as long as the secret. */
const char *secret_explain_mismatch(const SSL *tls);

/* One end of a connection that has not shaken hands yet, or NULL. From any thread. */
SSL *secret_new_session(const struct secret *secret, bool dials);
