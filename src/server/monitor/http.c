/* libevent 2.1 neither limits connections nor says when one ends. So each connection is given a
 * stream to which a reference is kept here: libevent has done with it once its callbacks are
 * gone. */
#include "server/monitor/http.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/memory.h"
#include "net/doorbell.h"

enum {
    BODY_MAX_BYTES = 4 * KIB, /* no route takes one, but a small POST is told so properly */
    INPUT_MAX_BYTES = 2 * HTTP_HEADERS_MAX_BYTES,
    SWEEP_MS = 1000,
};

struct visit {
    struct bufferevent *stream;
    uint64_t deadline_ms;
};

struct http {
    struct evhttp *server;
    http_handler *handler;
    void *context;
    struct event sweep_timer;
    struct visit visits[CONFIG_HTTP_CONNECTIONS_MAX]; /* oldest first */
    size_t visit_count;
    struct evconnlistener *doors[ADDRESS_LIST_MAX];
    size_t door_count;
};

void http_reply(struct evhttp_request *request, int status, const char *content_type,
                struct slice body)
{
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    char length[sizeof "18446744073709551615"];

    (void)snprintf(length, sizeof length, "%zu", body.length);
    evhttp_add_header(headers, "Content-Type", content_type);
    evhttp_add_header(headers, "Content-Length", length);
    evhttp_add_header(headers, "Connection", "close");
    evhttp_add_header(headers, "Cache-Control", "no-store");
    evhttp_add_header(headers, "X-Content-Type-Options", "nosniff");
    evhttp_add_header(headers, "Content-Security-Policy",
                      "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
                      "connect-src 'self'; base-uri 'none'; form-action 'none'; "
                      "frame-ancestors 'none'");
    if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
        evbuffer_add(evhttp_request_get_output_buffer(request), body.bytes, body.length);

    struct evhttp_connection *connection = evhttp_request_get_connection(request);
    evhttp_send_reply(request, status, NULL, NULL);
    /* Otherwise a caller that has closed its sending side would seem to be gone. */
    if (connection != NULL)
        bufferevent_disable(evhttp_connection_get_bufferevent(connection), EV_READ);
}

void http_reply_line(struct evhttp_request *request, int status, const char *line)
{
    struct buffer text = {0};

    buffer_printf(&text, "%s\n", line);
    http_reply(request, status, "text/plain; charset=utf-8", buffer_slice(&text));
    buffer_free(&text);
}

static void on_request(struct evhttp_request *request, void *context)
{
    struct http *http = context;
    const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request));

    bufferevent_disable(evhttp_connection_get_bufferevent(evhttp_request_get_connection(request)),
                        EV_READ);
    if (evhttp_request_get_command(request) & (EVHTTP_REQ_GET | EVHTTP_REQ_HEAD)) {
        http->handler(http->context, request, path != NULL ? path : "");
        return;
    }
    evhttp_add_header(evhttp_request_get_output_headers(request), "Allow", "GET, HEAD");
    http_reply_line(request, HTTP_BADMETHOD, "this port is read-only: use GET or HEAD");
}

static bool is_over(const struct visit *visit)
{
    bufferevent_event_cb on_event;

    bufferevent_getcb(visit->stream, NULL, NULL, &on_event, NULL);
    return on_event == NULL;
}

/* Ends the visits that are over or overdue, and as many of the oldest as it takes to leave at most
 * `keep_max`. */
static void sweep(struct http *http, size_t keep_max)
{
    uint64_t now_ms = clock_steady_ms(&clock_system);
    size_t live = 0;
    size_t kept = 0;

    for (size_t i = 0; i < http->visit_count; i++)
        live += !is_over(&http->visits[i]);
    for (size_t i = 0; i < http->visit_count; i++) {
        struct visit visit = http->visits[i];

        if (!is_over(&visit)) {
            if (live <= keep_max && now_ms < visit.deadline_ms) {
                http->visits[kept++] = visit;
                continue;
            }
            live--;
            bufferevent_trigger_event(visit.stream, BEV_EVENT_READING | BEV_EVENT_TIMEOUT, 0);
        }
        bufferevent_decref(visit.stream);
    }
    http->visit_count = kept;
}

static void on_sweep(evutil_socket_t fd, short what, void *context)
{
    struct http *http = context;

    (void)fd;
    (void)what;
    sweep(http, CONFIG_HTTP_CONNECTIONS_MAX);
    for (size_t i = 0; i < http->door_count; i++)
        evconnlistener_enable(http->doors[i]);
    timer_arm(&http->sweep_timer, SWEEP_MS);
}

/* libevent's own limits miss some input, such as the line before a chunk. */
static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *stream)
{
    if (change->n_added == 0 || evbuffer_get_length(input) <= INPUT_MAX_BYTES)
        return;
    bufferevent_disable(stream, EV_READ);
    bufferevent_trigger_event(stream, BEV_EVENT_READING | BEV_EVENT_TIMEOUT,
                              BEV_TRIG_DEFER_CALLBACKS);
}

/* Refusing the newest caller would let idle sockets keep every probe out. A displaced one's socket
 * closes later in the loop's turn, so no more are accepted before that. */
static void make_room(struct http *http)
{
    sweep(http, CONFIG_HTTP_CONNECTIONS_MAX - 1);
    if (http->visit_count < CONFIG_HTTP_CONNECTIONS_MAX - 1)
        return;
    for (size_t i = 0; i < http->door_count; i++)
        evconnlistener_disable(http->doors[i]);
    timer_arm(&http->sweep_timer, 0);
}

static struct bufferevent *open_stream(struct event_base *base, void *context)
{
    struct http *http = context;
    struct bufferevent *stream = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);

    if (stream == NULL)
        return NULL;
    make_room(http);
    bufferevent_incref(stream);
    evbuffer_add_cb(bufferevent_get_input(stream), on_input, stream);
    http->visits[http->visit_count++] =
        (struct visit){stream, clock_steady_ms(&clock_system) + HTTP_LIFETIME_SECONDS * 1000};
    return stream;
}

/* Out of descriptors, the loop would spin. The next sweep tries again. */
static void on_accept_error(struct evconnlistener *door, void *context)
{
    (void)context;
    evconnlistener_disable(door);
}

static bool open_door(struct http *http, struct event_base *base, int fd)
{
    struct evconnlistener *door =
        evconnlistener_new(base, NULL, NULL, LEV_OPT_CLOSE_ON_EXEC, 0, fd);

    if (door == NULL)
        return false;
    if (evhttp_bind_listener(http->server, door) == NULL) {
        evconnlistener_free(door);
        return false;
    }
    evconnlistener_set_error_cb(door, on_accept_error);
    http->doors[http->door_count++] = door;
    return true;
}

static bool open_server(struct http *http, struct event_base *base,
                        const struct listeners *listeners)
{
    http->server = evhttp_new(base);
    if (http->server == NULL)
        return false;
    evhttp_set_allowed_methods(http->server, UINT16_MAX);
    evhttp_set_max_headers_size(http->server, HTTP_HEADERS_MAX_BYTES);
    evhttp_set_max_body_size(http->server, BODY_MAX_BYTES);
    evhttp_set_bevcb(http->server, open_stream, http);
    evhttp_set_gencb(http->server, on_request, http);
    for (size_t i = 0; i < listeners->count; i++)
        if (listeners->entries[i].kind == LISTENER_KIND_HTTP &&
            !open_door(http, base, listeners->entries[i].fd))
            return false;
    return true;
}

struct http *http_open(struct event_base *base, const struct listeners *listeners,
                       http_handler *handler, void *context, struct error *error)
{
    struct http *http = memory_zeroed(1, sizeof *http);

    http->handler = handler;
    http->context = context;
    evtimer_assign(&http->sweep_timer, base, on_sweep, http);
    timer_arm(&http->sweep_timer, SWEEP_MS);
    if (open_server(http, base, listeners))
        return http;
    http_free(http);
    error_set(error, "cannot set up the HTTP server: out of memory");
    return NULL;
}

void http_free(struct http *http)
{
    if (http == NULL)
        return;
    if (http->server != NULL)
        evhttp_free(http->server);
    sweep(http, 0);
    event_del(&http->sweep_timer);
    free(http);
}
