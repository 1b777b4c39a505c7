/* A probe dials one node, asks whether it hears a manager, and hangs up. On the way, whichever of
 * the two has the newer map passes it to the other. */
#pragma once

#include "cluster/membership/leadership.h"

struct probe_outcome {
    const char *address;
    size_t tag;
    bool refused;                     /* the greeting was */
    bool secret_differs;              /* that is why it was */
    bool is_port_closed;              /* the connection was refused or reset */
    const struct hello *hello;        /* NULL unless another process answered */
    const struct node_answer *answer; /* likewise */
    const char *trouble;              /* why none did */
};

/* Called once, after a newer map has been taken from the other node, unless this node has failed.
 */
typedef void probe_done(void *context, const struct probe_outcome *result);

struct probe_request {
    probe_done *done; /* set to NULL once it has been called or cancelled */
    void *context;
    size_t tag; /* comes back in the result */
    bool wants_promise;
};

struct node_probe {
    struct list entry;
    struct prober *prober;
    struct probe_request request;
    struct link *link; /* NULL once it has closed */
    char address[LINK_ADDRESS_BYTES];
    bool is_welcomed;
    bool is_answered;
    struct hello hello;
    unsigned ticks;
};

struct prober {
    struct local_node *local;
    struct leadership *leadership;
    const struct link_handler *handler; /* for its links, whose owners are probes */
    struct list probes;
    uint64_t manager_vouched_until_ms; /* another node has lately said that it hears the manager */
};

void probe_start(struct prober *prober, const char *address, struct probe_request request);

/* These two concern the probes that have yet to call `done`. */
size_t probe_count(const struct prober *prober, probe_done *done);
void probe_cancel(struct prober *prober, probe_done *done);

/* The events of a probe's link. Either may free the probe. */
bool probe_on_frame(struct node_probe *probe, uint8_t type, struct decoder *body);
void probe_on_closed(struct node_probe *probe, const char *reason);

/* Call every HEARTBEAT_MS. */
void prober_tick(struct prober *prober);
void prober_close(struct prober *prober);
