/* The manager: hears heartbeats, and writes the next map when one is called for.
 *
 * It does no I/O. Its owner passes it heartbeats, swaps each map that it proposes into the map
 * store, and frees it as soon as another manager has written a map. */
#pragma once

#include "base/env.h"
#include "cluster/manager/plan.h"
#include "cluster/protocol/admin.h"

/* A new manager's grace period is longer by this much if all nodes may be starting. */
enum { STARTING_MS = 2000 };

struct manager_config {
    uint64_t node_id;
    uint32_t repair_delay_ms;
    uint32_t grace_ms;
    bool elected;
    bool new_term; /* the last manager may have written maps that this one has not seen */
};

/* A process that reports to the manager. */
struct reporter {
    struct introduction introduction;
    uint64_t asked_ms;             /* when it introduced itself */
    enum eviction_policy eviction; /* for the answer to its last heartbeat */
};

struct manager {
    struct manager_config config;
    struct env *env;
    const struct map *map;        /* as the store has it */
    const struct map *proposed;   /* on its way there, or NULL */
    struct map_settings settings; /* for the next map */
    bool needs_pass;
    bool has_hang_ups;  /* some entry may be in SUSPICION_HUNG_UP */
    size_t passes_left; /* until the next tick */
    struct plan plan;
    struct node_table table;
};

/* `map` is the newest there is, or a map_new_cluster(). The manager's own node must be the first
 * that it hears. */
struct manager *manager_open(const struct manager_config *config, struct env *env,
                             const struct map *map);
void manager_free(struct manager *manager); /* takes NULL */

/* Call every HEARTBEAT_MS. */
void manager_tick(struct manager *manager);

/* Once it is granted, the reporter's introduction has its number, so that after a removal it is not
 * taken for a new node. No map may ever store that number, so no other manager may be given it. */
enum admission manager_hear(struct manager *manager, struct reporter *reporter,
                            const struct heartbeat *heartbeat, struct error *error);

/* The reporter's link has closed. */
void manager_hang_up(struct manager *manager, const struct reporter *reporter);

/* Returns a node whose link has closed, for the owner to probe, or NULL. Each is returned once. */
const struct map_node *manager_take_hang_up(struct manager *manager);

/* That probe, or a later one, has found the port of the node with this number closed. */
void manager_hear_refusal(struct manager *manager, uint16_t number);

/* This manager has deposed the one with that id, which it had lost at `lost_ms`. */
void manager_note_deposed(struct manager *manager, uint64_t id, uint64_t lost_ms);

/* The next map, lent until manager_stored(); or NULL if there is nothing to change just now. */
const struct map *manager_propose(struct manager *manager);
void manager_stored(struct manager *manager);

/* Whether, as of the last tick, it has lost two or more nodes and hears no other. The fault is then
 * more likely its own than theirs. */
bool manager_is_isolated(const struct manager *manager);

/* Brings the node table's time up to date. A long gap starts a new grace period. */
void manager_read_clock(struct manager *manager);
