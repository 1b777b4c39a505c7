/* A replica: this node's copy of one range, and its part in that range's chain.
 *
 * Each part of the struct is written by the module that it is named after, and may be read by all.
 * Messages only change state and mark the replica dirty. replica_advance() then does whatever the
 * state calls for, so nothing has to be queued while a link is down or a store is loading. */
#pragma once

#include "chain/commit.h"
#include "chain/copy.h"
#include "chain/gate.h"
#include "chain/receiver.h"
#include "chain/reconfig.h"
#include "chain/replica_log.h"
#include "chain/site.h"

/* How a chain calls its user, the layer that knows what the records mean. */
struct replica_handler {
    /* The moment in replica_advance() to propose records, so that they go out in the same turn. */
    void (*advance)(struct replica *replica);
    /* replica_committed() has risen. */
    void (*committed)(struct replica *replica);
    /* The incarnation has ended. What has not committed may be kept or lost. */
    void (*interrupted)(struct replica *replica);
    /* A member that has the chain's term is about to append this watermark. */
    void (*watermark)(struct replica *replica, const struct record *watermark);
    /* At the head: the member at `position` has sent this, by replica_message_head(). */
    void (*message)(struct replica *replica, int position, struct decoder *body);
};

/* What the user at the head asks of every member. The user writes it, and the chain passes it on.
 */
struct directives {
    uint64_t evicting_floor; /* records below this version are about to be evicted, or 0 */
    uint64_t demand_bytes;   /* a write of this size is waiting for room, or 0 */
    bool wants_sync;         /* every record should become stable without delay */
};

enum { POSITION_NONE = -1, POSITION_JOINER = -2 };

/* The replica's place in the map. Written by replica.c. */
struct place {
    struct map_range range;
    int position;           /* in the chain, from the head's 0; or one of the two above */
    uint64_t epoch;         /* of the map that this is from */
    uint64_t checked_epoch; /* the last in which the replica lay within one range */
    bool is_obsolete;       /* that range has since started again from nothing */
};

struct replica {
    struct gate gate;
    struct site *site;
    const struct replica_handler *handler;
    struct store *store;
    struct span span; /* the range's, unless a split or a merge is under way */
    bool is_dirty;    /* replica_advance() has work to do */
    uint64_t changes; /* counts the changes that a waiting request may care about */

    struct place place;
    struct directives directives;
    uint64_t leases_ms[MAP_CHAIN_MAX]; /* until when each member has leased it the right to read */
    struct replica_log log;
    struct retries retries;
    struct reconfig reconfig;
    struct receiver receiver;
    struct sender sender; /* to the successor, or to a head that pulls */
    struct outbox outbox;
    struct copy copy;
    struct commit commit;
};

/* Has the replica advanced in this turn if `at_once`, and otherwise when the node next runs. */
static inline void replica_schedule(struct replica *replica, bool at_once)
{
    replica->is_dirty = true;
    replica->site->turn.is_busy |= at_once;
}

/* Something has changed that the replica, or a request that waits at it, may have to act on. */
static inline void replica_mark_dirty(struct replica *replica)
{
    replica->changes++;
    replica_schedule(replica, true);
}

static inline bool replica_is_loaded(const struct replica *replica)
{
    return replica->log.state != LOG_LOADING;
}

static inline bool replica_is_member(const struct replica *replica)
{
    return replica->place.position >= 0;
}

static inline bool replica_is_joiner(const struct replica *replica)
{
    return replica->place.position == POSITION_JOINER;
}

static inline bool replica_is_head(const struct replica *replica)
{
    return replica->place.position == 0;
}

static inline bool replica_has_successor(const struct replica *replica)
{
    return replica_is_member(replica) &&
           replica->place.position + 1 < replica->place.range.member_count;
}

static inline bool replica_is_running(const struct replica *replica)
{
    return replica->reconfig.phase >= PHASE_STARTING;
}

/* Every member has this version, as durably as --sync asks. */
static inline uint64_t replica_committed(const struct replica *replica)
{
    return atomic_load_explicit(&replica->gate.committed, memory_order_relaxed);
}

/* It has the first record of the chain's term, and so all before it: it can answer reads. */
static inline bool replica_has_term(const struct replica *replica)
{
    return replica_is_running(replica) && replica->log.applied >= replica->reconfig.term_from;
}

/* Every member has that record, so the head can take writes. */
static inline bool replica_is_established(const struct replica *replica)
{
    return replica_has_term(replica) && replica_committed(replica) >= replica->reconfig.term_from;
}

/* The size of the write that is waiting at the head for room, or 0. */
static inline uint64_t replica_demand_bytes(const struct replica *replica)
{
    return replica_is_head(replica) ? replica->directives.demand_bytes
                                    : replica->receiver.header.demand_bytes;
}
