/* The map: who is in the cluster, and which chain holds each range of the ring.
 *
 * A published map never changes, so any thread that holds a reference may read it. */
#pragma once

#include "base/error.h"
#include "base/link.h"
#include "base/span.h"
#include "cluster/timing.h"

enum {
    MAP_NUMBER_BITS = 12,
    MAP_NODES_MAX = 1 << MAP_NUMBER_BITS,
    MAP_NO_NODE = UINT16_MAX,
    MAP_REPLICAS_MAX = 7,
    MAP_CHAIN_MAX = MAP_REPLICAS_MAX + 1, /* a move adds the new member before it drops the old */
    MAP_ZONE_BYTES = 64,
    MAP_ENCODED_MAX_BYTES = 8 << 20,
    MAP_TERM_SHIFT = 24, /* an epoch's higher bits are the term, which a failover raises */
};

enum role {
    ROLE_BOTH,
    ROLE_FRONT,
    ROLE_BACK,
};

struct map_node {
    uint64_t id;     /* random; an emptied disk is a new node */
    uint16_t number; /* how ranges name it; given out in rotation, so rarely used twice */
    uint8_t role;    /* enum role */
    bool durable;    /* has a data directory */
    bool down;
    bool draining;
    bool replaced;           /* a new node has taken its place: see map_node_replaces() */
    uint64_t capacity_bytes; /* 0 until it has reported */
    char zone[MAP_ZONE_BYTES];
    char peer_address[LINK_ADDRESS_BYTES];
    char client_address[LINK_ADDRESS_BYTES]; /* empty if it has no TCP port */
};

/* A node enters a chain in three steps. As the `joiner` it copies from the tail. Once it has
 * caught up it becomes the last member, and takes part in every commit. Once such a commit has
 * happened it counts as synced. */
struct map_range {
    struct span span;
    uint64_t version;    /* the epoch that last changed the span, the members or their order */
    uint64_t generation; /* the epoch that last gave up on the range's data, or 0 */

    uint16_t members[MAP_CHAIN_MAX]; /* head first */
    uint8_t member_count;
    uint8_t synced_count; /* that many, from the head on, hold every committed record */
    uint16_t joiner;      /* or MAP_NO_NODE */

    uint16_t targets[MAP_REPLICAS_MAX]; /* where it belongs; these keep even a stale copy */
    uint8_t target_count;
};

struct map {
    _Atomic unsigned references;
    uint64_t cluster_id;
    uint64_t hash_secret;
    uint64_t epoch; /* rises with every change */
    uint64_t manager_id;
    uint32_t value_max_bytes;
    uint32_t failure_timeout_ms; /* see timing.h */
    uint8_t replicas;
    uint8_t min_replicas;
    uint16_t next_number; /* where the search for a free node number starts */
    bool elected;         /* the map is kept in etcd, and any node may become the manager */
    bool moves_pending;   /* the manager will move data, though no range shows that yet */

    struct map_node *nodes; /* in order of number */
    size_t node_count;
    struct map_range *ranges; /* in ring order, covering all of it */
    size_t range_count;
};

enum cluster_state {
    CLUSTER_OK,
    CLUSTER_REBALANCING,
    CLUSTER_DEGRADED,
    CLUSTER_UNAVAILABLE,
};

struct map_health {
    enum cluster_state state;
    size_t nodes_up; /* both count only nodes that hold data */
    size_t nodes_down;
    size_t ranges_in[CLUSTER_UNAVAILABLE + 1]; /* each state */
};

/* Both are for any thread. The last release frees the map. */
const struct map *map_retain(const struct map *map);
void map_release(const struct map *map); /* takes NULL */

/* Retains `map` in `*place`, and releases what was there. Either may be NULL. */
void map_assign(const struct map **place, const struct map *map);

/* Both return NULL if there is none. */
const struct map_node *map_node_by_number(const struct map *map, uint16_t number);
const struct map_node *map_node_by_id(const struct map *map, uint64_t id);

/* Neither returns NULL: a valid map names its manager, and covers the ring. */
const struct map_node *map_manager(const struct map *map);
const struct map_range *map_range_of(const struct map *map, uint64_t hash);

/* The node's place in the chain, or -1. */
int map_range_position(const struct map_range *range, uint16_t number);

/* Whether the node is a member of any chain. */
bool map_has_member(const struct map *map, uint16_t number);

/* Whether the node is a member, the joiner or a target. */
bool map_range_involves(const struct map_range *range, uint16_t number);

bool map_range_targets(const struct map_range *range, uint16_t number);

/* Whether its members are its targets, all synced, and nobody is joining. */
bool map_range_is_in_place(const struct map_range *range);

/* Whether a member is down. Every member takes part in every commit, so that stops the chain. */
bool map_range_is_stopped(const struct map *map, const struct map_range *range);

/* Whether the node holds data, and is meant to go on doing so. */
bool map_node_is_holder(const struct map_node *node);

/* Whether a node that is new to the cluster takes the place of `old`, by having its address. A
 * front cannot stand in for a node with data on disk, which may come back at another address. */
bool map_node_replaces(const struct map_node *newcomer, const struct map_node *old);

/* Whether the node was replaced, and no range needs it. Its entry is then kept only so that it can
 * come back with its directory, and operators are not shown it. */
bool map_node_is_tombstone(const struct map *map, const struct map_node *node);

/* How many synced members each chain should have: `replicas`, or all holders if they are fewer. */
size_t map_copies_wanted(const struct map *map);

/* The state by the map alone; health.h adds what nodes have observed. */
enum cluster_state map_range_state(const struct map *map, const struct map_range *range,
                                   size_t copies_wanted);
struct map_health map_health(const struct map *map);
const char *cluster_state_name(enum cluster_state state);
const char *role_name(enum role role);
