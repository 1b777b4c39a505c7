/* Blocking calls to etcd's v3 JSON gateway, for one thread, as a user if there is one.
 *
 * The gateway writes 64-bit numbers as strings and bytes as base64, and leaves out whatever is
 * zero, false or empty. */
#pragma once

#include <jansson.h>

#include "etcd/etcd_http.h"

struct etcd_client;

struct etcd_client *etcd_client_open(const struct etcd_access *access, struct error *error);
void etcd_client_free(struct etcd_client *client); /* takes NULL */

/* See etcd_http_set_timeout(). */
void etcd_client_set_timeout(struct etcd_client *client, uint32_t least_ms, uint32_t most_ms);

/* Takes over `request`. After a failure the call may or may not have been carried out, and the
 * next goes to another endpoint. */
json_t *etcd_call(struct etcd_client *client, const char *path, json_t *request,
                  struct error *error);

json_t *etcd_number(int64_t number);
json_t *etcd_bytes(struct slice bytes);

/* Both take NULL, and read a missing member as 0 or as nothing. */
int64_t etcd_get_number(const json_t *object, const char *name);
bool etcd_decode_bytes(const json_t *value, struct buffer *bytes);
