/* Gives the node its disk, its network, and a loop that polls it. */
#pragma once

#include "server/listener.h"
#include "server/service.h"

struct host_hooks {
    void *context;
    /* From any thread: the node cannot go on, and the reason has been logged. */
    void (*fail)(void *context);
    /* Takes a link to one of the workers. */
    void (*hand_off)(void *context, struct link *link);
};

struct host;

/* Opens the data directory and sets `service->node`. The service's admin is open. Copies `hooks`.
 * The other arguments outlive the host. */
struct host *host_open(struct service *service, struct event_base *base,
                       const struct listeners *listeners, const struct host_hooks *hooks,
                       struct error *error);

/* The node's, for what the peer port accepts. */
struct transport *host_transport(struct host *host);

/* After the workers have been freed: syncs the node and closes everything. Takes NULL. */
void host_free(struct host *host);
