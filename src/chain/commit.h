/* Writing and syncing a replica's log, and working out from the members' progress what is
 * committed (durable on all, as --sync defines it) and what is stable (synced on all). */
#ifndef FAWND_CHAIN_COMMIT_H
#define FAWND_CHAIN_COMMIT_H

#include "chain/message.h"

/* How far this replica's log has been written, synced, and whichever of them --sync asks for. */
uint64_t commit_written(const struct replica *replica);
uint64_t commit_synced(const struct replica *replica);
uint64_t commit_durable(const struct replica *replica);

/* Writes this turn's records, and starts a sync if one is due. */
void commit_write(struct replica *replica);

/* Releases what has committed, and acknowledges upstream. */
void commit_advance(struct replica *replica);

/* What the replica has to tell the receiver of its feed. */
/* The room that this node has for its copies as a joiner. */
struct space commit_copy_space(const struct node *node);

/* The size of the write that is waiting at the head for room, or 0. */
uint64_t commit_demand_bytes(const struct replica *replica);

struct lead commit_lead(const struct replica *replica);

/* This node's room, and that of the fullest among it and the members after it. */
struct space commit_own_space(const struct node *node);
struct space commit_space(const struct replica *replica);

void commit_receive_ack(struct replica *replica, struct message *message);
void commit_decode_ack(struct feed *feed, struct decoder *body);

#endif
