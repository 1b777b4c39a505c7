/* The addresses of -l:  [notls:|btls:|mtls:][proto[NAME]:][tag[NAME]:]HOST[:PORT],... */
#include "cli/options/option.h"
#include "proto/words.h"

static bool parse_port(struct slice text, int32_t *port, struct error *error)
{
    uint32_t number = 0;

    (void)slice_take_prefix(&text, SLICE("+"));
    if (!slice_equal(text, SLICE("-1")) && (!word_to_u32(text, &number) || number > UINT16_MAX))
        return error_set(error, "the port is not a number from 1 to 65535");
    *port = number == 0 ? CONFIG_PORT_ANY : (int32_t)number;
    return true;
}

bool option_split_address(struct slice address, char host[CONFIG_HOST_BYTES], int32_t *port,
                          struct error *error)
{
    const char *first_colon = memchr(address.bytes, ':', address.length);
    bool is_bare =
        first_colon == NULL || first_colon != memrchr(address.bytes, ':', address.length);
    struct slice name;

    *port = 0;
    if (slice_take_prefix(&address, SLICE("["))) {
        if (memchr(address.bytes, ']', address.length) == NULL)
            return error_set(error, "the ']' is missing");
        name = slice_take_until(&address, ']');
        is_bare = address.length == 0;
        if (!is_bare && !slice_take_prefix(&address, SLICE(":")))
            return error_set(error, "only a colon and a port may follow the ']'");
    } else {
        name = is_bare ? address : slice_take_until(&address, ':');
    }
    if (!is_bare && !parse_port(address, port, error))
        return false;
    if (name.length >= CONFIG_HOST_BYTES)
        return error_set(error, "the host is longer than %d bytes", CONFIG_HOST_BYTES - 1);

    memcpy(host, name.bytes, name.length);
    host[slice_equal(name, SLICE("*")) ? 0 : name.length] = '\0';
    return true;
}

/* Takes "tag[tools]:", or "tag_tools_:", which is easier on a shell. */
static bool take_attribute(struct slice *text, struct slice attribute, struct slice *name)
{
    struct slice rest = *text;

    if (!slice_take_prefix(&rest, attribute) || rest.length == 0 ||
        (rest.bytes[0] != '[' && rest.bytes[0] != '_'))
        return false;
    *name = slice_take_until(&rest, slice_take(&rest, 1).bytes[0] == '[' ? ']' : '_');
    if (!slice_take_prefix(&rest, SLICE(":")))
        return false;
    *text = rest;
    return true;
}

static bool set_protocol(struct listener_config *listener, struct slice name, struct error *error)
{
    if (slice_equal(name, SLICE("ascii")))
        listener->protocol = PROTOCOL_TEXT;
    else if (slice_equal(name, SLICE("binary")))
        listener->protocol = PROTOCOL_BINARY;
    else if (slice_equal(name, SLICE("negotiating")))
        listener->protocol = PROTOCOL_ANY;
    else
        return error_set(error, "the protocol is not one of ascii|binary|negotiating");
    return true;
}

static bool take_attributes(struct listener_config *listener, struct slice *text,
                            struct error *error)
{
    struct slice name;

    for (;;) {
        if (slice_take_prefix(text, SLICE("notls:"))) {
            listener->tls = LISTENER_PLAIN;
        } else if (slice_take_prefix(text, SLICE("btls:"))) {
            listener->tls = LISTENER_TLS_BASIC;
        } else if (slice_take_prefix(text, SLICE("mtls:"))) {
            listener->tls = LISTENER_TLS_MUTUAL;
        } else if (take_attribute(text, SLICE("proto"), &name)) {
            if (!set_protocol(listener, name, error))
                return false;
        } else if (!take_attribute(text, SLICE("tag"), &name)) { /* only a proxy reads tags */
            return true;
        }
    }
}

static bool check_listener(const struct server_config *server, struct listener_config *listener,
                           struct error *error)
{
    if (listener->tls != LISTENER_PLAIN && !server->tls.enabled)
        return error_set(error, "btls: and mtls: need -Z");
    if (server->auth_file == NULL && !server->sasl)
        return true;
    if (listener->protocol != PROTOCOL_ANY && listener->protocol != server->protocol)
        return error_set(error, "that protocol cannot log in with %s", server->sasl ? "-S" : "-Y");
    listener->protocol = server->protocol;
    return true;
}

static bool add_listener(struct options *options, struct slice text, struct error *error)
{
    struct server_config *server = &options->server;
    struct listener_config listener = {
        .tcp_port = options->tcp_port,
        .udp_port = options->udp_port,
        .protocol = server->protocol,
        .tls = server->tls.enabled ? LISTENER_TLS : LISTENER_PLAIN,
    };
    int32_t port = 0;

    if (server->listener_count == CONFIG_LISTENERS_MAX)
        return error_set(error, "there are more than %d addresses", CONFIG_LISTENERS_MAX);
    if (!take_attributes(&listener, &text, error) || !check_listener(server, &listener, error))
        return false;
    /* An empty host would listen everywhere, which a prefix alone must not bring about. */
    if (text.length == 0)
        return error_set(error, "an address is empty");
    if (!option_split_address(text, listener.host, &port, error))
        return false;
    if (port != 0 && listener.tcp_port != CONFIG_PORT_OFF)
        listener.tcp_port = port;
    if (port != 0 && listener.udp_port != CONFIG_PORT_OFF)
        listener.udp_port = port;
    server->listeners[server->listener_count++] = listener;
    return true;
}

/* As in memcached, a semicolon separates addresses too, and an empty entry is skipped. */
bool options_resolve_listeners(struct options *options, struct error *error)
{
    char *list = options_format(options, "%s", options->listen != NULL ? options->listen : "*");

    while (list != NULL) {
        struct slice entry = slice_of_string(strsep(&list, ",;"));
        struct slice address = word_next(&entry);

        if (word_next(&entry).length > 0)
            return error_set(error, "-l %s: separate addresses with commas", options->listen);
        if (address.length > 0 && !add_listener(options, address, error))
            return error_wrap(error, "-l %s", options->listen);
    }
    return options->server.listener_count > 0 ||
           error_set(error, "-l: needs an address, or * for all of them");
}
