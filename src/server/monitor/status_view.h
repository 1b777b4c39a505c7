/* What an operator is shown of a cluster, by `fawnd status` and by the status page. */
#pragma once

#include "cluster/health/health.h"

struct status_row {
    const struct map_node *node;
    const char *condition;
    const struct admin_node *report; /* NULL if the manager has no current report from it */
    size_t ranges;                   /* of which it is a synced member */
    size_t heads;
    size_t place; /* among the rows that are shown */
    double share; /* of the ring, from 0 to 1 */
};

struct status_view {
    const struct admin_reply *reply;
    struct health judgement;
    struct map_health health;        /* its summary */
    struct status_row *rows;         /* one for each of the map's nodes */
    const struct status_row **shown; /* all but those of tombstones */
    size_t shown_count;
    size_t waiting_copies; /* that have not started */
};

/* `reply` answers ADMIN_STATUS, has a map, and outlives the view. */
void status_view_open(struct status_view *view, const struct admin_reply *reply);
void status_view_close(struct status_view *view);
