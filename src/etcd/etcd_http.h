/* Blocking HTTP and HTTPS requests to one of several endpoints, for one thread.
 *
 * A request that meets a frozen member, or is passed on to a leader that has died, is never
 * answered. So the time limit is short, and grows only while requests keep running into it or take
 * long. After a failure all the endpoints are pinged at once, and one that answers is used. */
#pragma once

#include "base/buffer.h"
#include "etcd/etcd.h"
#include "etcd/etcd_url.h"

struct etcd_http;

struct etcd_http *etcd_http_open(const struct etcd_access *access, struct error *error);
void etcd_http_free(struct etcd_http *http); /* takes NULL */

/* Sets the bounds of the time limit. Call it before the first request. */
void etcd_http_set_timeout(struct etcd_http *http, uint32_t least_ms, uint32_t most_ms);

/* Appends the reply's body to `reply`, and returns its status; or returns 0, and then the request
 * may or may not have been carried out. `token` may be NULL. */
int etcd_http_post(struct etcd_http *http, const char *path, const char *token, const char *body,
                   struct buffer *reply, struct error *error);

/* The endpoint in use, for messages. */
const char *etcd_http_url(const struct etcd_http *http);

/* Hangs up, so that the next request goes to another address or endpoint. */
void etcd_http_move_on(struct etcd_http *http);
