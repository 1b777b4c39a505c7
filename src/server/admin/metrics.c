#include "server/admin/metrics.h"

#include "server/admin/admin_private.h"

void metrics_gather(struct metrics *metrics, struct admin *admin)
{
    uint64_t *counts = metrics->counts;

    *metrics = (struct metrics){
        .watch = watch_get_stats(&admin->watch),
        .started_at = admin->started_at,
        .uptime_ms = clock_steady_ms(&clock_system) - admin->started_ms,
        .threads = admin->worker_count,
        .connections_max = admin->config->connections_max,
        .buffered_bytes = admin->hooks.buffered_bytes(admin->hooks.context),
        .has_tls = admin->config->tls.enabled,
    };
    node_get_stats(admin->node, &metrics->node);
    for (size_t i = 0; i < admin->worker_count; i++) {
        for (size_t j = 0; j < COUNTER_COUNT; j++)
            counts[j] += counter_read(&admin->workers[i]->counters.values[j]);
        latency_add_to(&admin->workers[i]->latency, &metrics->latency);
        front_add_stats(admin->workers[i]->front, &metrics->front);
    }
    metrics->connections =
        counter_excess(counts[COUNTER_CONNECTIONS_OPENED], counts[COUNTER_CONNECTIONS_CLOSED]);
    metrics->is_accepting = counts[COUNTER_LISTEN_PAUSES] <= counts[COUNTER_LISTEN_RESUMES];
}

uint64_t metric_value(const struct metric *metric, const struct metrics *metrics)
{
    const void *place = (const char *)metrics + metric->offset;

    if (metric->width == sizeof(bool))
        return *(const bool *)place;
    return metric->width == sizeof(uint64_t) ? *(const uint64_t *)place : *(const uint32_t *)place;
}

void metrics_each_stat(const struct metrics *metrics,
                       void (*show)(void *context, const char *name, uint64_t value), void *context)
{
    for (enum request_count count = 0; count < REQUEST_COUNT_KINDS; count++)
        show(context, request_count_name(count), metrics->counts[count]);
    for (size_t i = 0; i < metric_row_count; i++) {
        const struct metric *metric = &metric_rows[i];

        if (metric->stat != NULL && metric_applies(metric, metrics))
            show(context, metric->stat, metric_value(metric, metrics));
    }
}

void metrics_judge_health(struct node *node, struct health *health)
{
    struct admin_reply reply;

    node_get_status(node, &reply);
    health_judge(health, &reply);
    admin_reply_free(&reply);
}
