/* Decides what to ask for, and checks and counts the answers. */
#pragma once

#include "base/random.h"
#include "bench/dialect.h"

enum { BATCH_KEYS_MAX = 4096 };

struct workload {
    const struct dialect *dialect;
    size_t depth; /* requests in a batch */
    size_t keys_per_get;
    size_t value_bytes; /* at least KEY_BYTES */
    uint64_t first_key;
    uint64_t key_count;
    uint64_t requests_max;
    double set_share;
    double scan_share; /* of keys that are new, and never asked for again */
    double zipf;       /* the exponent, which is not 1; 0 is uniform */
    bool fills;        /* sets the keys in order */
    bool refills;      /* sets what has missed, as the user of a cache does */
    struct random random;

    uint64_t requests, hits, misses, stored, errors, wrong;
};

/* The requests that one connection has in flight. Starts zeroed. */
struct batch {
    size_t key_count;
    size_t next_key;    /* the first that has not been answered */
    size_t request_end; /* past the last key of the request that is being answered */
    size_t missed_count;
    bool is_set[BATCH_KEYS_MAX];
    struct key keys[BATCH_KEYS_MAX];
    struct key missed[BATCH_KEYS_MAX];
};

/* Writes a new batch to `output`. Returns false when the workload has no more requests. */
bool workload_ask(struct workload *workload, struct batch *batch, struct buffer *output);

/* Consumes the whole answers in `input`. Returns whether the batch is complete. */
bool workload_check(struct workload *workload, struct batch *batch, struct buffer *input);
