/* Whether the process is alive, and whether it can serve. For one thread that is not a worker. */
#ifndef FAWND_SERVER_MONITOR_HEALTH_H
#define FAWND_SERVER_MONITOR_HEALTH_H

#include "server/client/worker.h"

enum { HEALTH_STUCK_SECONDS = 5 };

struct health {
    struct service *service;
    struct worker *const *workers;
    struct event timer;
    /* Counted and not timed, so that a pause of the whole process is not held against them. */
    uint32_t silent_seconds[CONFIG_THREADS_MAX];
    bool has_loaded;
    _Atomic bool is_stopping; /* any thread may set it */
};

/* From now on, asks each worker for a sign of life once a second. */
void health_start(struct health *health, struct event_base *base, struct service *service,
                  struct worker *const *workers);
void health_stop(struct health *health);

/* Takes no lock. */
bool health_is_alive(const struct health *health, struct error *error);

/* Puts the verdict in words, whichever it is. Takes the node's lock, which a worker that is stuck
 * may hold. */
bool health_is_ready(struct health *health, struct error *words);

#endif
