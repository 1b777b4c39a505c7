/* Chain replication, as the layers above see it. A chain puts records in order, copies them to
 * every member and says when they have committed. It never looks at what they mean.
 *
 * The node drives each replica with the first group of calls. The chain's user proposes records
 * with the second, reads `struct replica` (chain/state.h), and is called through its handler. */
#pragma once

#include "chain/headroom.h"
#include "chain/state.h"

/* For the node. */

/* Sets up a zeroed struct. The replica has no place until replica_place(). */
void replica_init(struct replica *replica, struct site *site, struct store *store,
                  const struct replica_handler *handler);

/* The replica's store was made from those of `parents`, by a split or a merge. */
void replica_inherit(struct replica *replica, const struct replica *const *parents, size_t count);

/* Takes the place that the site's map gives it. */
void replica_place(struct replica *replica);

/* Does whatever its state calls for. Call it in each turn while the replica is dirty. */
void replica_advance(struct replica *replica);

/* Every HEARTBEAT_MS. */
void replica_tick(struct replica *replica);

/* For a message whose span is the replica's. */
void replica_receive(struct replica *replica, const struct message *message);

/* Ends whatever may have lost a message to or from this node. */
void replica_link_lost(struct replica *replica, uint16_t number);

/* Leaves the chain for good, and the store to the caller. Free the replica once no reader can see
 * its gate and `log.wait` is done. */
void replica_close(struct replica *replica);
void replica_free(struct replica *replica);

/* For the user. */

/* The version for the head's next record, or 0 until the node has reserved more. */
static inline uint64_t replica_prepare_version(struct replica *replica)
{
    struct site *site = replica->site;

    return versions_prepare(&site->versions, site->number, replica->log.applied);
}

/* At the head of an established chain: appends an entry of that version, and sends it on. */
static inline void replica_propose(struct replica *replica, const struct entry *entry,
                                   uint64_t hash)
{
    assert(replica_is_head(replica) && replica_is_established(replica) && entry->has_record);
    versions_take(&replica->site->versions, entry->record.version);
    replica_log_append(replica, entry, hash, (struct slice){0});
}

/* Makes the next record to propose a watermark, which hides all below `floor` and carries
 * `flush_at`. Its value lies in the site's scratch buffer. Returns false if there is no version. */
bool replica_make_watermark(struct replica *replica, uint64_t floor, uint32_t flush_at,
                            struct record *record);

/* Starts a message to the user at the head, as message_begin() does. */
struct link *replica_message_head(const struct replica *replica);
