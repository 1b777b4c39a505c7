#include "net/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

bool endpoint_parse(const char *text, struct endpoint *endpoint, struct error *error)
{
    const char *colon = strrchr(text, ':');

    if (colon == NULL || colon[1] == '\0' || colon[1 + strspn(colon + 1, "0123456789")] != '\0')
        return error_set(error, "\"%s\" is not HOST:PORT", text);
    unsigned long port = strtoul(colon + 1, NULL, 10);
    if (port == 0 || port > UINT16_MAX)
        return error_set(error, "the port of \"%s\" is not from 1 to 65535", text);

    const char *host = text;
    size_t length = (size_t)(colon - text);
    if (length >= 2 && host[0] == '[' && host[length - 1] == ']') {
        host++;
        length -= 2;
    }
    if (length >= sizeof endpoint->host)
        return error_set(error, "the host name of \"%.40s...\" is too long", text);
    memcpy(endpoint->host, host, length);
    endpoint->host[length] = '\0';
    endpoint->port = (uint16_t)port;
    return true;
}

static void add_distinct(struct address_list *list, const struct addrinfo *found, uint16_t port)
{
    union address address;

    if ((found->ai_family != AF_INET && found->ai_family != AF_INET6) ||
        list->count == ADDRESS_LIST_MAX)
        return;
    memset(&address, 0, sizeof address);
    memcpy(&address, found->ai_addr, found->ai_addrlen);
    address_set_port(&address, port);
    for (size_t i = 0; i < list->count; i++)
        if (address_equal(&list->entries[i], &address))
            return;
    list->entries[list->count++] = address;
}

/* Returns getaddrinfo()'s result. */
static int look_up(const struct endpoint *endpoint, int flags, struct address_list *list)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = flags | AI_PASSIVE};
    struct addrinfo *found;
    int result =
        getaddrinfo(endpoint->host[0] == '\0' ? NULL : endpoint->host, "0", &hints, &found);

    memset(list, 0, sizeof *list);
    if (result != 0)
        return result;
    for (const struct addrinfo *each = found; each != NULL; each = each->ai_next)
        add_distinct(list, each, endpoint->port);
    freeaddrinfo(found);
    return list->count == 0 ? EAI_NONAME : 0;
}

bool endpoint_resolve(const struct endpoint *endpoint, struct address_list *list,
                      struct error *error)
{
    int result = look_up(endpoint, 0, list);

    return result == 0 || error_set(error, "cannot find the address of \"%s\": %s", endpoint->host,
                                    result == EAI_SYSTEM ? strerror(errno) : gai_strerror(result));
}

bool endpoint_resolve_number(const struct endpoint *endpoint, struct address_list *list)
{
    return look_up(endpoint, AI_NUMERICHOST, list) == 0;
}

static bool is_v4(const union address *address)
{
    return address->any.sa_family == AF_INET;
}

socklen_t address_length(const union address *address)
{
    return is_v4(address) ? sizeof address->v4 : sizeof address->v6;
}

bool address_equal(const union address *a, const union address *b)
{
    return memcmp(&a->any, &b->any, address_length(a)) == 0;
}

uint16_t address_port(const union address *address)
{
    return ntohs(is_v4(address) ? address->v4.sin_port : address->v6.sin6_port);
}

void address_set_port(union address *address, uint16_t port)
{
    if (is_v4(address))
        address->v4.sin_port = htons(port);
    else
        address->v6.sin6_port = htons(port);
}

bool address_is_loopback(const union address *address)
{
    if (is_v4(address))
        return ntohl(address->v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    return IN6_IS_ADDR_LOOPBACK(&address->v6.sin6_addr);
}

bool address_is_wildcard(const union address *address)
{
    if (is_v4(address))
        return address->v4.sin_addr.s_addr == htonl(INADDR_ANY);
    return IN6_IS_ADDR_UNSPECIFIED(&address->v6.sin6_addr);
}

struct address_text address_format(const union address *address)
{
    struct address_text result = {"a unix socket"};
    char host[INET6_ADDRSTRLEN];

    if (is_v4(address))
        snprintf(result.text, sizeof result.text, "%s:%u",
                 inet_ntop(AF_INET, &address->v4.sin_addr, host, sizeof host),
                 address_port(address));
    else if (address->any.sa_family == AF_INET6)
        snprintf(result.text, sizeof result.text, "[%s]:%u",
                 inet_ntop(AF_INET6, &address->v6.sin6_addr, host, sizeof host),
                 address_port(address));
    return result;
}
