#include "server/admin/metrics.h"

#include "server/admin/admin_private.h"

void figures_gather(struct figures *figures, struct admin *admin)
{
    const uint64_t *counts = figures->counters.values;

    *figures = (struct figures){
        .watch = watch_get_stats(&admin->watch),
        .started_at = admin->started_at,
        .uptime_ms = clock_steady_ms(&clock_system) - admin->started_ms,
        .threads = admin->worker_count,
        .connections_max = admin->config->connections_max,
        .buffered_bytes = admin->hooks.buffered_bytes(admin->hooks.context),
        .has_tls = admin->config->tls.enabled,
    };
    node_get_stats(admin->node, &figures->node);
    for (size_t i = 0; i < admin->worker_count; i++) {
        counters_add_to(&admin->workers[i]->counters, &figures->counters);
        latency_add_to(&admin->workers[i]->latency, &figures->latency);
        front_add_stats(admin->workers[i]->front, &figures->front);
    }
    figures->connections =
        counter_excess(counts[COUNTER_CONNECTIONS_OPENED], counts[COUNTER_CONNECTIONS_CLOSED]);
    figures->is_accepting = counts[COUNTER_LISTEN_PAUSES] <= counts[COUNTER_LISTEN_RESUMES];
}

uint64_t figure_value(const struct figure *figure, const struct figures *figures)
{
    const void *place = (const char *)figures + figure->offset;

    if (figure->width == sizeof(bool))
        return *(const bool *)place;
    return figure->width == sizeof(uint64_t) ? *(const uint64_t *)place : *(const uint32_t *)place;
}

void figures_each_stat(const struct figures *figures,
                       void (*show)(void *context, const char *name, uint64_t value), void *context)
{
    for (enum request_count count = 0; count < REQUEST_COUNT_KINDS; count++)
        show(context, request_count_name(count), figures->counters.requests[count]);
    for (size_t i = 0; i < figure_row_count; i++) {
        const struct figure *figure = &figure_rows[i];

        if (figure->stat != NULL && figure_applies(figure, figures))
            show(context, figure->stat, figure_value(figure, figures));
    }
}
