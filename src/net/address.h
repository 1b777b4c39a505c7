/* Internet addresses: from text, to text, and finding them by name. */
#pragma once

#include <netinet/in.h>
#include <sys/socket.h>

#include "base/error.h"

enum {
    ADDRESS_HOST_BYTES = 256,
    ADDRESS_TEXT_BYTES = INET6_ADDRSTRLEN + 8, /* "[host]:port" */
    ADDRESS_LIST_MAX = 32,                     /* a name's further addresses are not used */
};

/* Of the far end of a unix socket, only the family is kept. */
union address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

struct address_list {
    size_t count;
    union address entries[ADDRESS_LIST_MAX];
};

struct endpoint {
    char host[ADDRESS_HOST_BYTES]; /* a name or a number; empty for every interface */
    uint16_t port;
};

struct address_text {
    char text[ADDRESS_TEXT_BYTES];
};

/* Reads "host:port" or "[IPv6 number]:port". */
bool endpoint_parse(const char *text, struct endpoint *endpoint, struct error *error);

/* May wait for a name server. On success the list is not empty. */
bool endpoint_resolve(const struct endpoint *endpoint, struct address_list *list,
                      struct error *error);

/* Never waits: fails unless the host is a number. */
bool endpoint_resolve_number(const struct endpoint *endpoint, struct address_list *list);

bool address_equal(const union address *a, const union address *b);
socklen_t address_length(const union address *address);
uint16_t address_port(const union address *address);
void address_set_port(union address *address, uint16_t port);
bool address_is_loopback(const union address *address);
bool address_is_wildcard(const union address *address);
struct address_text address_format(const union address *address);
