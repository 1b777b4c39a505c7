/* The value of --etcd. */
#pragma once

#include "net/address.h"

enum {
    ETCD_ENDPOINTS_MAX = 16,
    ETCD_URL_BYTES = ADDRESS_HOST_BYTES + 32,
};

struct etcd_url {
    char text[ETCD_URL_BYTES]; /* "scheme://host:port" */
    struct endpoint endpoint;
    bool secure;
};

/* Reads comma-separated URLs. Returns how many, or 0 on failure. */
size_t etcd_urls_parse(const char *list, struct etcd_url urls[ETCD_ENDPOINTS_MAX],
                       struct error *error);
