/* The head's side of the hot-key cache.
 *
 * A grant lets a front repeat an answer for GRANT_MS, and the head holds back whatever would change
 * that answer until the grant has run out. Grants are so short that none is ever recalled, and are
 * given only for items that have not been written lately, so that writers seldom meet one. */
#pragma once

#include "chain/lease.h"

enum {
    GRANT_HOLD_MS = SUBLEASE_MS,
    GRANT_MS = GRANT_HOLD_MS - 3, /* the head's clock may be faster, and it ticks whole ms */
    GRANT_VALUE_MAX_BYTES = 16 * 1024,
    GRANT_SLOTS = 64,
};

struct grant {
    uint64_t hash;
    uint64_t until_ms;
    bool is_awaited; /* by a write, so it is not renewed */
};

/* The grants of one range. A zeroed struct has none. */
struct grants {
    struct grant slots[GRANT_SLOTS];
    uint64_t until_ms;        /* when the last runs out */
    uint64_t closed_until_ms; /* none is given, as a watermark is waiting */
    uint64_t quiet_version;   /* nothing up to it was written in the last second */
    uint64_t sampled_version;
};

/* Whether the answer for `hash`, which rests on `version`, may be granted, and is. */
bool grants_give(struct grants *grants, uint64_t hash, uint64_t version, uint64_t now_ms);

/* These stop renewing the grant of one key, or all grants, and return when none is left. */
uint64_t grants_drain_key(struct grants *grants, uint64_t hash, uint64_t now_ms);
uint64_t grants_drain_all(struct grants *grants, uint64_t now_ms);

/* Call once a second, with the range's last version. */
void grants_age(struct grants *grants, uint64_t last);
