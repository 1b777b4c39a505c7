/* Commands on the whole ring. The client's task has a child for each range, which covers the
 * hashes from its `op.hash` to its `last_hash`. */
#pragma once

#include "front/state.h"

/* For COMMAND_FLUSH and COMMAND_COUNT. Returns one child for the whole ring, to be cut. */
struct task *spread_begin(struct front *front, struct task *parent);

/* If the child reaches past the end of its range, shortens it and returns a new one for the rest,
 * which carries on as the same write. */
struct task *spread_cut(struct front *front, struct task *child);

/* Takes in a child's answer. Returns true if that was for only a part of its hashes, having moved
 * it on to the rest. */
bool spread_goes_on(struct task *child);

void spread_child_finished(struct front *front, struct task *child);
