/* The keys of the cluster secrets that a node accepts: one as a rule, and more during a rotation.
 * A keyring is a plain value. peer/secret.h shares one between threads. */
#pragma once

#include "base/slice.h"

enum {
    SECRET_KEY_BYTES = 32,
    SECRET_KEYS_MAX = 4, /* the old, the new, and two that were loaded by mistake */
    KEYRING_SEALED_MAX_BYTES = (SECRET_KEYS_MAX - 1) * SECRET_KEY_BYTES + 8,
};

/* Names the key in a handshake, and salts its derivation. */
#define SECRET_KEY_NAME "fawnd peer key 1"

struct keyring {
    unsigned char keys[SECRET_KEYS_MAX][SECRET_KEY_BYTES]; /* the newest first */
    size_t count;
};

/* The older keys of a keyring, encrypted and authenticated with its newest. Only a holder of the
 * newest secret can read or make these, so they may be stored and sent. */
struct sealed_keys {
    unsigned char bytes[KEYRING_SEALED_MAX_BYTES];
    size_t length; /* 0 if there are no older keys */
};

/* The key's position, or `count` if the keyring lacks it. */
size_t keyring_find(const struct keyring *keyring, const unsigned char *key);

/* Adds the key in front, or moves it there. Returns false if there is no room for it. */
bool keyring_put_first(struct keyring *keyring, const unsigned char *key);

/* A key for another purpose, which reveals nothing of the key at `position`. */
void keyring_derive(const struct keyring *keyring, size_t position, const char *purpose,
                    unsigned char *derived);

struct sealed_keys keyring_seal(const struct keyring *keyring);

/* Appends the sealed keys that it lacks, as far as there is room. Returns whether it added any.
 * Bytes that were not sealed with this keyring's newest key add none. */
bool keyring_unseal(struct keyring *keyring, struct slice sealed);

static inline struct slice sealed_keys_slice(const struct sealed_keys *sealed)
{
    return (struct slice){(const char *)sealed->bytes, sealed->length};
}
