/* What --http serves: metrics, health checks and the status page.
 *
 * It has a thread of its own, so that it takes no turns from clients, and can tell of a worker
 * that is stuck. */
#pragma once

#include "server/client/worker.h"

struct monitor;

/* The arguments outlive the monitor, and so do the workers and the service's node. */
struct monitor *monitor_start(struct service *service, struct worker *const *workers,
                              const struct listeners *listeners, struct error *error);

/* Both take NULL. */

/* From now on the node is not ready. */
void monitor_note_stopping(struct monitor *monitor);
void monitor_free(struct monitor *monitor);
