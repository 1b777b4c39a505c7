#include "voter/addresses.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>

#include "base/textfile.h"
#include "net/address.h"

static const char SCHEME[] = "https://";
static const char HOST_BYTES[] = "abcdefghijklmnopqrstuvwxyz0123456789.-_";

static struct voter_address format(const char *prefix, const struct endpoint *endpoint, int offset)
{
    struct voter_address result;
    bool is_v6 = strchr(endpoint->host, ':') != NULL;

    (void)snprintf(result.text, sizeof result.text, "%s%s%s%s:%d", prefix, is_v6 ? "[" : "",
                   endpoint->host, is_v6 ? "]" : "", endpoint->port + offset);
    return result;
}

static bool check_host(char host[ADDRESS_HOST_BYTES], struct error *error)
{
    struct in6_addr number;

    for (char *at = host; *at != '\0'; at++)
        *at = (char)tolower((unsigned char)*at);
    if (inet_pton(AF_INET6, host, &number) == 1)
        (void)inet_ntop(AF_INET6, &number, host, ADDRESS_HOST_BYTES);
    else if (host[strspn(host, HOST_BYTES)] != '\0')
        return error_set(error, "its host is not a name or a number");
    else if (host[0] != '\0' && host[strspn(host, "0123456789.")] == '\0' &&
             inet_pton(AF_INET, host, &number) != 1)
        return error_set(error, "an IPv4 address is four numbers up to 255, with no leading zeros");
    if (host[0] == '\0' || strcmp(host, "0.0.0.0") == 0 || strcmp(host, "::") == 0)
        return error_set(error, "peers cannot dial a wildcard: name the voter's host");
    return true;
}

static bool read_address(const char *text, struct endpoint *endpoint, struct error *error)
{
    if (strstr(text, "://") != NULL)
        return error_set(error, "give a node's peer address, such as 10.0.0.1:11311, and no URL");
    if (textfile_quote_length(slice_of_string(text)) > 0)
        return error_set(error, "leave out the quotes");
    if (strpbrk(text, " \t\r\n;") != NULL)
        return error_set(error, "put commas between the addresses, and no space inside one");
    if (!endpoint_parse(text, endpoint, error))
        return error_set(error, "give a host and a port, such as 10.0.0.1:11311");
    if (strchr(endpoint->host, ':') != NULL && text[0] != '[')
        return error_set(error, "put commas between addresses, and brackets around an IPv6 number");
    return check_host(endpoint->host, error);
}

/* Two voters on one host must leave each other room for etcd's ports. */
static bool check_ports(const struct voter_list *list, const struct endpoint *endpoint,
                        struct error *error)
{
    if (endpoint->port > UINT16_MAX - ETCD_RAFT_PORT)
        return error_set(error, "etcd needs the two ports after it, and there are none past 65535");
    for (size_t i = 0; i < list->count; i++) {
        struct endpoint other;

        if (!endpoint_parse(list->addresses[i], &other, error) ||
            strcmp(other.host, endpoint->host) != 0)
            continue;
        if (other.port == endpoint->port)
            return error_set(error, "it is in the list twice");
        if (other.port <= endpoint->port + ETCD_RAFT_PORT &&
            endpoint->port <= other.port + ETCD_RAFT_PORT)
            return error_set(error,
                             "its port is too near that of %s: each voter's etcd takes the two "
                             "ports after its peer port",
                             list->addresses[i]);
    }
    return true;
}

static bool add_address(struct voter_list *list, struct slice word, struct error *error)
{
    char text[LINK_ADDRESS_BYTES];
    struct endpoint endpoint = {0};

    (void)snprintf(text, sizeof text, "%.*s", (int)word.length, word.bytes);
    if (word.length >= sizeof text)
        return error_set(error, "'%.40s...' is too long for an address", text);
    if (!read_address(text, &endpoint, error) || !check_ports(list, &endpoint, error))
        return error_wrap(error, "'%s'", text);
    (void)voter_list_add(list, format("", &endpoint, 0).text);
    return true;
}

static struct slice trim(struct slice word)
{
    while (textfile_space_length(word) > 0)
        slice_take(&word, textfile_space_length(word));
    for (size_t i = 0; i < word.length; i++) {
        struct slice rest = {word.bytes + i, word.length - i};

        while (textfile_space_length(rest) > 0)
            slice_take(&rest, textfile_space_length(rest));
        if (rest.length == 0)
            word.length = i;
    }
    return word;
}

bool voter_list_parse(const char *text, struct voter_list *list, struct error *error)
{
    size_t count = 0;

    list->count = 0;
    while (*text != '\0') {
        size_t length = strcspn(text, ",");
        struct slice word = trim((struct slice){text, length});

        if (word.length > 0 && !add_address(list, word, error))
            return false;
        count += word.length > 0;
        text += length + (text[length] == ',');
    }
    if (count == 3 || count == VOTERS_MAX)
        return true;
    return error_set(error, "it takes three or five addresses, and has %zu%s", count,
                     count == 2   ? ": two voters stop when either fails"
                     : count == 4 ? ": four voters survive no more failures than three"
                                  : "");
}

struct voter_address voter_canonical(const char *address)
{
    struct voter_address same;
    struct endpoint endpoint = {0};
    struct error ignored;

    if (read_address(address, &endpoint, &ignored))
        return format("", &endpoint, 0);
    (void)snprintf(same.text, sizeof same.text, "%s", address);
    return same;
}

struct voter_address voter_url(const char *address, enum etcd_port port)
{
    struct endpoint endpoint = {0};
    struct error ignored;

    (void)endpoint_parse(address, &endpoint, &ignored);
    return format(SCHEME, &endpoint, (int)port);
}

bool voter_address_of_url(const char *url, struct voter_address *address)
{
    struct endpoint endpoint;
    struct error ignored;

    if (strncmp(url, SCHEME, strlen(SCHEME)) != 0 ||
        !endpoint_parse(url + strlen(SCHEME), &endpoint, &ignored) ||
        endpoint.port <= ETCD_RAFT_PORT)
        return false;
    *address = format("", &endpoint, -ETCD_RAFT_PORT);
    return true;
}
