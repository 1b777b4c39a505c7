/* The client's side of memcached's three protocols, as far as a load needs it. */
#pragma once

#include "base/buffer.h"

enum { KEY_BYTES = 16 };

struct key {
    char bytes[KEY_BYTES];
};

enum answer_kind {
    ANSWER_HIT,
    ANSWER_END, /* of a get: the keys that have not hit have missed */
    ANSWER_STORED,
    ANSWER_ERROR,
};

struct answer {
    enum answer_kind kind;
    struct slice value; /* of a hit */
};

struct dialect {
    const char *name;
    bool hit_ends_single_get; /* no ANSWER_END follows it */

    void (*get)(struct buffer *output, const struct key *keys, size_t count);

    /* Returns where the caller is to write the value. */
    char *(*set)(struct buffer *output, const struct key *key, size_t value_bytes);

    /* Returns how many bytes the answer takes, or 0 if it has not all arrived. */
    size_t (*parse)(struct slice input, struct answer *answer);
};

/* "text", "meta" or "binary"; otherwise NULL. */
const struct dialect *dialect_named(const char *name);
