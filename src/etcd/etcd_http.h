/* Blocking HTTP and HTTPS requests to one of several endpoints, for one thread. */
#pragma once

#include "base/buffer.h"
#include "etcd/etcd.h"
#include "etcd/etcd_url.h"

enum {
    ETCD_TIMEOUT_MS = 1500,
    ETCD_REPLY_MAX_BYTES = 4 << 20,
};

struct etcd_http;

struct etcd_http *etcd_http_open(const struct etcd_access *access, struct error *error);
void etcd_http_free(struct etcd_http *http); /* takes NULL */

/* Appends the reply's body to `reply`, and returns its status; or returns 0, and then the request
 * may or may not have been carried out. `token` may be NULL. */
int etcd_http_post(struct etcd_http *http, const char *path, const char *token, const char *body,
                   struct buffer *reply, struct error *error);

/* The endpoint in use, for messages. */
const char *etcd_http_url(const struct etcd_http *http);

/* Hangs up, and turns to the next address or endpoint. */
void etcd_http_move_on(struct etcd_http *http);
