#include "etcd/etcd_http.h"

#include "base/clock.h"
#include "base/memory.h"
#include "etcd/etcd_endpoint.h"
#include "net/doorbell.h"
#include "net/tls_client.h"

enum {
    PING_EVERY_MS = 10000, /* keeps the connections to the other endpoints open */
    RUNNERS_UP_MS = 10,    /* how long after the first answer to a ping a better one may come */
    DELAY_HALF_LIFE_MS = 5000,
    TIMEOUTS_BEFORE_GROWTH = 3,
};

struct etcd_http {
    struct etcd_access access;
    struct etcd_endpoint endpoints[ETCD_ENDPOINTS_MAX];
    uint64_t failed_ms[ETCD_ENDPOINTS_MAX]; /* when each last did, or 0 */
    size_t count;
    size_t current;
    bool must_choose;
    uint64_t pinged_ms;

    struct event_base *base;
    struct event *timer;
    bool is_time_up;
    SSL_CTX *tls;            /* from the files; NULL if they are not used */
    struct error tls_unread; /* why the files could not be read again, or empty */

    uint32_t least_ms;
    uint32_t most_ms;
    uint64_t delay_ms; /* the time that has lately been spent waiting, which fades */
    uint64_t faded_ms; /* when it last did */
};

static uint64_t now_ms(void)
{
    return clock_steady_ms(&clock_system);
}

static SSL_CTX *load_tls(const struct etcd_access *access, struct error *error)
{
    return tls_client_open(
        &(struct tls_client_files){access->ca_file, access->cert_file, access->key_file}, "--etcd",
        error);
}

static bool open_tls(struct etcd_http *http, struct error *error)
{
    const struct etcd_access *access = &http->access;
    bool has_files = access->ca_file || access->cert_file || access->key_file;
    bool needed = false;

    for (size_t i = 0; i < http->count; i++) {
        if (has_files && !http->endpoints[i].url.secure)
            return error_set(error, "--etcd %s would not use the certificates: write https://",
                             http->endpoints[i].url.text);
        needed |= http->endpoints[i].url.secure;
    }
    if (!needed || access->new_session != NULL)
        return true;
    http->tls = load_tls(access, error);
    return http->tls != NULL;
}

/* The files may have been renewed in place. While they are only half written, or a certificate has
 * come before its key, the earlier ones stay in use. */
static SSL *new_session(void *context, const char *host)
{
    struct etcd_http *http = context;

    if (http->access.new_session != NULL)
        return http->access.new_session(http->access.context);

    SSL_CTX *fresh = load_tls(&http->access, &http->tls_unread);
    if (fresh != NULL) {
        SSL_CTX_free(http->tls);
        http->tls = fresh;
        http->tls_unread.text[0] = '\0';
    }
    return tls_client_new_session(http->tls, host);
}

static void on_time_up(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    ((struct etcd_http *)context)->is_time_up = true;
}

static bool open_loop(struct etcd_http *http, struct error *error)
{
    http->base = event_base_new();
    if (http->base != NULL)
        http->timer = evtimer_new(http->base, on_time_up, http);
    return http->timer != NULL || error_set(error, "cannot make an event loop for etcd");
}

static bool open_endpoints(struct etcd_http *http, struct error *error)
{
    struct etcd_url urls[ETCD_ENDPOINTS_MAX];

    http->count = etcd_urls_parse(http->access.urls, urls, error);
    for (size_t i = 0; i < http->count; i++)
        http->endpoints[i] = (struct etcd_endpoint){.url = urls[i], http->base, new_session, http};
    return http->count > 0;
}

struct etcd_http *etcd_http_open(const struct etcd_access *access, struct error *error)
{
    struct etcd_http *http = memory_zeroed(1, sizeof *http);

    http->access = *access;
    if (open_loop(http, error) && open_endpoints(http, error) && open_tls(http, error))
        return http;
    etcd_http_free(http);
    return NULL;
}

void etcd_http_free(struct etcd_http *http)
{
    if (http == NULL)
        return;
    for (size_t i = 0; i < http->count; i++)
        etcd_endpoint_hang_up(&http->endpoints[i]);
    if (http->timer != NULL)
        event_free(http->timer);
    if (http->base != NULL)
        event_base_free(http->base);
    SSL_CTX_free(http->tls);
    free(http);
}

void etcd_http_set_timeout(struct etcd_http *http, uint32_t least_ms, uint32_t most_ms)
{
    assert(least_ms > 0 && least_ms <= most_ms);
    http->least_ms = least_ms;
    http->most_ms = most_ms;
}

const char *etcd_http_url(const struct etcd_http *http)
{
    return http->endpoints[http->current].url.text;
}

void etcd_http_move_on(struct etcd_http *http)
{
    http->failed_ms[http->current] = now_ms();
    http->must_choose = !etcd_endpoint_move_on(&http->endpoints[http->current]) && http->count > 1;
}

static uint32_t timeout_ms(const struct etcd_http *http)
{
    return (uint32_t)min_u64(max_u64(http->delay_ms / TIMEOUTS_BEFORE_GROWTH, http->least_ms),
                             http->most_ms);
}

static void fade_delay(struct etcd_http *http)
{
    uint64_t half_lives = (now_ms() - http->faded_ms) / DELAY_HALF_LIFE_MS;

    http->delay_ms >>= min_u64(half_lives, 63);
    http->faded_ms += half_lives * DELAY_HALF_LIFE_MS;
}

static void start_timer(struct etcd_http *http, uint32_t duration_ms)
{
    http->is_time_up = false;
    timer_arm(http->timer, duration_ms);
}

/* Returns false once the time is up. */
static bool wait_for_event(struct etcd_http *http)
{
    return !http->is_time_up && event_base_loop(http->base, EVLOOP_ONCE) == 0;
}

/* An earlier ping that is still unanswered may be on a connection that a partition has stalled. */
static void ping_others(struct etcd_http *http)
{
    http->pinged_ms = now_ms();
    for (size_t i = 0; i < http->count; i++) {
        if (i == http->current)
            continue;
        if (http->endpoints[i].is_busy)
            (void)etcd_endpoint_move_on(&http->endpoints[i]);
        etcd_endpoint_ping(&http->endpoints[i]);
    }
}

/* Of the other endpoints, those that have answered a ping or else those that still may, the one
 * that failed longest ago. Returns the current one if there is none. */
static size_t find_best(const struct etcd_http *http, bool has_answered)
{
    size_t best = http->current;

    for (size_t i = 0; i < http->count; i++) {
        const struct etcd_endpoint *endpoint = &http->endpoints[i];

        if (i != http->current && (endpoint->status != 0 || (!has_answered && endpoint->is_busy)) &&
            (best == http->current || http->failed_ms[i] < http->failed_ms[best]))
            best = i;
    }
    return best;
}

static void choose_endpoint(struct etcd_http *http)
{
    ping_others(http);
    start_timer(http, timeout_ms(http));
    while (find_best(http, true) == http->current && find_best(http, false) != http->current &&
           wait_for_event(http))
        continue;
    start_timer(http, RUNNERS_UP_MS);
    while (find_best(http, true) != find_best(http, false) && wait_for_event(http))
        continue;

    size_t best = find_best(http, true);
    http->current = best != http->current ? best : (best + 1) % http->count;
    http->must_choose = false;
}

/* Goes back to the preferred endpoint once it has answered a ping, and has not failed for a while.
 */
static void prepare(struct etcd_http *http)
{
    event_base_loop(http->base, EVLOOP_NONBLOCK);
    fade_delay(http);
    if (http->must_choose)
        choose_endpoint(http);
    else if (http->access.prefers_first && http->endpoints[0].status != 0 &&
             now_ms() - http->failed_ms[0] >= PING_EVERY_MS)
        http->current = 0;
    if (now_ms() - http->pinged_ms >= PING_EVERY_MS)
        ping_others(http);
}

static void explain_failure(const struct etcd_http *http, struct error *error)
{
    const struct etcd_endpoint *endpoint = &http->endpoints[http->current];

    if (!etcd_endpoint_blame_tls(endpoint, http->tls != NULL, error))
        error_set(error, endpoint->is_busy ? "it did not answer in time"
                                           : "the connection was refused or broken");
    if (http->tls_unread.text[0] != '\0')
        error_wrap(error, "%s, and with the earlier files", http->tls_unread.text);
}

int etcd_http_post(struct etcd_http *http, const char *path, const char *token, const char *body,
                   struct buffer *reply, struct error *error)
{
    assert(http->least_ms > 0);
    prepare(http);

    struct etcd_endpoint *endpoint = &http->endpoints[http->current];
    if (!etcd_endpoint_post(endpoint, path, token, body, reply, error))
        return 0;

    uint64_t sent_ms = now_ms();
    start_timer(http, timeout_ms(http));
    while (endpoint->is_busy && wait_for_event(http))
        continue;
    event_del(http->timer);
    if (endpoint->status != 0) {
        /* The next request may take twice as long as this one did. */
        http->delay_ms = max_u64(http->delay_ms, 2 * (now_ms() - sent_ms) * TIMEOUTS_BEFORE_GROWTH);
        return endpoint->status;
    }
    http->delay_ms += endpoint->is_busy ? timeout_ms(http) : 0;
    explain_failure(http, error);
    etcd_endpoint_hang_up(endpoint);
    return 0;
}
