/* base/link.h among named endpoints in one thread, with delays and faults that follow from a seed.
 *
 * A link behaves like TCP: bytes arrive in order, a partition holds them up until it heals, and a
 * connection that breaks loses a suffix of what was sent. Nothing moves but in
 * fake_network_run(). */
#pragma once

#include "base/link.h"
#include "base/list.h"

enum { FAKE_HOSTS_MAX = 2048 };

#define FAKE_NETWORK_IDLE UINT64_MAX

/* One owner of links: a node, a front, or a test. Its creator fills in the middle part, on a
 * zeroed struct, and calls fake_endpoint_open(). */
struct fake_endpoint {
    struct network network;

    unsigned host;       /* partitions are between hosts; below FAKE_HOSTS_MAX */
    const char *address; /* where it listens, or NULL; dials to no listener are refused */
    void *context;
    /* Takes a link that was dialed to `address`, or handed off to this endpoint. */
    void (*accept)(struct fake_endpoint *endpoint, struct link *link);
    /* Bracket every callback to this endpoint and to its links. May be NULL. */
    void (*enter)(struct fake_endpoint *endpoint);
    void (*leave)(struct fake_endpoint *endpoint);
    /* Chooses where hand_off() takes a link. May be NULL if that is never called. */
    struct fake_endpoint *(*choose_heir)(struct fake_endpoint *endpoint);
    /* Output leaves only on fake_endpoint_flush(), and not by itself in fake_network_run(). */
    bool flushed_by_owner;

    bool refuses;            /* every dial, as if nothing were listening; may change at any time */
    bool has_old_leases;     /* heartbeats to and from it lack the length of the lease, as in 0.1 */
    uint64_t received_bytes; /* on all its links; its creator may reset it */

    /* Private. */
    struct fake_network *world;
    struct list entry;
    struct list links;
    struct list unflushed;       /* links */
    struct list unflushed_entry; /* among endpoints */
    bool paused;
};

struct fake_network_stats {
    uint64_t dials;
    uint64_t refused_dials;
    uint64_t sent_bytes;
    uint64_t hand_offs;
    uint64_t held_up;   /* deliveries that met a partition */
    uint64_t broken;    /* by fake_network_break() */
    uint64_t malformed; /* links that link_receive() rejected */
};

struct fake_network {
    struct fake_network_stats stats;
    uint64_t now_us;

    /* A test may change these at any time. They start at 0. */
    uint64_t delay_min_us;
    uint64_t delay_max_us;
    unsigned bytes_per_ms; /* of each link, each way; what it cannot take yet stays in `output` */
    unsigned fragment_percent; /* how many flushes arrive in two parts */
    unsigned refuse_percent;   /* how many dials are refused for no reason */

    struct fake_wires *wires; /* private */
};

struct fake_network *fake_network_new(uint64_t seed);

/* Closes the endpoints that are still open, so it comes before they are freed. */
void fake_network_free(struct fake_network *world);

/* Delivers all that is due by `now_us`, which never goes back. With no delay, that includes the
 * answers. Returns whether it made any callback. */
bool fake_network_run(struct fake_network *world, uint64_t now_us);

/* When fake_network_run() next has something to do, or FAKE_NETWORK_IDLE. */
uint64_t fake_network_next_us(const struct fake_network *world);

/* Stops or restarts the traffic in one direction. A dial needs both. */
void fake_network_block(struct fake_network *world, unsigned from, unsigned to, bool blocked);
void fake_network_heal(struct fake_network *world);

/* Breaks one of a host's connections at random; both ends get `closed`. Returns whether it had
 * any. */
bool fake_network_break(struct fake_network *world, unsigned host);

void fake_endpoint_open(struct fake_endpoint *endpoint, struct fake_network *world);

/* Sends the output of its links. */
void fake_endpoint_flush(struct fake_endpoint *endpoint);

/* Sends the heartbeats that link_repeat() has left with its links, as far as they are due. */
void fake_endpoint_repeat(struct fake_endpoint *endpoint);

/* The most that is unsent on any one of its links. */
size_t fake_endpoint_longest_output(const struct fake_endpoint *endpoint);

/* A paused endpoint gets no callback; dials to it succeed, and wait with the rest. */
void fake_endpoint_pause(struct fake_endpoint *endpoint, bool paused);

/* Its process dies: output that was not flushed is lost, and nothing more is sent or received. The
 * other ends get `closed`; if `silently`, as in a power cut, only once they send to the host while
 * an endpoint is open on it. The links stay valid, for their owner to close. */
void fake_endpoint_kill(struct fake_endpoint *endpoint, bool silently);

/* Frees the links that are left, with no callback here. Returns how many its owner had not
 * released. */
size_t fake_endpoint_close(struct fake_endpoint *endpoint);
