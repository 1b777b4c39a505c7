/* Answering the fronts of other nodes, from this node's replicas only. */
#pragma once

#include "front/state.h"

/* A caller's task has come back from the node. */
void service_returned(struct task *task);

/* Answers the gets that the links now have room for, and ends the turn's frames. Returns how many
 * milliseconds may pass before the next call, or FRONT_IDLE. */
uint32_t service_turn(struct front *front);

/* Closes every link, and leaves the tasks alone. */
void service_free(struct front *front);
