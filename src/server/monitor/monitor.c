#include "server/monitor/monitor.h"

#include "base/memory.h"
#include "server/monitor/http.h"
#include "server/monitor/liveness.h"
#include "server/monitor/page.h"
#include "server/monitor/prometheus.h"
#include "server/monitor/readiness.h"
#include "server/monitor/status_query.h"

struct monitor {
    struct service *service;
    struct event_base *base;
    struct http *http;
    struct status_query *query;
    struct liveness liveness;
    struct readiness readiness;
    struct evhttp_request *waiting[CONFIG_HTTP_CONNECTIONS_MAX];
    size_t waiting_count;

    struct doorbell stop_bell;
    pthread_t thread;
    bool is_running;
};

static void serve_metrics(struct monitor *monitor, struct evhttp_request *request)
{
    struct metrics metrics;
    struct health health;
    struct buffer text = {0};

    metrics_gather(&metrics, monitor->service->admin);
    metrics_judge_health(monitor->service->node, &health);
    prometheus_write(&text, &metrics, &health, monitor->service->config);
    health_free(&health);
    http_reply(request, HTTP_OK, PROMETHEUS_CONTENT_TYPE, buffer_slice(&text));
    buffer_free(&text);
}

/* No route gets this far unless the workers are alive. */
static void serve_liveness(struct monitor *monitor, struct evhttp_request *request)
{
    (void)monitor;
    http_reply_line(request, HTTP_OK, "ok");
}

static void serve_readiness(struct monitor *monitor, struct evhttp_request *request)
{
    struct error words;
    bool is_ready = readiness_check(&monitor->readiness, monitor->service->node, &words);

    http_reply_line(request, is_ready ? HTTP_OK : HTTP_SERVUNAVAIL, words.text);
}

static void answer_inquirers(void *context, const struct admin_reply *reply)
{
    struct monitor *monitor = context;
    struct metrics metrics;
    struct buffer text = {0};

    metrics_gather(&metrics, monitor->service->admin);
    page_write_data(&text, reply, &metrics, monitor->service->config);
    for (size_t i = 0; i < monitor->waiting_count; i++)
        http_reply(monitor->waiting[i], HTTP_OK, "application/json", buffer_slice(&text));
    monitor->waiting_count = 0;
    buffer_free(&text);
}

/* A request stays among the waiting even if its connection is displaced. */
static void serve_status(struct monitor *monitor, struct evhttp_request *request)
{
    if (monitor->waiting_count == COUNT_OF(monitor->waiting)) {
        http_reply_line(request, HTTP_SERVUNAVAIL, "too many requests are waiting for the manager");
        return;
    }
    monitor->waiting[monitor->waiting_count++] = request;
    status_query_start(monitor->query);
}

static void route(void *context, struct evhttp_request *request, const char *path)
{
    static const struct {
        const char *path;
        void (*serve)(struct monitor *monitor, struct evhttp_request *request);
    } routes[] = {
        {"/metrics", serve_metrics},
        {"/healthz", serve_liveness},
        {"/readyz", serve_readiness},
        {"/status.json", serve_status},
    };
    struct monitor *monitor = context;
    const struct page_file *file = page_find(path);
    struct error trouble;

    if (file != NULL) {
        http_reply(request, HTTP_OK, file->content_type, *file->contents);
        return;
    }
    for (size_t i = 0; i < COUNT_OF(routes); i++) {
        if (strcmp(path, routes[i].path) != 0)
            continue;
        if (liveness_check(&monitor->liveness, &trouble))
            routes[i].serve(monitor, request);
        else
            http_reply_line(request, HTTP_SERVUNAVAIL, trouble.text);
        return;
    }
    http_reply_line(request, HTTP_NOTFOUND,
                    "not found: there are /, /metrics, /healthz, /readyz and /status.json");
}

static void *run(void *context)
{
    struct monitor *monitor = context;

    doorbell_set_home(monitor->base);
    event_base_dispatch(monitor->base);
    return NULL;
}

static void on_stop_bell(void *context)
{
    event_base_loopbreak(((struct monitor *)context)->base);
}

static bool start(struct monitor *monitor, const struct listeners *listeners, struct error *error)
{
    if (!doorbell_open(&monitor->stop_bell, monitor->base, on_stop_bell, monitor, error))
        return false;
    monitor->query =
        status_query_open(monitor->base, monitor->service, answer_inquirers, monitor, error);
    if (monitor->query == NULL)
        return false;
    monitor->http = http_open(monitor->base, listeners, route, monitor, error);
    if (monitor->http == NULL)
        return false;

    int result = pthread_create(&monitor->thread, NULL, run, monitor);
    monitor->is_running = result == 0;
    return result == 0 ||
           error_set(error, "cannot start the thread of --http: %s", strerror(result));
}

struct monitor *monitor_start(struct service *service, struct worker *const *workers,
                              const struct listeners *listeners, struct error *error)
{
    struct event_base *base = event_base_new();

    if (base == NULL) {
        error_set(error, "cannot create the event loop of --http");
        return NULL;
    }
    struct monitor *monitor = memory_zeroed(1, sizeof *monitor);
    monitor->service = service;
    monitor->base = base;
    liveness_start(&monitor->liveness, base, service, workers);
    if (start(monitor, listeners, error))
        return monitor;
    monitor_free(monitor);
    return NULL;
}

void monitor_note_stopping(struct monitor *monitor)
{
    if (monitor != NULL)
        atomic_store(&monitor->readiness.is_stopping, true);
}

void monitor_free(struct monitor *monitor)
{
    if (monitor == NULL)
        return;
    if (monitor->is_running) {
        doorbell_ring(&monitor->stop_bell);
        pthread_join(monitor->thread, NULL);
    }
    status_query_free(monitor->query);
    http_free(monitor->http);
    liveness_stop(&monitor->liveness);
    doorbell_close(&monitor->stop_bell);
    /* A stream is not freed before its deferred callbacks have run. */
    event_base_loop(monitor->base, EVLOOP_NONBLOCK);
    event_base_free(monitor->base);
    free(monitor);
}
