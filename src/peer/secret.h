/* The cluster secret: the keys that this process accepts from its peers, and the file of the
 * newest.
 *
 * There is one key, except during a rotation, which server/rotation.h describes. Any thread may
 * make any of these calls, but for secret_free(). */
#pragma once

#include <openssl/ssl.h>

#include "base/error.h"
#include "base/list.h"
#include "net/doorbell.h"
#include "peer/keyring.h"

enum {
    SECRET_MIN_BYTES = 16, /* whoever records a handshake can test guesses at leisure */
    SECRET_MAX_BYTES = 4096,
};

struct secret;

/* What to say of the newest secret's file. */
struct secret_remarks {
    struct error doubt;     /* empty unless it has quotes, a comment or the like, which count */
    struct error as_caller; /* when the other end has another secret */
    struct error as_listener;
};

struct secret_watcher {
    struct doorbell *doorbell;
    struct list entry; /* the secret's */
};

/* A byte-order mark and line ends at the end of the file are not part of the secret. */
struct secret *secret_load(const char *path, struct error *error);

/* Takes NULL. */
void secret_free(struct secret *secret);

/* Reads the file again, and makes its secret the newest. The others stay accepted. A failure
 * changes nothing. */
bool secret_reload(struct secret *secret, struct error *error);

/* Also accepts the older keys of a rotation that was under way before this process started. Does
 * nothing once secret_retire() has ended that rotation here. */
void secret_inherit(struct secret *secret, struct slice sealed_keys);

/* Stops accepting all but the newest, unless the keys have changed since `generation`. */
bool secret_retire(struct secret *secret, uint64_t generation);

/* Starts at 1, and rises whenever the keys change. It costs one atomic load. */
uint64_t secret_generation(const struct secret *secret);

/* Copies the keys, and returns their generation. */
uint64_t secret_get_keys(struct secret *secret, struct keyring *keyring);

/* Makes a key for `purpose` from each accepted secret, the newest first. Returns how many. */
size_t secret_derive(struct secret *secret, const char *purpose,
                     unsigned char keys[SECRET_KEYS_MAX][SECRET_KEY_BYTES]);

/* The watcher's doorbell is rung whenever the keys change. */
void secret_watch(struct secret *secret, struct secret_watcher *watcher);
void secret_unwatch(struct secret *secret, struct secret_watcher *watcher);

/* The result never changes, and lives as long as the secret. */
const struct secret_remarks *secret_remarks(struct secret *secret);

/* The TLS 1.3 context that all handshakes share. */
SSL_CTX *secret_context(const struct secret *secret);
