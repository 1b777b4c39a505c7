/* Offline verification and salvage of a data directory that no server is using. Both block. */
#pragma once

#include "base/env.h"
#include "base/error.h"

struct check_observer {
    void (*damage)(struct check_observer *observer, const char *file, uint64_t offset,
                   const char *what);
    /* Called very often. */
    void (*progress)(struct check_observer *observer, uint64_t done_bytes, uint64_t total_bytes);
};

struct check_result {
    size_t stores;
    size_t segments;
    uint64_t bytes;
    uint64_t records;
    uint64_t damages; /* how many were passed to the observer */
};

/* Reads every byte that a server would rely on, and changes nothing. A torn tail is not damage.
 * Returns false if there is no usable manifest, or the directory cannot be read. */
bool check_verify(struct env *env, struct check_observer *observer, struct check_result *result,
                  struct error *error);

/* Rewrites the log without what is damaged, and lets its stores serve all that is left, which it
 * counts in `*items`. A key whose newest record was lost may get an older value back, unless a
 * checkpoint had seen that record. It can be interrupted and run again. */
bool check_salvage(struct env *env, struct check_observer *observer, uint64_t *items,
                   struct error *error);
