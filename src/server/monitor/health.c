#include "server/monitor/health.h"

enum { PULSE_MS = 1000 };

static void take_pulses(evutil_socket_t fd, short what, void *context)
{
    struct health *health = context;
    const struct service *service = health->service;

    (void)fd;
    (void)what;
    for (size_t i = 0; i < service->config->threads; i++) {
        if (worker_poke(health->workers[i]))
            health->silent_seconds[i] = 0;
        else if (++health->silent_seconds[i] == HEALTH_STUCK_SECONDS)
            log_warning(service->log,
                        "worker %zu has been stuck for %d seconds; check the disk, and restart "
                        "the node if that lasts",
                        i + 1, HEALTH_STUCK_SECONDS);
    }
    timer_arm(&health->timer, PULSE_MS);
}

void health_start(struct health *health, struct event_base *base, struct service *service,
                  struct worker *const *workers)
{
    health->service = service;
    health->workers = workers;
    evtimer_assign(&health->timer, base, take_pulses, health);
    timer_arm(&health->timer, 0);
}

void health_stop(struct health *health)
{
    event_del(&health->timer);
}

bool health_is_alive(const struct health *health, struct error *error)
{
    for (size_t i = 0; i < health->service->config->threads; i++)
        if (health->silent_seconds[i] >= HEALTH_STUCK_SECONDS)
            return error_set(error, "worker %zu has been stuck for %u seconds", i + 1,
                             health->silent_seconds[i]);
    return true;
}

/* Every node lacks the same ranges, so while any range works, taking this node out of service
 * would only make matters worse. */
bool health_is_ready(struct health *health, struct error *words)
{
    struct node_stats node;

    if (atomic_load(&health->is_stopping))
        return error_set(words, "not ready: it is stopping");
    node_get_stats(health->service->node, &node);
    if (node.ranges == 0)
        return error_set(words, "not ready: it has not joined a cluster yet; see its log");
    /* Later on a store counts as loading while it is split, which is no reason to avoid it. */
    health->has_loaded = health->has_loaded || !node.is_loading;
    if (!health->has_loaded)
        return error_set(words, "not ready: it is loading its data directory");

    size_t unavailable = node.health.ranges_in[CLUSTER_UNAVAILABLE];
    if (unavailable == node.ranges)
        return error_set(words,
                         "not ready: no range is available, with %zu data nodes up and %zu down",
                         node.health.nodes_up, node.health.nodes_down);
    if (unavailable > 0)
        error_set(words, "ready, but %zu of %zu ranges are unavailable", unavailable,
                  (size_t)node.ranges);
    else
        error_set(words, "ready");
    return true;
}
