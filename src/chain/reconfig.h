/* Forming a chain: its members compare logs, agree on one, and start a session. */
#ifndef FAWND_CHAIN_RECONFIG_H
#define FAWND_CHAIN_RECONFIG_H

#include "chain/message.h"

void reconfig_advance(struct replica *replica);

/* Repeats what has gone unanswered. */
void reconfig_tick(struct replica *replica);

/* Whether the sender is the one who probes this replica, in the chain version that it knows. */
bool reconfig_heeds(const struct replica *replica, const struct message *message);

void reconfig_receive_ask(struct replica *replica, struct message *message);
void reconfig_receive_probe(struct replica *replica, struct message *message);

/* For messages of the replica's session. */
void reconfig_receive_state(struct replica *replica, struct message *message);
void reconfig_receive_cut(struct replica *replica, struct message *message);
void reconfig_receive_pull(struct replica *replica, struct message *message);
void reconfig_receive_retries(struct replica *replica, struct message *message);
void reconfig_receive_start(struct replica *replica, struct message *message);

/* What a tail shares with a head, when it brings a joiner to the same point. */
struct member_state reconfig_own_state(const struct replica *replica);
struct member_state reconfig_decode_state(struct decoder *body);
bool reconfig_send_cut(struct replica *replica, uint16_t to, uint64_t session, uint64_t version,
                       uint64_t purged);

/* How much of a stale copy can be kept, if it is to catch up from `source`; 0 for none. */
uint64_t reconfig_usable_version(const struct member_state *copy,
                                 const struct member_state *source);

/* Lets compaction purge the deletes that a member keeps while its chain forms. */
void reconfig_release_deletes(struct replica *replica);

#endif
