/* Answering the fronts of other nodes, from this node's replicas only. */
#ifndef FAWND_FRONT_SERVICE_H
#define FAWND_FRONT_SERVICE_H

#include "front/inside.h"

/* A caller's task has come back from the node. */
void service_returned(struct front *front, struct task *task);

/* Ends the turn's frames. */
void service_flush(struct front *front);

/* Closes every link, and leaves the tasks alone. */
void service_free(struct front *front);

#endif
