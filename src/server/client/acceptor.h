/* Accepts connections on the first worker's loop. Clients go to the workers in rotation, and peers
 * to the node's transport. */
#pragma once

#include "server/client/worker.h"

struct acceptor;

/* Raises the process's limit on descriptors as far as it may, and to what -c needs if it is root.
 */
void acceptor_raise_limit(const struct server_config *config);

/* `workers` has the configured number. All arguments outlive the acceptor. */
struct acceptor *acceptor_open(struct worker *const *workers, const struct listeners *listeners,
                               struct transport *peers);

/* Takes NULL. */
void acceptor_free(struct acceptor *acceptor);
