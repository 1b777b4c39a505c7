/* The head's admission of a write: whether its chain and every member's room can take the record,
 * and what the client is told if not. */
#ifndef FAWND_KV_WRITE_H
#define FAWND_KV_WRITE_H

#include "chain/replica.h"
#include "kv/lookup.h"
#include "kv/verdict.h"

/* Whether the chain is in a state to log records. */
bool write_is_possible(const struct replica *replica);

/* Its disk has failed, and there is no other member to take over. */
bool write_is_hopeless(const struct replica *replica);

/* Returns VERDICT_WRITTEN if the chain can take any write at all. */
enum verdict write_check_chain(struct replica *replica, struct op *op);

/* Appends the record that `lookup` and the op's request have led to, or says why not. A write that
 * needs room gets it only if it `is_first` in line. */
enum verdict write_decide(struct replica *replica, struct op *op, const struct lookup *lookup,
                          const struct record *record, const struct reply *reply, bool is_first);

/* memcached finds room for a value before it looks at the key. So under -M a storage command that
 * would fail for another reason fails for that one first. Returns VERDICT_READ if there is room. */
enum verdict write_check_room_for_refusal(struct replica *replica, struct op *op, bool is_first);

/* Appends a record for an op that has its reply, without any check. */
enum verdict write_append(struct replica *replica, struct op *op, const struct record *record);

/* The op's reply as the table of retries is to have it, valid until the next call. */
struct slice write_encode_reply(const struct replica *replica, const struct op *op);

#endif
