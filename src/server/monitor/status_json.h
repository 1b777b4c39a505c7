/* A status view as JSON. doc/monitoring.md lists the fields. */
#pragma once

#include <jansson.h>

#include "server/monitor/status_view.h"

void status_write_json(const struct status_view *view, struct buffer *text);

/* Its two halves, for a caller that adds fields. Dumping takes the reference. */
json_t *status_json(const struct status_view *view);
void status_json_dump(json_t *value, size_t jansson_flags, struct buffer *text);

struct json_field {
    const char *name;
    json_t *value;
};

/* Makes an object of {name, value} pairs, in their order. It takes the values' references. */
#define JSON_OBJECT_OF(...) status_json_object((struct json_field[]){__VA_ARGS__, {NULL, NULL}})
json_t *status_json_object(const struct json_field *fields);

/* Values that never fail: any bytes, any count, and a node's or a cluster's id. */
json_t *status_json_text(const char *text);
json_t *status_json_number(uint64_t number);
json_t *status_json_id(uint64_t id);
