/* Works out from the members' progress which records are committed and which are stable.
 *
 *     0 ............ stable ............ committed ............ applied
 *       synced on            written on             in this member's
 *       every member         every member           log
 *
 * Under --sync always a record must be synced to commit, too: see replica_log_durable(). A write is
 * answered when it has committed. Only a stable record can make an older one garbage. */
#pragma once

#include "chain/message.h"

/* The committed version itself is in the replica's gate. */
struct commit {
    uint64_t stable;
    uint64_t timed; /* a version that had been applied at `timed_ms`, for measuring lag */
    uint64_t timed_ms;
};

/* Whether this member, or one before it, is waiting for records to become stable. */
bool commit_wants_sync(const struct replica *replica);

/* What the successor is to be told beside the records. */
struct records_header commit_header(const struct replica *replica);

/* Raises the two versions as far as is known, and acknowledges upstream. */
void commit_advance(struct replica *replica);

/* The log has been cut back to `version`. */
void commit_rewind(struct replica *replica, uint64_t version);

void commit_tick(struct replica *replica);

/* The longest that a record has been waiting to commit, to within a tick. */
uint64_t commit_lag_ms(const struct replica *replica);
