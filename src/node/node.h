/* A process's share of the cluster: its replicas, their stores, and its membership.
 *
 * One lock guards a node, and a thread takes it once for a turn of its event loop, not for each
 * request. Reads of committed data in memory do not take it at all (kv/view.h). */
#pragma once

#include "chain/site.h"
#include "cluster/membership/membership.h"
#include "store/record.h"

struct node;

struct node_config {
    struct membership_config membership;
    enum sync_mode sync;
    uint64_t memory_bytes;
    uint64_t disk_bytes;      /* 0 for the default */
    uint64_t scrub_period_ms; /* 0 for no scrub */
    uint64_t boot_id;         /* see clock_system_boot_id() */
    bool evicts;
};

/* All are called with the lock held, from whichever thread holds it. */
struct node_hooks {
    void *context;
    /* The turn is over: send what the node's links have queued. */
    void (*flush_links)(void *context);
    /* Have node_poll() called soon, sooner than it last asked for. */
    void (*wake)(void *context);
    /* The node cannot go on: say why, and stop the process with a failure. */
    void (*fail)(void *context, const char *reason);
    /* An item is being evicted. May be NULL. */
    void (*evicted)(void *context, const struct item *item, bool was_read);
};

struct node_stats {
    struct volume_stats volume;
    struct room_report room;
    struct map_health health; /* the map's, or worse if this node knows better */
    uint64_t epoch;
    uint64_t ranges;
    uint64_t replicas;
    uint64_t local_ranges;
    uint64_t local_items;
    uint64_t local_bytes;
    uint64_t memory_bytes; /* the limit in force */
    bool hears_manager;
    bool
        is_loading; /* any store is, even a joiner's or a stale one, which `ranges_loading` omits */
    bool was_drained; /* it has stopped because `fawnd drain` has finished with it */
    uint64_t id;

    /* Of the chains that it is a member of. */
    uint64_t ranges_loading;
    uint64_t ranges_damaged;
    uint64_t ranges_failed;
    uint64_t lag_ms; /* the longest that a record has been waiting to commit, to within a tick */

    /* Of those that it heads; the last two, of all that it has headed. */
    uint64_t head_items;
    uint64_t head_bytes;
    uint64_t uncommitted_bytes;
    uint64_t evictions;
    uint64_t rescues;

    uint64_t catch_up_bytes; /* an estimate of what it has yet to copy as a joiner */
};

/* How far a change of the cluster secret has come. It is all zero when none is under way. */
struct secret_progress {
    uint16_t lacking_count;  /* of nodes that have not shown the new secret */
    uint16_t lacking_number; /* of one of them */
};

/* Copies `config`, `env` and `hooks`. Returns before the stores have loaded. */
struct node *node_open(const struct node_config *config, const struct env *env,
                       const struct node_hooks *hooks, struct error *error);

/* What its items expire by. Needs no lock. */
const struct expiry_clock *node_clock(const struct node *node);

/* These take the lock themselves. */

/* Runs timers, disk completions and a slice of background work. Returns how many milliseconds may
 * pass before the next call; call it also when the disk has something to finish. */
uint32_t node_poll(struct node *node);

void node_get_stats(struct node *node, struct node_stats *stats);

/* What this node would answer to ADMIN_STATUS. The caller frees the reply. */
void node_get_status(struct node *node, struct admin_reply *reply);

/* A reference to the current map, or NULL before the node has joined. */
const struct map *node_get_map(struct node *node);

/* On this node and, as far as they can be reached, on all others. */
void node_set_memory_limit(struct node *node, uint64_t memory_bytes);

/* For the node to pass on to whoever asks for its status. */
void node_set_secret_progress(struct node *node, struct secret_progress progress);

/* A clean stop: call node_leave(), keep serving until node_has_left() (a second at most), close
 * the fronts, then call node_shut_down(), which blocks until all is synced. */
void node_leave(struct node *node);
bool node_has_left(struct node *node);
void node_shut_down(struct node *node);

/* Closes the node's links and writes nothing: without node_shut_down(), this is a crash. */
void node_free(struct node *node);

/* The node's network brackets its callbacks with these. A turn begins by taking the lock and
 * reading the clocks. Ending it does the work that the callbacks have made: it serves ops, writes
 * the log, passes records on and releases replies. Then it lets go of the lock. */
void node_begin_turn(struct node *node);
void node_end_turn(struct node *node);

/* Within a turn: for inspecting what the node holds. NULL if it holds nothing. */
struct volume *node_volume(struct node *node);

/* Within a turn: takes a link that the peer port has accepted. */
void node_accept(struct node *node, struct link *link);
