/* The inside of a node, shared by the files of this directory. All of it is under the lock. */
#ifndef FAWND_NODE_STATE_H
#define FAWND_NODE_STATE_H

#include "chain/replica.h"
#include "chain/versions.h"
#include "cluster/timing.h"
#include "kv/evict.h"
#include "node/node.h"
#include "node/peer.h"
#include "node/room.h"

struct node {
    /* What other threads read without the lock, on cache lines that seldom change. */
    struct reclaim reclaim;
    alignas(CACHE_LINE_BYTES) _Atomic(struct view *) view;
    uint64_t id;
    uint64_t process_id;
    _Atomic uint64_t moving_until_ms; /* see op_is_overdue() */
    struct expiry_clock clock;        /* which is also `env.clock` */

    alignas(CACHE_LINE_BYTES) pthread_mutex_t mutex;
    struct node_config config;
    struct node_hooks hooks;
    struct env env;

    struct membership *membership;
    const struct map *map; /* NULL until the node has joined */
    uint16_t number;       /* in the map, or MAP_NO_NODE */
    struct volume *volume; /* NULL on a front, and until there is a map */
    struct versions versions;
    bool has_moved;  /* the map has another address for it, where the original may be running */
    bool lost_power; /* and some replica has not compared logs since */

    struct replica **replicas; /* one for each store, in ring order */
    size_t replica_count;
    bool layout_is_pending; /* the stores do not have the map's shape yet */
    bool wants_split;       /* of `wanted_split`, for a flush that was sent before a merge */
    struct span wanted_split;
    bool view_is_stale;
    struct list retiring; /* replicas that are gone but for a read of the device */

    struct list peers;
    struct list greeting; /* accepted links that have not said who they are */
    struct list holds;
    uint64_t held_until_ms; /* leases and grants that no `hold` stands for may be out until then */

    struct list ports;
    bool has_clients;      /* some port was used in the last tick */
    uint64_t copy_due_us;  /* when the pace lets the next frame go to a joiner */
    struct list submitted; /* ops to serve */
    struct list fetching;  /* ops that wait for the device */
    struct list mailboxes; /* with ops staged */
    struct buffer scratch; /* a value being built */
    struct buffer encoded; /* a reply or a note being passed on */

    struct node_room room;
    struct space space; /* this node's, as of the last turn */
    struct store *victim;
    uint64_t victim_floor;
    uint64_t evictions; /* these two outlast the replicas that counted them */
    uint64_t rescues;
    struct rescue_clock rescue_clock;

    /* Time, as of the start of this turn. */
    uint64_t now_ms;
    uint32_t now;        /* by the expiry clock */
    bool knows_the_time; /* that is trusted, so the node may take part in chains */
    uint64_t ticked_ms;
    uint64_t aged_ms;
    uint64_t alarm_ms;    /* when some replica has something to do, or UINT64_MAX */
    uint64_t poll_due_ms; /* when node_poll() will next be called unasked */
    bool is_busy;         /* there is work that could be done at once */
    uint64_t work_due_ms; /* of the next slice of background work, or 0 if there is none */
    bool has_appended;    /* since the last slice */
    bool has_news;        /* for the manager */
    uint64_t leaving_since_ms;
};

/* A lone node has no peers, so nothing is replicated, retried or leased. */
static inline bool core_is_lone(const struct node *node)
{
    return node->config.membership.peer_address == NULL;
}

static inline bool core_is_involved(const struct node *node, const struct map_range *range)
{
    return node->number != MAP_NO_NODE && map_range_involves(range, node->number);
}

/* For each record that is appended. */
static inline void core_note_record(struct node *node, size_t bytes)
{
    if (bytes > SMALL_VALUE_MAX_BYTES)
        atomic_store_explicit(&node->moving_until_ms, node->now_ms + VALUES_MOVING_MS,
                              memory_order_relaxed);
}

/* Whether `at_ms` has come. If not, every replica will be advanced when it does. */
bool core_time_has_come(struct node *node, uint64_t at_ms);

/* Has every replica advanced in this turn. */
void core_nudge_all(struct node *node);

void core_limit_memory(struct node *node, uint64_t memory_bytes);

/* Keeps the versions file up to date. */
void core_save_versions(struct node *node);

/* Sends an op, which is in no list, back to its front at the end of the turn. */
void core_finish(struct op *op, enum op_outcome outcome);

/* The same, answered with nothing but a status. */
void core_fail(struct op *op, enum status status);

/* Runs the turn's work: see node_unlock(). */
void core_run_turn(struct node *node);

/* Closes the links that have not been greeted. */
void greeting_close_all(struct node *node);

#endif
