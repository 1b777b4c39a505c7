/* Decides when this node becomes the manager and when it resigns, and takes the manager's maps
 * through the map store to the other nodes. With etcd the store elects the manager. With the map
 * file it is the node that the map names, or the founder of a new cluster. */
#pragma once

#include "cluster/membership/challenge.h"
#include "cluster/membership/membership_server.h"

/* A manager that starts at a new address may be a copy of a data directory whose original runs. */
enum twin_check {
    TWIN_NONE,
    TWIN_POSSIBLE,
    TWIN_ASKED, /* a probe of the old address is under way */
};

struct election {
    struct local_node *local;
    struct leadership *leadership;
    struct prober *prober;
    const struct manager_client *client;
    struct failover *failover;
    struct membership_server *server;
    enum twin_check twin;
    size_t next_to_call; /* the entry of the node table at which to go on probing absent nodes */

    /* With a store that holds elections. */
    struct challenge challenge;
    uint64_t stored_epoch;
    uint64_t abstains_until_ms;
    bool has_sought_to_depose;
    bool resigned_for_isolation;
    bool warned_of_file_manager;
    bool warned_of_other_cluster;
};

/* Call once the pointers are set, and then election_tick() every HEARTBEAT_MS. */
void election_start(struct election *election);
void election_tick(struct election *election);

/* Starts the manager if that is due, or gives its next map to the store. Returns whether it did. */
bool election_advance(struct election *election);

/* The map store's events. `stored` is the map that the store holds, or NULL. */
void election_on_swapped(struct election *election);
void election_on_result(struct election *election, const struct map *stored, bool is_elected);
