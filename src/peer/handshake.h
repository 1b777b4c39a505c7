/* How two peers prove to each other that they know a cluster secret. They speak TLS 1.3 with a
 * pre-shared key, so neither sends it.
 *
 * A caller offers one key. If that is refused and it has another, it dials again. A listener takes
 * whichever of its keys was offered. Each end also sends its older keys, sealed with its newest, so
 * that a process that started with only the new secret can reach the nodes that lack it. */
#pragma once

#include <openssl/ssl.h>

#include "base/error.h"
#include "peer/keyring.h"

/* One end of one connection. It starts zeroed but for `keyring`, and outlives its session. */
struct handshake {
    struct keyring keyring;
    size_t choice; /* the position of the key in use: a caller sets it, and a listener finds it */

    bool caller_is_rotating; /* it claims so, which is known even if the handshake fails */
    bool listener_has_newer; /* than the key in use */
    struct sealed_keys received;

    /* Private. */
    unsigned char extension[1 + KEYRING_SEALED_MAX_BYTES];
};

SSL_CTX *handshake_new_context(struct error *error);

/* A session that has not shaken hands yet, or NULL. From any thread. */
SSL *handshake_new_session(struct handshake *handshake, SSL_CTX *context, bool dials);
