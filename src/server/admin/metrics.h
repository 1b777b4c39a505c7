/* The numbers that one node can give of itself without asking another. One table names them for
 * `stats`, /metrics and the status page. */
#ifndef FAWND_SERVER_ADMIN_METRICS_H
#define FAWND_SERVER_ADMIN_METRICS_H

#include "server/admin/admin.h"

struct figures {
    struct counter_totals counters;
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

struct figure {
    const char *stat; /* or NULL */
    /* With its labels, or NULL. One that ends in _total is a counter, and any other a gauge. */
    const char *metric;
    const char *help;    /* NULL if the metric differs from the one before only in its labels */
    uint32_t per_second; /* of a duration, or 0 */
    bool needs_tls;
    uint16_t offset; /* in a `struct figures` */
    uint16_t width;
};

extern const struct figure figure_rows[];
extern const size_t figure_row_count;

/* From any thread. Takes the node's lock. */
void figures_gather(struct figures *figures, struct admin *admin);

uint64_t figure_value(const struct figure *figure, const struct figures *figures);

static inline bool figure_applies(const struct figure *figure, const struct figures *figures)
{
    return figures->has_tls || !figure->needs_tls;
}

/* Calls `show` for each figure that has a name in `stats`. */
void figures_each_stat(const struct figures *figures,
                       void (*show)(void *context, const char *name, uint64_t value),
                       void *context);

#endif
