/* This node's copy of one range, and its part in that range's chain.
 *
 * Messages and ops only change state and nudge the replica. replica_advance() then does whatever
 * that state calls for, so nothing has to be queued while a link is down or a store is loading. */
#ifndef FAWND_CHAIN_REPLICA_H
#define FAWND_CHAIN_REPLICA_H

#include "chain/retries.h"
#include "chain/term_history.h"
#include "item/tally.h"
#include "kv/grants.h"
#include "kv/view.h"
#include "kv/wire.h"

struct node;

/* How a chain gets from nothing to running: see formation.c. */
enum phase {
    PHASE_IDLE,    /* in no session */
    PHASE_PROBING, /* the head is collecting the members' states; they are answering */
    PHASE_PULLING, /* the head is catching up with the most advanced member */
    PHASE_RUNNING,
};

/* The room on the fullest of some members. */
struct space {
    uint64_t bytes;
    uint64_t spare_bytes;   /* for deletes, which may use the reserve */
    uint64_t largest_bytes; /* no eviction could make room for more */
    uint64_t share_bytes;   /* what one range may have in flight, since all share the room */
    uint64_t keys;
    uint64_t wanted_floor; /* that one of them wants eviction to reach */
    bool will_grow;
    bool is_tight; /* room is short, and syncing would make more */
};

/* What flows up a chain: how far this member and all after it are. */
struct ack {
    uint64_t consumed_bytes; /* of the entries that it was sent in this session */
    uint64_t committed;
    uint64_t synced;
    struct space space;
};

/* What flows down a chain beside the records. */
struct lead {
    uint64_t synced;         /* on every member before this one */
    uint64_t stable_floor;   /* for a joiner: it need not keep what is below */
    uint64_t total_bytes;    /* for a joiner: how much the sender holds */
    uint64_t evicting_floor; /* the head wants to hear which items below it were read */
    uint64_t demand_bytes;   /* a write of this size is waiting for room */
    bool wants_sync;
    bool is_caught_up; /* for a joiner: the sender has had nothing more to send */
};

/* A member's answer to a probe. */
struct member_state {
    bool is_probed;
    bool is_known;
    bool is_survivor;
    uint64_t last;
    uint64_t purged;
    struct note note;
};

/* Records going out to one node: from the log through a cursor, then from the outbox. */
struct feed {
    bool is_open;
    uint16_t number;
    uint64_t session;
    uint64_t sent; /* version */
    uint64_t sent_bytes;
    uint64_t unpaced_bytes; /* a joiner's: the log has grown by this, which it must keep up with */
    struct store_cursor *cursor;
    uint64_t cursor_end; /* the last version that it sends from the log */
    bool has_skipped;    /* it met damage, and dropped what it had read: it cannot go on */
    struct lead lead;    /* as last sent */
    struct ack ack;      /* as last received */
    bool is_acked;
};

/* Records coming in. */
struct intake {
    uint16_t number; /* the sender */
    uint64_t received;
    uint64_t consumed_bytes;
    struct buffer entries;
    struct lead lead;
    struct ack ack; /* as last sent */
    bool is_acked;
};

/* The tail's side of a joiner's copy, which has a session of its own and outlives the chain's. */
enum copy_phase {
    COPY_NONE,
    COPY_PROBING,
    COPY_CUTTING,
    COPY_RUNNING,
    COPY_PARKED, /* the joiner is now a member; the cursor only keeps what it lacks from purging */
};

struct eviction {
    uint64_t floor; /* 0 while there is none under way */
    struct store_cursor *cursor;
    unsigned hints_awaited; /* a bit for each member */
    uint64_t hints_until_ms;
    uint64_t rescued_through; /* version */
    uint64_t rescued_bytes;
    struct tally tally;
};

struct replica {
    struct gate gate;
    struct node *node;
    struct store *store;
    struct span span; /* the range's, or a piece of it that is waiting to be merged */
    struct list entry;
    bool is_dirty;
    bool should_retry; /* something has changed that `unready` ops may be waiting for */

    /* Its place, by the map. */
    struct map_range range;
    uint64_t placed_epoch;
    uint64_t checked_epoch; /* the last in which it lay within one range */
    bool is_obsolete;       /* that range has started again from nothing */
    int position;           /* in the chain, or -1 */
    bool is_joiner;
    uint64_t leases_ms[MAP_CHAIN_MAX];

    /* Its log. */
    bool is_loaded;
    bool is_broken;   /* it cannot be made to agree with its chain */
    bool is_survivor; /* this process has every committed record, and their retries */
    uint64_t applied; /* the log has reached this version: `last`, or past it across a gap */
    uint64_t stable;
    uint64_t sync_goal;  /* a version that should be synced without delay */
    uint64_t sync_asked; /* the version that the last sync will reach */
    uint64_t unsynced_bytes;
    uint64_t synced_ms;  /* when a sync was last asked for */
    uint64_t stalled_ms; /* since when it has waited for its disk in vain, or 0 */
    uint64_t seen_synced;
    uint64_t awaited; /* a version that had been applied at `awaited_ms`, for measuring lag */
    uint64_t awaited_ms;
    struct store_wait wait;
    struct retries retries;

    /* The session. */
    enum phase phase;
    uint64_t session;
    uint64_t left_session; /* the one before, which it never enters again */
    uint16_t prober;
    bool has_answered;
    bool has_asked;   /* it has sent ASK, for a new session */
    bool has_started; /* it has sent START to its successor */
    uint64_t base;    /* the log that the session adopted ends here */
    uint64_t term;    /* the session's first record */
    uint64_t formed_ms;
    unsigned unsettled_ticks;
    struct member_state *states;       /* one for each member, until the session runs */
    struct store_cursor *kept_deletes; /* never read: it holds off purging */
    uint64_t lasts[MAP_CHAIN_MAX];
    bool has_retries; /* PHASE_PULLING: they have arrived */

    struct intake intake;
    struct feed feed;     /* to the successor, or to a head that pulls */
    struct buffer outbox; /* entries above `base`, in batches, that are yet to be passed on */
    struct buffer batch;  /* this turn's */

    enum copy_phase copy_phase;
    struct feed copy;
    bool copy_is_probed;
    uint64_t caught_up; /* a joiner: the version at which it first had everything, or 0 */

    /* Ops. */
    struct list unready;   /* wait for the chain, a lease or a grant */
    struct list crowded;   /* writes that wait for room, in order */
    struct list writes;    /* wait for their records to commit, in order */
    struct list reads;     /* wait for what they depend on to commit */
    uint64_t demand_bytes; /* what the first of `crowded` needs */
    uint64_t window_bytes;
    uint64_t window_records;

    bool is_merging;
    struct eviction eviction;
    struct tally evicted;
    uint64_t rescue_debt_bytes; /* rescued while room was needed, beyond what evictions paid for */
    struct grants grants;
};

struct replica *replica_new(struct node *node, struct store *store);

/* Sends its ops back to be served again, and frees it once no reader can see it. The store is the
 * caller's to deal with. */
void replica_retire(struct replica *replica);

/* Hands retired replicas to the reclaimer, once the view no longer has them. With `all`, also
 * those that wait for the device. */
void replica_collect_retired(struct node *node, bool all);

/* Takes the place that `range` gives this node, or with NULL, none. */
void replica_place(struct replica *replica, const struct map_range *range);

/* Leaves the session, and stops reading until the next has begun. */
void replica_stop(struct replica *replica);

/* Takes back the records above `version`, or with 0, starts an empty copy of a store that has
 * purged up to `purged`. */
void replica_cut(struct replica *replica, uint64_t version, uint64_t purged);

/* Adds a record to the log, to the table of retries, and to what the successor will be sent.
 * `encoded` is the entry as it arrived, or empty. */
void replica_append(struct replica *replica, const struct entry *entry, uint64_t hash,
                    struct slice encoded);

/* The head's: makes the next record a watermark, in the node's scratch buffer, unless it has to
 * wait for grants or versions. A `floor` above every version so far makes a flush. */
bool replica_make_watermark(struct replica *replica, uint64_t floor, const struct note *note,
                            struct record *record);

/* The same, and appends it. */
bool replica_append_watermark(struct replica *replica, uint64_t floor, const struct note *note);

struct note replica_note(const struct replica *replica);

void replica_advance(struct replica *replica);

/* Every HEARTBEAT_MS. */
void replica_tick(struct replica *replica);

void replica_mark_dirty(struct replica *replica);

static inline bool replica_is_head(const struct replica *replica)
{
    return replica->position == 0;
}

static inline bool replica_has_successor(const struct replica *replica)
{
    return replica->position >= 0 && replica->position + 1 < replica->range.member_count;
}

static inline uint64_t replica_committed(const struct replica *replica)
{
    return atomic_load_explicit(&replica->gate.committed, memory_order_relaxed);
}

/* It holds the whole of the log that its session adopted. */
static inline bool replica_has_term(const struct replica *replica)
{
    return replica->position >= 0 && replica->phase == PHASE_RUNNING &&
           replica->applied >= replica->term;
}

/* Every member holds that log, so a head can take writes. */
static inline bool replica_is_established(const struct replica *replica)
{
    return replica_has_term(replica) && replica_committed(replica) >= replica->term;
}

#endif
