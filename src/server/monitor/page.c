#include "server/monitor/page.h"

#include "server/monitor/status_json.h"

/* The build makes these from the files. */
extern const struct slice page_index_html, page_page_css, page_page_js, page_ring_js, page_icon_svg;

const struct page_file *page_find(const char *path)
{
    static const struct page_file files[] = {
        {"/", "text/html; charset=utf-8", &page_index_html},
        {"/page.css", "text/css; charset=utf-8", &page_page_css},
        {"/page.js", "text/javascript; charset=utf-8", &page_page_js},
        {"/ring.js", "text/javascript; charset=utf-8", &page_ring_js},
        {"/icon.svg", "image/svg+xml", &page_icon_svg},
    };

    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (strcmp(path, files[i].path) == 0)
            return &files[i];
    return NULL;
}

static void add_stat(void *stats, const char *name, uint64_t value)
{
    json_object_set_new(stats, name, status_json_number(value));
}

static json_t *counts_value(const uint64_t counts[LATENCY_BUCKETS])
{
    json_t *value = json_array();

    for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
        json_array_append_new(value, status_json_number(counts[bucket]));
    return value;
}

static json_t *latency_value(const struct latency_totals *latency)
{
    json_t *bounds = json_array();

    for (size_t bucket = 0; bucket < LATENCY_BOUNDS; bucket++)
        json_array_append_new(bounds, json_integer(latency_bounds_us[bucket]));
    return JSON_OBJECT_OF({"bounds_us", bounds},
                          {"read", counts_value(latency->counts[LATENCY_READ])},
                          {"write", counts_value(latency->counts[LATENCY_WRITE])});
}

static json_t *self_value(const struct metrics *metrics, const struct server_config *config)
{
    json_t *stats = json_object();

    metrics_each_stat(metrics, add_stat, stats);
    return JSON_OBJECT_OF(
        {"id", status_json_id(metrics->node.id)}, {"version", json_string(PACKAGE_VERSION)},
        {"role", json_string(role_name(config->node.membership.role))},
        {"cluster_name",
         config->etcd.urls != NULL ? status_json_text(config->cluster_name) : json_null()},
        {"state", json_string(cluster_state_name(metrics->node.health.state))},
        {"started_at", json_integer(metrics->started_at)},
        {"uptime_ms", status_json_number(metrics->uptime_ms)}, {"stats", stats},
        {"latency", latency_value(&metrics->latency)});
}

static json_t *cluster_value(const struct admin_reply *reply)
{
    struct status_view view;

    if (reply->map == NULL)
        return json_object();
    status_view_open(&view, reply);

    json_t *value = status_json(&view);
    status_view_close(&view);
    return value;
}

void page_write_data(struct buffer *text, const struct admin_reply *reply,
                     const struct metrics *metrics, const struct server_config *config)
{
    json_t *value = cluster_value(reply);

    json_object_set_new(value, "self", self_value(metrics, config));
    status_json_dump(value, JSON_COMPACT, text);
}
