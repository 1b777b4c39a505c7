#include "server/monitor/prometheus.h"

#include <event2/event.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "server/monitor/status_json.h"

#define LATENCY "fawnd_request_duration_seconds"

static const double US_PER_SECOND = 1e6;

/* `metric` may have labels. */
static void write_family(struct buffer *text, const char *name, const char *type, const char *help)
{
    int length = (int)strcspn(name, "{");

    buffer_printf(text, "# HELP %.*s %s\n# TYPE %.*s %s\n", length, name, help, length, name, type);
}

static const char *type_of(const char *name)
{
    return strstr(name, "_total") != NULL ? "counter" : "gauge";
}

static void write_metric(struct buffer *text, const struct metric *metric, uint64_t value)
{
    if (metric->help != NULL)
        write_family(text, metric->name, type_of(metric->name), metric->help);
    if (metric->per_second != 0)
        buffer_printf(text, "%s %.6f\n", metric->name, (double)value / metric->per_second);
    else
        buffer_printf(text, "%s %" PRIu64 "\n", metric->name, value);
}

static void write_single(struct buffer *text, const char *name, const char *help, double value)
{
    write_family(text, name, type_of(name), help);
    buffer_printf(text, "%s %.15g\n", name, value);
}

/* A value must be UTF-8, as in JSON. */
static void write_label(struct buffer *text, const char *name, const char *words)
{
    json_t *value = status_json_text(words != NULL ? words : "");

    buffer_printf(text, ",%s=\"", name);
    for (const char *at = json_string_value(value); *at != '\0'; at++) {
        if (*at == '\\' || *at == '"' || *at == '\n')
            encode_u8(text, '\\');
        encode_u8(text, *at == '\n' ? 'n' : (uint8_t)*at);
    }
    encode_u8(text, '"');
    json_decref(value);
}

static void write_identity(struct buffer *text, const struct metrics *metrics,
                           const struct membership_config *membership)
{
    write_family(text, "fawnd_build_info", "gauge", "The versions of fawnd and libevent.");
    buffer_printf(text, "fawnd_build_info{version=\"" PACKAGE_VERSION "\"");
    write_label(text, "libevent", event_get_version());
    buffer_printf(text, "} 1\n");

    write_family(text, "fawnd_node_info", "gauge", "Which node this is.");
    buffer_printf(text, "fawnd_node_info{id=\"%016" PRIx64 "\"", metrics->node.id);
    write_label(text, "role", role_name(membership->role));
    write_label(text, "zone", membership->zone);
    write_label(text, "peer_address", membership->peer_address);
    buffer_printf(text, "} 1\n");
}

static void write_state(struct buffer *text, enum cluster_state current)
{
    write_family(text, "fawnd_cluster_state", "gauge",
                 "1 for the state that `stats cluster` gives.");
    for (enum cluster_state state = CLUSTER_OK; state <= CLUSTER_UNAVAILABLE; state++)
        buffer_printf(text, "fawnd_cluster_state{state=\"%s\"} %d\n", cluster_state_name(state),
                      state == current);
}

static void write_warnings(struct buffer *text, const struct health *health)
{
    write_family(text, "fawnd_warning", "gauge", "1 for each warning that `stats cluster` gives.");
    for (enum warning_kind kind = 0; kind < WARNING_KINDS; kind++)
        buffer_printf(text, "fawnd_warning{kind=\"%s\"} %d\n", warning_kind_name(kind),
                      health_find_warning(health, kind) != NULL);
}

static void write_voters(struct buffer *text, const struct voter_tally *tally)
{
    write_single(text, "fawnd_voters", "The members of the voters' etcd.", (double)tally->members);
    write_single(text, "fawnd_voters_voting", "Those of them that this node knows to be voting.",
                 (double)tally->voting);
    write_single(text, "fawnd_voters_spare", "How many more voters may fail.",
                 (double)tally->spare);
}

static void write_histogram(struct buffer *text, const struct latency_totals *latency,
                            enum latency_kind kind)
{
    const char *name = kind == LATENCY_READ ? "read" : "write";
    uint64_t count = 0;

    for (size_t bucket = 0; bucket < LATENCY_BOUNDS; bucket++) {
        count += latency->counts[kind][bucket];
        buffer_printf(text, LATENCY "_bucket{kind=\"%s\",le=\"%g\"} %" PRIu64 "\n", name,
                      latency_bounds_us[bucket] / US_PER_SECOND, count);
    }
    count += latency->counts[kind][LATENCY_BOUNDS];
    buffer_printf(text, LATENCY "_bucket{kind=\"%s\",le=\"+Inf\"} %" PRIu64 "\n", name, count);
    buffer_printf(text, LATENCY "_sum{kind=\"%s\"} %.6f\n", name,
                  (double)latency->sums_us[kind] / US_PER_SECOND);
    buffer_printf(text, LATENCY "_count{kind=\"%s\"} %" PRIu64 "\n", name, count);
}

static double seconds_of(struct timeval duration)
{
    return (double)duration.tv_sec + (double)duration.tv_usec / US_PER_SECOND;
}

/* Left out where there is no /proc. */
static void write_resident_memory(struct buffer *text)
{
    FILE *file = fopen("/proc/self/statm", "re");
    char line[128];

    if (file == NULL)
        return;
    const char *pages = fgets(line, sizeof line, file) != NULL ? strchr(line, ' ') : NULL;
    if (pages != NULL)
        write_single(text, "process_resident_memory_bytes", "Memory in use.",
                     strtod(pages, NULL) * (double)sysconf(_SC_PAGESIZE));
    (void)fclose(file);
}

static void write_process(struct buffer *text, const struct metrics *metrics)
{
    struct rusage usage = {0};

    (void)getrusage(RUSAGE_SELF, &usage);
    write_single(text, "process_cpu_seconds_total", "User and system time.",
                 seconds_of(usage.ru_utime) + seconds_of(usage.ru_stime));
    write_single(text, "process_start_time_seconds", "When the process started, in Unix time.",
                 metrics->started_at);
    write_resident_memory(text);
}

void prometheus_write(struct buffer *text, const struct metrics *metrics,
                      const struct health *health, const struct server_config *config)
{
    write_identity(text, metrics, &config->node.membership);
    write_family(text, LATENCY, "histogram",
                 "Time from parsing a request for one key to sending its reply.");
    write_histogram(text, &metrics->latency, LATENCY_READ);
    write_histogram(text, &metrics->latency, LATENCY_WRITE);
    for (size_t i = 0; i < metric_row_count; i++) {
        const struct metric *metric = &metric_rows[i];

        if (metric->name != NULL && metric_applies(metric, metrics))
            write_metric(text, metric, metric_value(metric, metrics));
    }
    write_state(text, metrics->node.health.state);
    write_warnings(text, health);
    if (config->voters.count > 0)
        write_voters(text, &health->voters);
    if (config->etcd.urls != NULL || config->voters.count > 0)
        write_single(text, "fawnd_etcd_reachable", "1 unless this node cannot write to etcd.",
                     health_find_warning(health, WARNING_ETCD) == NULL);
    write_process(text, metrics);
}
