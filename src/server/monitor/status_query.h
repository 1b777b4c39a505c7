/* Finds out what `fawnd status` would be told: by this node, or else by the manager. */
#ifndef FAWND_SERVER_MONITOR_STATUS_QUERY_H
#define FAWND_SERVER_MONITOR_STATUS_QUERY_H

#include "cluster/health/health.h"
#include "server/service.h"

enum { INQUIRY_TIMEOUT_MS = 2000 };

struct inquiry;

/* `reply` is valid during the call. It has no map if the node has not joined a cluster. */
typedef void inquiry_answer(void *context, const struct admin_reply *reply);

struct inquiry *inquiry_open(struct event_base *base, const struct service *service,
                             inquiry_answer *answer, void *context, struct error *error);

/* One that is under way is first answered with what this node knows. Takes NULL. */
void inquiry_free(struct inquiry *inquiry);

/* Has `answer` called once, now or later. Does nothing if that is already going to happen. */
void inquiry_start(struct inquiry *inquiry);

/* Judges by what the node knows without asking another. From any thread; takes the node's lock.
 * The caller frees the result. */
void inquiry_judge_locally(struct node *node, struct health *health);

#endif
