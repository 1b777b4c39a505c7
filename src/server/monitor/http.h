/* A read-only HTTP server on libevent's, with bounds on what callers can cost. A connection carries
 * one request. */
#pragma once

#include <event2/http.h>

#include "server/listener.h"

enum {
    HTTP_LIFETIME_SECONDS = 10,
    HTTP_HEADERS_MAX_BYTES = 16 * KIB,
};

struct http;

/* Gets each GET and HEAD, and must answer it, now or later. */
typedef void http_handler(void *context, struct evhttp_request *request, const char *path);

/* Serves on the listeners of LISTENER_KIND_HTTP, which outlive it. */
struct http *http_open(struct event_base *base, const struct listeners *listeners,
                       http_handler *handler, void *context, struct error *error);

/* Once every request has been answered. Takes NULL. */
void http_free(struct http *http);

/* Both are harmless if the caller has gone. */
void http_reply(struct evhttp_request *request, int status, const char *content_type,
                struct slice body);
void http_reply_line(struct evhttp_request *request, int status, const char *line);
