/* A replica's own copy of the log: appending to its store, writing, syncing and cutting it. */
#pragma once

#include "chain/entry.h"
#include "chain/term_history.h"
#include "store/store.h"

struct replica;

enum log_state {
    LOG_LOADING,
    LOG_OPEN,
    LOG_DIVERGED, /* it has records that its chain has not, and cannot take them back */
};

struct replica_log {
    enum log_state state;
    uint64_t applied; /* it has reached this version: its last record's, or past that over a gap */
    uint64_t appended_bytes;
    struct store_wait wait; /* for reads of the device that an append needs */

    uint64_t sync_goal;  /* a version that should be synced without delay */
    uint64_t sync_asked; /* the version that the last sync will reach */
    uint64_t sync_bytes; /* `appended_bytes` when that was asked for */
    uint64_t sync_ms;    /* and the time */
    uint64_t seen_synced;
    uint64_t stalled_ms; /* since when it has waited for its disk with no progress, or 0 */
};

/* The entries above the incarnation's base that the successor has yet to be sent. They wait here
 * until they are durable on this node. */
struct outbox {
    struct buffer sealed; /* earlier turns' batches, each behind the version that it ends with */
    struct buffer batch;  /* this turn's */
};

/* How long a replica may wait for its disk before the chain is better off without it. */
enum {
    LOG_LOADING_MAX_MS = 500,
    LOG_BLOCKING_MAX_MS = 3000,    /* for a read or a sync that writes are waiting for */
    LOG_BACKGROUND_MAX_MS = 15000, /* for a sync that they are not */
};

/* Takes a store, which may still be loading. */
void replica_log_init(struct replica *replica, struct store *store);

/* Opens the log if its store has finished loading. Returns whether it is open. */
bool replica_log_open(struct replica *replica);

/* Forgets a gap at the end of the log, so that it ends at its last record. */
void replica_log_drop_gap(struct replica *replica);

/* Adds an entry to the log, the retry table and the outbox. `hash` is its record's place on the
 * ring, and `encoded` is the entry as it arrived, or empty. */
void replica_log_append(struct replica *replica, const struct entry *entry, uint64_t hash,
                        struct slice encoded);

/* Takes back the records above `version`. With 0, or if that cannot be done, starts an empty copy
 * of a store that has purged up to `purged`. Returns the version that is kept, and the log loads
 * again; or UINT64_MAX if it is unchanged. A synced member never starts empty: it is left as it is,
 * in LOG_DIVERGED, until the manager drops it. */
uint64_t replica_log_cut(struct replica *replica, uint64_t version, uint64_t purged);

/* Writes this turn's records, and starts a sync if one is due or `is_wanted`. */
void replica_log_write(struct replica *replica, bool is_wanted);

/* Has all that is in the log now synced without delay. */
void replica_log_sync_soon(struct replica *replica);

/* Takes note of finished syncs, and returns whether there has been one since the last call. */
bool replica_log_poll_sync(struct replica *replica);

/* Times a wait for the disk. Call it on every tick. */
void replica_log_tick(struct replica *replica);

/* If it has waited for its disk for too long, the limit above that it has passed. Otherwise 0. */
uint64_t replica_log_stalled_past_ms(const struct replica *replica);

/* How far the log has been written, synced, and whichever of the two a commit needs: written,
 * unless --sync is always or the node has yet to save its dirty flag (versions.h). */
uint64_t replica_log_written(const struct replica *replica);
uint64_t replica_log_synced(const struct replica *replica);
uint64_t replica_log_durable(const struct replica *replica);

struct watermark_value replica_log_watermark_value(const struct replica *replica);

/* A watermark of `version` that hides all below `floor`, or all before it if that is higher. Its
 * value lies in the site's scratch buffer. */
struct record replica_log_make_watermark(struct replica *replica, uint64_t version, uint64_t floor,
                                         const struct watermark_value *value);
