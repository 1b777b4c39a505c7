/* Takes a task to a replica that can answer it, again and again if need be, until its deadline. */
#pragma once

#include "front/state.h"

/* The task's deadline and `for_head` are set. */
void route_start(struct front *front, struct task *task);

/* A task has come back from the node or a remote, with `op.outcome`. */
void route_returned(struct front *front, struct task *task, uint64_t process_id);

/* The link failed. `process_id` is where the task was sent, or 0 if it was not. */
void route_lost(struct front *front, struct task *task, uint64_t process_id);

/* Takes a reference to `map`, and redirects the tasks whose chains it has changed. */
void route_adopt(struct front *front, const struct map *map);

/* Retries and times out what is due. */
void route_check(struct front *front);

/* How long until route_check() has something to do, while any task is open. */
uint32_t route_wait_ms(const struct front *front);

/* The task's owner no longer wants it. */
void route_release(struct front *front, struct task *task);
