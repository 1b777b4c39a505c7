/* Room for data: what a node tells the manager of it, and what the manager lets the node evict.
 *
 * An eviction takes an item from every member of its chain. So one node's lack of room must not
 * cost the others their data unless clients have filled the cache. plan_room.c has the rules. */
#pragma once

#include "base/coder.h"

/* The values travel between nodes. */
enum eviction_policy {
    EVICTION_UNDECIDED,   /* the manager has not judged the node's last report yet */
    EVICTION_FORBIDDEN,   /* if it runs out of room, it is to leave a chain instead */
    EVICTION_FOR_CLIENTS, /* only while clients write, and never to make room for a copy */
    EVICTION_FOR_COPIES,  /* for copies too, since the cache is evicting anyway */
    EVICTION_AS_NEEDED,   /* the same, with an operator's leave or under an older manager */
};

static inline bool eviction_is_for_copies(enum eviction_policy policy)
{
    return policy == EVICTION_FOR_COPIES || policy == EVICTION_AS_NEEDED;
}

enum room_flag {
    ROOM_EVICTS = 1 << 0,        /* it does not have -M */
    ROOM_IS_EVICTING = 1 << 1,   /* clients filled it, and its chains evicted, in the last hour */
    ROOM_IS_OVER_LIMIT = 1 << 2, /* it was started with less room than its data takes */
    ROOM_IS_EXHAUSTED = 1 << 3,  /* clients are writing, and only eviction could make more */
};

/* An amount of data, or of room for it. */
struct amount {
    uint64_t bytes; /* of live records and their index */
    uint64_t keys;
};

struct room_report {
    struct amount limit; /* all zero from a front, and from a release that does not say */
    struct amount held;  /* in the chains that it is a member of */
    uint32_t held_share; /* of the ring that those cover, as by span_share() */
    uint8_t flags;       /* enum room_flag */
};

/* A copy does not fill a node further, so that clients' next writes do not evict. */
#define ROOM_COPY_FULLNESS_MAX (15.0 / 16)

/* The parts of the whole ring. */
enum { RING_SHARES = 1 << SPAN_DEPTH_MAX };

static inline uint32_t span_share(struct span span)
{
    return (uint32_t)RING_SHARES >> span.depth;
}

static inline bool amount_is_zero(struct amount amount)
{
    return amount.bytes == 0 && amount.keys == 0;
}

static inline bool room_is_known(const struct room_report *room)
{
    return room->limit.bytes != 0;
}

/* The report of a release that gives only the size of its store, and of the log in it. */
struct room_report room_guess(uint64_t capacity_bytes, struct amount log, uint32_t share);

/* How much of its room it uses, by whichever of bytes and keys is scarcer; 1 is all of it. */
double room_fullness(struct amount held, struct amount limit);

void amount_code(struct coder *coder, struct amount *amount);
void room_report_code(struct coder *coder, struct room_report *room);
