/* One endpoint of etcd: a connection that is kept open, with one request at a time on it. */
#pragma once

#include <event2/event.h>
#include <openssl/ssl.h>

#include "base/buffer.h"
#include "etcd/etcd_url.h"

enum { ETCD_REPLY_MAX_BYTES = 4 << 20 };

/* The owner fills in the first four of a zeroed struct, and runs the loop. */
struct etcd_endpoint {
    struct etcd_url url;
    struct event_base *base;
    SSL *(*new_session)(void *context, const char *host); /* for an https:// URL */
    void *context;

    struct address_list addresses;
    size_t address;
    bool was_looked_up;
    bool must_look_up; /* all its addresses have failed */
    struct evhttp_connection *connection;
    bool closed; /* libevent would reconnect, but with the old TLS session */

    /* Of the last request. */
    bool is_busy;
    int status;           /* 0 unless it was answered */
    struct buffer *reply; /* NULL for a ping */
};

/* Starts a request, and gives up any ping. The reply's body is appended to `reply`. `token` may be
 * NULL. */
bool etcd_endpoint_post(struct etcd_endpoint *endpoint, const char *path, const char *token,
                        const char *body, struct buffer *reply, struct error *error);

/* Starts a request that any running etcd answers by itself, unless one is under way. Only the first
 * may wait for a name server. */
void etcd_endpoint_ping(struct etcd_endpoint *endpoint);

/* Whether TLS is why the last request failed. If so, says how. Call it before hanging up. */
bool etcd_endpoint_blame_tls(const struct etcd_endpoint *endpoint, bool has_files,
                             struct error *error);

void etcd_endpoint_hang_up(struct etcd_endpoint *endpoint);

/* Hangs up, and turns to the next address. Returns false if that was the last. */
bool etcd_endpoint_move_on(struct etcd_endpoint *endpoint);
