/* One request of cluster/protocol/admin.h, to one node's peer port. The caller sets the time limit.
 */
#pragma once

#include "cluster/protocol/admin.h"

struct admin_call {
    /* The caller's. */
    const struct admin_request *request;
    struct admin_reply *reply;              /* to be freed if `answered` */
    struct error *error;                    /* why it is not */
    void (*ended)(struct admin_call *call); /* or NULL; may start the call again */

    struct link *link; /* NULL once it has ended */
    bool welcomed;
    bool answered;
};

void admin_call_start(struct admin_call *call, struct network *network, const char *address);

/* Ends the call, if it has not ended, without `ended`. */
void admin_call_hang_up(struct admin_call *call);
