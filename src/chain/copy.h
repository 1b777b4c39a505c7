/* The tail's side of a join: it finds what the joiner can keep, sends it the rest of the log, and
 * goes on sending until the manager makes the joiner a member. Nothing waits for a joiner. */
#ifndef FAWND_CHAIN_COPY_H
#define FAWND_CHAIN_COPY_H

#include "chain/message.h"

void copy_advance(struct replica *replica);

/* The replica's range has changed. */
void copy_place(struct replica *replica);

void copy_stop(struct replica *replica);

/* For any message from the joiner. */
void copy_receive(struct replica *replica, uint8_t type, struct message *message);

#endif
