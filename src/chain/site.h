/* What the replicas on one node share. It is all that a chain knows of the node that runs it: the
 * node fills it in, and holds its lock around every call that takes a site or a replica. */
#pragma once

#include <stdatomic.h>

#include "chain/lease.h"
#include "chain/message.h"
#include "chain/versions.h"
#include "store/volume.h"

enum sync_mode {
    SYNC_EVERYSEC,
    SYNC_ALWAYS,
    SYNC_NEVER,
};

/* Another node that this one shares a range with. */
struct neighbour {
    struct list entry;
    uint64_t id;
    struct link *link; /* for chain messages; NULL while there is none */
    struct lease lease;
};

/* One turn of the node's event loop. */
struct turn {
    /* Set by the node as the turn begins. */
    uint64_t now_ms;
    uint32_t now;        /* Unix time, by the expiry clock */
    bool knows_the_time; /* that clock is trusted, so the node may take part in chains */
    bool has_clients;    /* some request came in the last tick, so background work is paced */

    /* Raised by anyone, and lowered by the node when it has acted on them. */
    uint64_t alarm_ms;       /* when every replica is to be advanced, or UINT64_MAX */
    bool is_busy;            /* there is work that could be done at once */
    uint64_t appended_bytes; /* since the last slice of background work */
    bool has_client_writes;  /* a put or a delete, as a member and not by catching up */
    bool wants_lease;        /* a read is waiting, since a lease has run out */
    bool report_is_due;      /* the manager should hear from this node at once */
};

/* The node's last review of its room. */
struct site_room {
    struct headroom own;
    bool can_free;        /* it may evict, or has a copy that it can give up */
    struct store *victim; /* or NULL; the node wants its records below `victim_floor` evicted */
    uint64_t victim_floor;
};

struct site {
    struct env env;
    uint64_t id;
    uint64_t process_id;
    enum sync_mode sync;
    bool is_lone; /* it has no peers, so nothing is replicated, retried or leased */

    const struct map *map; /* NULL until the node has joined */
    uint16_t number;       /* in the map, or MAP_NO_NODE */
    bool has_moved;        /* the map has another address for it, where the original may run */
    struct volume *volume; /* NULL on a front, and until there is a map */
    struct list neighbours;
    struct replica **replicas; /* one for each store, in ring order */
    size_t replica_count;

    struct turn turn;
    struct site_room room;
    struct holds holds;
    struct versions versions;
    bool lost_power;       /* and some member here has not compared logs with its chain since */
    uint64_t copy_due_us;  /* when the pace lets the next frame go to a joiner */
    struct buffer scratch; /* for any one function to build something in */

    /* Large values are being stored, so writes may be slow until then. Read without the lock. */
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t moving_until_ms;
};

enum { VALUES_MOVING_MS = 2000 };

void site_init(struct site *site, const struct env *env, enum sync_mode sync, bool is_lone);

/* It has no replicas or neighbours left. */
void site_free(struct site *site);

/* These return NULL if there is none. */
struct neighbour *site_neighbour(const struct site *site, uint64_t id);
struct neighbour *site_neighbour_by_number(const struct site *site, uint16_t number);
struct replica *site_replica(const struct site *site, uint64_t hash);

/* Where in `replicas` the one that holds `hash` is, or else the first one after it. */
size_t site_position(const struct site *site, uint64_t hash);

/* Has every replica advanced in this turn. */
void site_mark_dirty(struct site *site);

/* Keeps the versions file, and its dirty flag, up to date. Call it on every tick. */
void site_save_versions(struct site *site);

/* Returns true if `at_ms` has come. Otherwise sets the alarm for it. */
static inline bool site_wait_until(struct site *site, uint64_t at_ms)
{
    if (at_ms > site->turn.now_ms)
        site->turn.alarm_ms = min_u64(site->turn.alarm_ms, at_ms);
    return at_ms <= site->turn.now_ms;
}

static inline bool site_is_involved(const struct site *site, const struct map_range *range)
{
    return site->number != MAP_NO_NODE && map_range_involves(range, site->number);
}
