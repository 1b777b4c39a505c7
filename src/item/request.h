/* The one request and the one reply that all three protocols are translated to and from. */
#pragma once

#include "store/record.h"

/* The values of these enums travel between nodes: add to the end. */

enum command {
    /* These touch no item, and come back with STATUS_OK when their turn comes. */
    COMMAND_ECHO,    /* holds only its place among the replies: errors, END, noop */
    COMMAND_BARRIER, /* runs alone: after all earlier requests, before any later one */

    /* On one key. */
    COMMAND_GET, /* also touch and gat, with REQUEST_TOUCH */
    COMMAND_SET, /* also cas, with REQUEST_COMPARE */
    COMMAND_ADD,
    COMMAND_REPLACE,
    COMMAND_APPEND,
    COMMAND_PREPEND,
    COMMAND_DELETE,
    COMMAND_INCREMENT,
    COMMAND_DECREMENT,

    /* On the whole ring. */
    COMMAND_FLUSH, /* after `ttl`, if that is in the future */
    COMMAND_COUNT, /* the reply's value is a tally: see item/tally.h */
    COMMAND_LIST,  /* one page of items, from `first_hash` on: see item/listing.h */
};

enum request_option {
    REQUEST_COMPARE = 1 << 0,        /* only if the item's CAS is `cas` */
    REQUEST_SET_CAS = 1 << 1,        /* a changed item gets `new_cas` */
    REQUEST_TOUCH = 1 << 2,          /* get, arithmetic, invalidation: the item gets `ttl` */
    REQUEST_VIVIFY = 1 << 3,         /* a miss creates the item, with `vivify_ttl` */
    REQUEST_RECACHE = 1 << 4,        /* claim the item if it has less than `recache_ttl` to live */
    REQUEST_CLAIM = 1 << 5,          /* claim the item if it is stale */
    REQUEST_INVALIDATE = 1 << 6,     /* mark stale, where it would otherwise delete or refuse */
    REQUEST_EMPTY = 1 << 7,          /* delete the value but keep the item */
    REQUEST_NO_BUMP = 1 << 8,        /* do not count as a read of the item */
    REQUEST_NO_VALUE = 1 << 9,       /* the reply needs `value_bytes` but not the value */
    REQUEST_OLD_TTL = 1 << 10,       /* the reply gives the TTL from before REQUEST_TOUCH */
    REQUEST_RECACHE_FIRST = 1 << 11, /* REQUEST_RECACHE goes by that TTL too */
};

struct request {
    uint8_t command;  /* enum command */
    uint16_t options; /* enum request_option */
    uint32_t flags;
    struct slice key;
    struct slice value;

    /* As a client gives them: 0 is never, up to 30 days is relative, more is a Unix time, and a
     * negative one has passed. */
    int64_t ttl;
    int64_t vivify_ttl;
    int64_t recache_ttl;

    uint64_t cas;
    uint64_t new_cas;
    union {
        uint64_t delta;      /* arithmetic */
        uint64_t first_hash; /* COMMAND_LIST: where the page starts */
        uint64_t last_hash;  /* COMMAND_FLUSH and COMMAND_COUNT, for one range: where they stop */
        uint64_t argument;   /* of a command that the server answers itself */
    };
    union {
        uint64_t initial;     /* of a counter that REQUEST_VIVIFY creates */
        uint64_t limit_bytes; /* a get: see request_limit_bytes() */
    };

    /* The protocol's own, for shaping the reply. They come back with it, and never leave the
     * process. */
    uint64_t style;
    struct slice echo;
    uint64_t arrived_us; /* likewise, but the server's; set only while it measures latency */
};

enum status {
    STATUS_OK,
    STATUS_NOT_FOUND,
    STATUS_NOT_STORED,
    STATUS_EXISTS,
    STATUS_NOT_NUMERIC,
    STATUS_TOO_LARGE,
    STATUS_NO_MEMORY,
    STATUS_TIMED_OUT, /* no chain answered in time; a write may or may not have been applied */
    STATUS_UNKNOWN,   /* a failover lost the outcome of this write */
    STATUS_DAMAGED,   /* the only copy cannot be trusted for this key */
    STATUS_DISK_FAILED,
    STATUS_COUNT,
};

enum reply_fact {
    REPLY_WON = 1 << 0,     /* this request claimed the item */
    REPLY_CREATED = 1 << 1, /* by REQUEST_VIVIFY, after a miss */
    REPLY_EXPIRED = 1 << 2, /* the lookup met an expired item */
    REPLY_FLUSHED = 1 << 3, /* the lookup met a flushed item */
};

/* Describes the item as the request left it, except that `marks` and `idle_seconds` are as the
 * request found them. */
struct reply {
    uint8_t status; /* enum status */
    uint8_t facts;  /* enum reply_fact */
    uint8_t marks;  /* enum item_mark */
    uint32_t flags;
    uint32_t ttl_seconds; /* what is left, or REPLY_NEVER_EXPIRES */
    uint32_t idle_seconds;
    uint32_t value_bytes;
    union {
        uint64_t cas;
        uint64_t first_hash; /* COMMAND_FLUSH: of the part of the ring that it covered */
    };
    union {
        uint64_t number;    /* a counter's new value */
        uint64_t last_hash; /* a command on the whole ring: how far it has come */
    };
    struct slice value; /* of a get */
};

#define REPLY_NEVER_EXPIRES UINT32_MAX

/* The longest value that the reply to a get may carry. 0, which is all that a node of release 0.1
 * sends, is no limit. */
static inline size_t request_limit_bytes(const struct request *get)
{
    return get->limit_bytes == 0 ? SIZE_MAX : (size_t)min_u64(get->limit_bytes, SIZE_MAX);
}

static inline bool command_has_key(enum command command)
{
    return command >= COMMAND_GET && command <= COMMAND_DECREMENT;
}

/* Whether it comes with a value to store. */
static inline bool command_is_storage(enum command command)
{
    return command >= COMMAND_SET && command <= COMMAND_PREPEND;
}

static inline bool command_is_arithmetic(enum command command)
{
    return command == COMMAND_INCREMENT || command == COMMAND_DECREMENT;
}
