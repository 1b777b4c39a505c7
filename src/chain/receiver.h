/* Receiving records, and applying them in order without waiting for the device. */
#ifndef FAWND_CHAIN_RECEIVER_H
#define FAWND_CHAIN_RECEIVER_H

#include "chain/message.h"

/* Drops what has not been applied, and expects records from node `from`, or from MAP_NO_NODE. */
void receiver_open(struct replica *replica, uint16_t from);

void receiver_receive(struct replica *replica, struct message *message);
void receiver_apply(struct replica *replica);

#endif
