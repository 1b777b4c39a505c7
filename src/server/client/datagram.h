/* Serves a UDP port on one worker. */
#pragma once

#include "server/client/worker.h"

enum {
    DATAGRAM_OPEN_MAX = 256 /* requests being answered on one port; more are dropped */
};

struct datagram_port {
    struct worker *worker; /* NULL unless it is open */
    const struct listener *listener;
    struct event event;
    size_t open_count;
};

/* Both are called while no other thread runs the worker. The memory outlives the worker. */
void datagram_port_open(struct datagram_port *port, struct worker *worker,
                        const struct listener *listener);
void datagram_port_close(struct datagram_port *port);
