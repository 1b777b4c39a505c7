/* The certificates that protect the voters' etcd, which knows no pre-shared keys.
 *
 * Each cluster secret gives an authority, whose key every node derives for itself. A node signs its
 * own certificate with the newest. Earlier secrets vouch for that authority in turn, so an etcd
 * that was started before a rotation still accepts the node. No certificate has dates that matter,
 * so the machines' clocks may differ. Without a secret the key is a fixed one, and protects
 * nothing. */
#pragma once

#include <openssl/ssl.h>

#include "base/buffer.h"
#include "peer/secret.h"

struct certificates;

/* `secret` may be NULL, and outlives the result. `host` is the name or number that others dial. */
struct certificates *certificates_open(struct secret *secret, const char *host,
                                       struct error *error);
void certificates_free(struct certificates *certificates); /* takes NULL */

/* From any thread: a session for dialing any voter's etcd, or NULL. */
SSL *certificates_new_session(struct certificates *certificates);

/* The rest are for one thread. */

/* Follows a change of the secret. Returns whether there was one. */
bool certificates_refresh(struct certificates *certificates);

/* In PEM: the authorities to trust; and this node's key, its certificate and those that vouch for
 * it. Both are valid until the next refresh. */
struct slice certificates_authorities(const struct certificates *certificates);
struct slice certificates_identity(const struct certificates *certificates);
