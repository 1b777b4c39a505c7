/* Receiving records, and applying them in order without waiting for the device. */
#ifndef FAWND_CHAIN_RECEIVER_H
#define FAWND_CHAIN_RECEIVER_H

#include "chain/message.h"

/* Drops what has not been applied, and expects records from node `from`, or from MAP_NO_NODE. */
void intake_open(struct replica *replica, uint16_t from);

void intake_receive(struct replica *replica, struct message *message);
void intake_apply(struct replica *replica);

#endif
