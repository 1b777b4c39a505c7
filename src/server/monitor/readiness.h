/* Whether clients should be sent to this node. */
#pragma once

#include "node/node.h"

/* Starts zeroed. */
struct readiness {
    bool has_loaded;
    _Atomic bool is_stopping; /* any thread may set it */
};

/* Puts the verdict in words, whichever it is. Takes the node's lock, which a worker that is stuck
 * may hold. */
bool readiness_check(struct readiness *readiness, struct node *node, struct error *words);
