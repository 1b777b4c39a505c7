/* What the node says of its replicas: to the manager, and in its statistics. */
#pragma once

#include "node/node.h"

void status_report(const struct node *node, struct report *report);
void status_get_stats(const struct node *node, struct node_stats *stats);
