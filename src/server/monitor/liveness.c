#include "server/monitor/liveness.h"

enum { POKE_EVERY_MS = 1000 };

static void poke_workers(evutil_socket_t fd, short what, void *context)
{
    struct liveness *liveness = context;
    const struct service *service = liveness->service;

    (void)fd;
    (void)what;
    for (size_t i = 0; i < service->config->threads; i++) {
        if (worker_poke(liveness->workers[i]))
            liveness->silent_seconds[i] = 0;
        else if (++liveness->silent_seconds[i] == LIVENESS_STUCK_SECONDS)
            log_warning(service->log,
                        "worker %zu has been stuck for %d seconds; check the disk, and restart "
                        "the node if that lasts",
                        i + 1, LIVENESS_STUCK_SECONDS);
    }
    timer_arm(&liveness->timer, POKE_EVERY_MS);
}

void liveness_start(struct liveness *liveness, struct event_base *base, struct service *service,
                    struct worker *const *workers)
{
    liveness->service = service;
    liveness->workers = workers;
    evtimer_assign(&liveness->timer, base, poke_workers, liveness);
    timer_arm(&liveness->timer, 0);
}

void liveness_stop(struct liveness *liveness)
{
    event_del(&liveness->timer);
}

bool liveness_check(const struct liveness *liveness, struct error *error)
{
    for (size_t i = 0; i < liveness->service->config->threads; i++)
        if (liveness->silent_seconds[i] >= LIVENESS_STUCK_SECONDS)
            return error_set(error, "worker %zu has been stuck for %u seconds", i + 1,
                             liveness->silent_seconds[i]);
    return true;
}
