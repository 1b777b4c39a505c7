/* Takes a task to a replica that can answer it, again and again if need be, until its deadline. */
#pragma once

#include "front/state.h"

/* The task's deadline and `for_head` are set. */
void route_start(struct front *front, struct task *task);

/* The same for COMMAND_FLUSH and COMMAND_COUNT, which go to every range. */
void route_spread(struct front *front, struct task *parent);

/* A task has come back from the node or a remote, with `op.outcome`. */
void route_returned(struct front *front, struct task *task, uint64_t process_id);

/* The link failed. `process_id` is where the task was sent, or 0 if it was not. */
void route_lost(struct front *front, struct task *task, uint64_t process_id);

/* Retries and times out what is due. */
void route_check(struct front *front);

/* How long until route_check() has something to do, while any task is open. */
uint32_t route_wait_ms(const struct front *front);
