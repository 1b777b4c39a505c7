/* The numbers that one node can give of itself without asking another. One table names them for
 * `stats`, /metrics and the status page. */
#pragma once

#include "cluster/health/health.h"
#include "server/admin/admin.h"

struct metrics {
    uint64_t counts[COUNTER_COUNT]; /* of all workers */
    struct latency_totals latency;
    struct front_stats front;
    struct watch_stats watch;
    struct node_stats node;
    uint32_t started_at; /* Unix time */
    uint64_t uptime_ms;
    uint64_t threads;
    uint64_t connections;
    uint64_t connections_max;
    uint64_t buffered_bytes;
    bool is_accepting;
    bool has_tls;
};

struct metric {
    const char *stat; /* or NULL */
    /* With its labels, or NULL. One that ends in _total is a counter, and any other a gauge. */
    const char *name;
    const char *help;    /* NULL if the metric differs from the one before only in its labels */
    uint32_t per_second; /* of a duration, or 0 */
    bool needs_tls;
    uint16_t offset; /* in a `struct metrics` */
    uint16_t width;
};

extern const struct metric metric_rows[];
extern const size_t metric_row_count;

/* From any thread. Takes the node's lock. */
void metrics_gather(struct metrics *metrics, struct admin *admin);

uint64_t metric_value(const struct metric *metric, const struct metrics *metrics);

static inline bool metric_applies(const struct metric *metric, const struct metrics *metrics)
{
    return metrics->has_tls || !metric->needs_tls;
}

/* Calls `show` for each metric that has a name in `stats`. */
void metrics_each_stat(const struct metrics *metrics,
                       void (*show)(void *context, const char *name, uint64_t value),
                       void *context);

/* Judges by what the node knows without asking another. From any thread; takes the node's lock.
 * The caller frees the result. */
void metrics_judge_health(struct node *node, struct health *health);
