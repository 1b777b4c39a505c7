/* Finds out what `fawnd status` would be told: by this node, or else by the manager. */
#pragma once

#include "server/service.h"

enum { STATUS_QUERY_TIMEOUT_MS = 2000 };

struct status_query;

/* `reply` is valid during the call. It has no map if the node has not joined a cluster. */
typedef void status_query_answer(void *context, const struct admin_reply *reply);

struct status_query *status_query_open(struct event_base *base, const struct service *service,
                                       status_query_answer *answer, void *context,
                                       struct error *error);

/* One that is under way is first answered with what this node knows. Takes NULL. */
void status_query_free(struct status_query *query);

/* Has `answer` called once, now or later. Does nothing if that is already going to happen. */
void status_query_start(struct status_query *query);
