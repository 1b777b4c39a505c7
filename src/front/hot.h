/* The hot-key cache: answers for the few keys that a front is asked for far more than others and
 * does not hold, each under a grant from its head (kv/grants.h).
 *
 * Every key competes for one slot. A get of the key in the slot raises its score and a get of
 * another lowers it, so only a key with most of its slot's traffic ever becomes hot. */
#pragma once

#include "base/buffer.h"
#include "base/clock.h"
#include "item/request.h"

enum { HOT_SLOTS = 256 };

struct hot_slot {
    uint64_t hash;
    unsigned score;
    uint64_t ask_at_ms; /* no grant is asked for before then */
    uint64_t until_ms;  /* of the grant, or 0 */
    size_t key_bytes;
    struct buffer bytes; /* key and value */
    struct reply reply;
};

/* A zeroed struct is an empty cache. */
struct hot_cache {
    struct hot_slot slots[HOT_SLOTS];
};

void hot_free(struct hot_cache *cache);

/* The cached answer, or NULL. It is valid until the cache changes. */
const struct reply *hot_find(struct hot_cache *cache, const struct request *request, uint64_t hash,
                             const struct clock *clock);

/* Counts a get that has to go to another node. Returns whether it should ask for a grant. */
bool hot_count(struct hot_cache *cache, const struct request *request, uint64_t hash,
               uint64_t now_ms);

/* `asked_ms` is no later than when the request was sent. */
void hot_keep(struct hot_cache *cache, struct slice key, uint64_t hash, const struct reply *reply,
              uint64_t asked_ms);
