/* Serving ops: any member answers reads, and the head decides writes. */
#ifndef FAWND_KV_SERVE_H
#define FAWND_KV_SERVE_H

#include "chain/replica.h"

/* Serves the node's submitted ops, as far as they can go. */
void serve_submitted(struct node *node);

/* Gives the replica's waiting ops another try. */
void serve_waiting(struct replica *replica);

/* Answers the ops whose records have committed. */
void serve_release(struct replica *replica);

/* The session has ended: writes in flight go back to their fronts, and the rest start again. */
void serve_interrupt(struct replica *replica);

/* Fails the ops that are past their deadline, or that a failed disk will never let through. */
void serve_expire(struct replica *replica);

#endif
