/* Sending records: to the successor, to a head that pulls, or to a joiner. */
#ifndef FAWND_CHAIN_SENDER_H
#define FAWND_CHAIN_SENDER_H

#include "chain/message.h"

enum { LEAD_WANTS_SYNC = 1 << 0, LEAD_IS_CAUGHT_UP = 1 << 1 };

/* Sends node `to` the versions above `after`: up to `end` from the log, then from the outbox. */
void sender_open(struct replica *replica, struct feed *feed, uint16_t to, uint64_t session,
                 uint64_t after, uint64_t end);
void sender_close(struct feed *feed);

/* Sends what is due on the replica's own feed, and on its joiner's. */
void sender_advance(struct replica *replica);
void sender_copy(struct replica *replica);

#endif
