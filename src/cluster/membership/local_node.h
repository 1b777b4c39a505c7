/* This node's own state in the cluster: its identity, the maps that it has, and whether it can go
 * on. The other parts of a membership read these fields, and change them only through the calls. */
#pragma once

#include "cluster/map/map_file.h"
#include "cluster/membership/membership.h"
#include "cluster/protocol/message.h"
#include "cluster/timing.h"

/* Timeouts count ticks, so that a process that was paused does not blame others for the gap. */
#define TICKS(ms) ((unsigned)((ms) / HEARTBEAT_MS))

enum { PROMISE_MS = 3000 };

enum local_state {
    LOCAL_RUNNING,
    LOCAL_FAILED,  /* it cannot go on, and has yet to call the `fail` hook */
    LOCAL_STOPPED, /* the hook has been called */
};

struct local_node {
    struct membership_config config;
    struct env *env;
    struct membership_hooks hooks;
    uint64_t process_id;
    uint64_t ticks;
    enum local_state state;
    struct error failure;
    enum eviction_policy eviction;
    bool is_leaving;
    bool is_removed; /* it fails once the map that says so is on its disk */

    /* A map is first known, then saved in the file if it names this node, and then adopted. */
    const struct map *known;
    struct map_file file;
    const struct map *adopted;
    uint64_t managed_cluster_id; /* 0 unless this node is the manager */

    /* It has promised that node to take no more maps of the current term: see failover.h. */
    uint64_t promised_id;
    uint64_t promised_until_ms;
};

/* Takes a struct that is zeroed but for its first three fields and `file.saved`. Blocks to load the
 * map file, check it against the configuration and update it. Close it whatever the result. */
bool local_node_open(struct local_node *local, struct error *error);
void local_node_close(struct local_node *local);

/* Call every HEARTBEAT_MS. */
void local_node_tick(struct local_node *local);

/* The first map of a new cluster, with this node's settings. The caller releases it. */
struct map *local_node_new_cluster(const struct local_node *local);

/* Whether a map that another node wrote is newer, of this cluster, and not barred by a promise. */
bool local_node_wants_map(const struct local_node *local, const struct map *map);

/* Makes a map that the map store has taken the known one, and starts to save it. */
void local_node_take_map(struct local_node *local, const struct map *map);

/* Calls the `adopt` hook if a newer map has been saved. Returns whether it did. */
bool local_node_adopt(struct local_node *local);

/* Notes that this node manages that cluster. 0 ends that, and abandons its manager's unsaved map.
 */
void local_node_set_managed(struct local_node *local, uint64_t cluster_id);

/* Gives or renews a promise. Returns false if one to another node still holds. */
bool local_node_promise(struct local_node *local, uint64_t successor_id);

/* Ends a promise that this node has given to itself. */
void local_node_cancel_own_promise(struct local_node *local);

/* Ignores EVICTION_UNDECIDED. */
void local_node_set_eviction(struct local_node *local, enum eviction_policy policy);

/* Only the first failure is kept. local_node_stop() then passes it to the `fail` hook. */
void local_node_fail(struct local_node *local, const struct error *error);
void local_node_stop(struct local_node *local);

/* What this node says of itself: as an entry of the map, in a greeting, and to the manager. */
struct map_node local_node_describe(const struct local_node *local);
struct hello local_node_hello(const struct local_node *local);
struct introduction local_node_introduction(const struct local_node *local);
void local_node_heartbeat(const struct local_node *local, struct heartbeat *heartbeat);

/* See STORE_ID_UNKNOWN. */
uint64_t local_node_store_id(const struct local_node *local);

/* Whether a node with that store might be elected in another etcd than this node would be. Two
 * stores that both held the newest map could each replace it, and so fork it. */
bool local_node_has_rival_store(const struct local_node *local, uint64_t store_id);

/* Opens a membership link, and sends the greeting. */
struct link *local_node_dial(const struct local_node *local, const char *address,
                             const struct link_handler *handler, void *owner);

/* Whether this node is new, and has the address of the known map's manager, which it replaces. */
bool local_node_replaces_manager(const struct local_node *local);

static inline uint64_t local_node_now_ms(const struct local_node *local)
{
    return clock_steady_ms(local->env->clock);
}

/* The cluster's, or this node's own until it knows its cluster. */
static inline uint32_t local_node_timeout_ms(const struct local_node *local)
{
    return local->known == NULL ? local->config.failure_timeout_ms
                                : local->known->failure_timeout_ms;
}

static inline uint64_t local_node_known_epoch(const struct local_node *local)
{
    return local->known == NULL ? 0 : local->known->epoch;
}

static inline bool local_node_has_address(const struct local_node *local, const char *address)
{
    return strcmp(local->config.peer_address, address) == 0;
}

/* How many addresses --join has, and one of them. */
size_t join_count(const struct membership_config *config);
void join_address(const struct membership_config *config, size_t position,
                  char address[LINK_ADDRESS_BYTES]);

bool join_has_address(const struct membership_config *config, const char *address);

/* Whether the node may found a cluster: --join is absent, or starts with its own address. */
bool join_is_founder(const struct membership_config *config);
