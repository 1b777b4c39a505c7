/* Whether every worker's loop turns. For one thread that is not a worker. */
#pragma once

#include "server/client/worker.h"

enum { LIVENESS_STUCK_SECONDS = 5 };

struct liveness {
    struct service *service;
    struct worker *const *workers;
    struct event timer;
    /* Counted and not timed, so that a pause of the whole process is not held against them. */
    uint32_t silent_seconds[CONFIG_THREADS_MAX];
};

/* From now on, asks each worker for a sign of life once a second. */
void liveness_start(struct liveness *liveness, struct event_base *base, struct service *service,
                    struct worker *const *workers);
void liveness_stop(struct liveness *liveness);

/* Takes no lock. */
bool liveness_check(const struct liveness *liveness, struct error *error);
