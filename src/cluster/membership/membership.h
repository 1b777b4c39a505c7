/* A node's membership of its cluster: its identity, its copy of the map, its heartbeats to the
 * manager, and the manager itself while this node has that role. A lone node is a cluster of one.
 */
#pragma once

#include "base/env.h"
#include "cluster/expiry_clock.h"
#include "cluster/map/map.h"
#include "cluster/map/map_store.h"
#include "cluster/protocol/admin.h"
#include "cluster/protocol/hello.h"
#include "cluster/protocol/report.h"

struct membership;

/* The strings outlive the membership. */
struct membership_config {
    const char *peer_address;   /* as others dial it; NULL on a lone node */
    const char *client_address; /* or NULL */
    const char *join;           /* comma-separated peer addresses, or NULL */
    const char *zone;           /* or NULL */
    enum role role;
    uint8_t replicas;
    uint8_t min_replicas;
    uint32_t repair_delay_ms;
    uint32_t failure_timeout_ms; /* for a cluster that this node founds; 0 for the default */
    uint32_t value_max_bytes;
    bool has_held_data;          /* the directory has a volume, so the lack of a map is damage */
    struct expiry_clock *clock;  /* is kept in step with the other nodes', and outlives it too */
    struct map_store *map_store; /* holds elections, and outlives it too; NULL for the map file */
    struct voter_source *voters; /* if that store is theirs, and then `join` lists them; or NULL */
};

struct membership_hooks {
    void *context;
    /* A newer map, which names this node and is already on its disk. Epochs may be skipped, and a
     * front that was away for long comes back under a new number. Never called from inside
     * membership_offer(), membership_report_now() or membership_leave(). */
    void (*adopt)(void *context, const struct map *map);
    /* Fills in a report whose counts are zero. */
    void (*report)(void *context, struct report *report);
    /* The node cannot go on: it was refused or removed, or cannot save the map. */
    void (*fail)(void *context, const char *reason);
};

/* Blocks to load or create the identity and the map. Calls no hook: a node that restarts, or is
 * alone, has a map on return. */
struct membership *membership_open(const struct membership_config *config, struct env *env,
                                   const struct membership_hooks *hooks, struct error *error);

/* Call once the disk has finished its jobs, or never will. Takes NULL. */
void membership_free(struct membership *membership);

/* Call every HEARTBEAT_MS. */
void membership_tick(struct membership *membership);

/* Sends a heartbeat at once, because the status of a range has changed. */
void membership_report_now(struct membership *membership);

/* The last map adopted, or NULL. */
const struct map *membership_map(const struct membership *membership);

/* This node's side of a greeting. */
struct hello membership_hello(const struct membership *membership, enum link_purpose purpose);

/* Takes over an accepted LINK_MEMBERSHIP link, which has been sent its WELCOME. */
void membership_accept(struct membership *membership, struct link *link, const struct hello *from);

/* A map that another node passed on. It is adopted, later, if it is this cluster's and newer. */
void membership_offer(struct membership *membership, const struct map *map);

/* Whether the manager has answered within the failure timeout, so that the map can be believed. */
bool membership_hears_manager(const struct membership *membership);

/* The last policy that a manager has given this process. */
enum eviction_policy membership_eviction_policy(const struct membership *membership);

/* Whether the node was removed at the end of a drain, which the `fail` hook reports too. */
bool membership_was_drained(const struct membership *membership);

/* Fills in what this node's failure detector knows. The caller frees the observations. */
void membership_observe(const struct membership *membership, struct viewpoint *viewpoint);

/* Fills in a zeroed reply, as for an ADMIN_STATUS request. */
void membership_status(struct membership *membership, struct admin_reply *reply);

/* The process is about to stop: asks the manager to take it out of its chains at once, as far as
 * they have other synced members. */
void membership_leave(struct membership *membership);
