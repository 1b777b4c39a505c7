/* How the manager answers `fawnd status`, `set`, `drain` and `forget`: see protocol/admin.h. */
#pragma once

#include "cluster/manager/manager.h"

/* Fills in a zeroed reply. */
void commands_answer(struct manager *manager, const struct admin_request *request,
                     struct admin_reply *reply);

/* The part of that for ADMIN_SET. */
void commands_set(struct manager *manager, const struct admin_request *request,
                  struct admin_reply *reply);

/* These two also serve a node that is asked to forget the manager. They take a reply that has a
 * map, and on failure make it a refusal. */

/* Finds the nodes that the request names. */
bool commands_resolve(const struct admin_request *request, struct admin_reply *reply);

/* Checks that forgetting them loses nothing, or that the request allows for it. */
bool commands_check_loss(const struct admin_request *request, struct admin_reply *reply);

/* Marks a node as dead for good. An id that the manager does not know is ignored. */
void commands_forget(struct manager *manager, uint64_t id);
