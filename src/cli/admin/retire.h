/* What `fawnd drain` and `fawnd forget` share: a request to take nodes out of a cluster. */
#pragma once

#include "cli/admin/console.h"

#define RETIRE_NODE_HELP                                                                           \
    "NODE is a peer address, a client address or an id, as `fawnd status` shows them.\n"

/* Names the nodes that the command line does. Returns a complaint, or NULL. */
const char *retire_name_nodes(const struct invocation *invocation, struct admin_request *request);

/* Names those nodes of `accepted` that are still in `map`. An address may pass to another node; an
 * id never does. */
void retire_name_by_id(struct admin_request *request, const struct admin_reply *accepted,
                       const struct map *map);

/* Sends the request and waits: with `waits` until the nodes are gone, without it until they are
 * draining, and for a cancellation until they no longer are. Then prints `farewell` for each.
 * Returns the exit status. */
int retire_carry_out(struct console *console, struct admin_request *request, bool waits,
                     const char *farewell);

/* Says what the voters are left with, if any of the nodes that `preview` names is one. Fails if
 * that would end their majority. `status` is the answer to ADMIN_STATUS. */
bool retire_explain_voters(const struct admin_reply *preview, const struct admin_reply *status,
                           bool are_running, struct error *error);
