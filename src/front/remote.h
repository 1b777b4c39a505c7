/* A front's links to the nodes that hold data. A turn's requests for one node go in one frame. */
#pragma once

#include "front/state.h"

/* Takes the task, unless the node has just been found unreachable. A value waits its turn while
 * too many are open there. */
bool remote_send(struct front *front, uint16_t number, struct task *task);

/* For each task that was taken, when it is answered or given up. */
void remote_take_back(struct task *task);

/* Time spent behind other values does not count against a task, as long as those are moving. */
void remote_extend_deadline(struct task *task);

/* See op_is_overdue(). */
uint64_t remote_moving_until_ms(const struct remote *remote);

bool remote_is_down(const struct front *front, uint16_t number);
uint64_t remote_process_id(const struct remote *remote);

/* Ends the turn's frames. */
void remotes_flush(struct front *front);

/* Gives up on links that have gone quiet with requests waiting. */
void remotes_check(struct front *front);

/* Closes the links to nodes that the front's new map no longer has. */
void remotes_adopt(struct front *front);

/* Closes every link, and leaves the tasks alone. */
void remotes_free(struct front *front);
