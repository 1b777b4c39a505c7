#include "server/listener.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/memory.h"
#include "net/stream.h"
#include "server/tls.h"

enum {
    UDP_BUFFER_BYTES = 4 * MIB /* a wish: the kernel has its own limit */
};

static struct parser_settings settings_for(const struct server_config *config,
                                           enum protocol protocol)
{
    enum login login = config->auth_file != NULL ? LOGIN_TEXT : LOGIN_NONE;

    return (struct parser_settings){
        .protocol = protocol,
        .login = config->sasl ? LOGIN_SASL : login,
        .value_max_bytes = config->node.membership.value_max_bytes,
        .flush_disabled = !config->allows_flush,
        .cas_disabled = !config->uses_cas,
        .items_refused = config->node.membership.role == ROLE_BACK,
    };
}

static void add(struct listeners *listeners, const struct listener *listener)
{
    listeners->entries = memory_resize(listeners->entries, listeners->count + 1, sizeof *listener);
    listeners->entries[listeners->count++] = *listener;
}

/* Accepted sockets inherit these. */
static void tune(const struct listener *listener)
{
    if (listener->address.any.sa_family == AF_INET6)
        socket_tune(listener->fd, IPPROTO_IPV6, IPV6_V6ONLY, 1);
    if (listener->kind == LISTENER_KIND_UDP) {
        socket_tune(listener->fd, SOL_SOCKET, SO_SNDBUF, UDP_BUFFER_BYTES);
        socket_tune(listener->fd, SOL_SOCKET, SO_RCVBUF, UDP_BUFFER_BYTES);
        return;
    }
    socket_tune(listener->fd, SOL_SOCKET, SO_REUSEADDR, 1);
    socket_tune(listener->fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    socket_tune(listener->fd, IPPROTO_TCP, TCP_NODELAY, 1);
}

/* Fills in the descriptor, and the port if the kernel picks it. Returns 0 or an errno. */
static int bind_address(struct listener *listener, const struct server_config *config)
{
    bool datagrams = listener->kind == LISTENER_KIND_UDP;
    union address *address = &listener->address;
    socklen_t length = address_length(address);
    int fd = socket(address->any.sa_family,
                    (datagrams ? SOCK_DGRAM : SOCK_STREAM) | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return errno;
    listener->fd = fd;
    tune(listener);
    if ((config->socket_mark == 0 || setsockopt(fd, SOL_SOCKET, SO_MARK, &config->socket_mark,
                                                sizeof config->socket_mark) == 0) &&
        bind(fd, &address->any, length) == 0 &&
        (datagrams || listen(fd, (int)config->backlog) == 0) &&
        getsockname(fd, &address->any, &length) == 0)
        return 0;

    int cause = errno;
    close(fd);
    return cause;
}

/* As with "-l localhost,127.0.0.1". */
static bool is_repeated(const struct listeners *listeners, const struct listener *wanted)
{
    for (size_t i = 0; i < listeners->count; i++) {
        const struct listener *bound = &listeners->entries[i];

        if (bound->kind == wanted->kind && bound->tls == wanted->tls &&
            bound->settings.protocol == wanted->settings.protocol &&
            memcmp(&bound->address.any, &wanted->address.any, address_length(&bound->address)) == 0)
            return true;
    }
    return false;
}

static const char *remedy_for(int cause)
{
    if (cause == EADDRINUSE)
        return "; stop the program that has it, or choose another port";
    if (cause == EADDRNOTAVAIL)
        return "; give an address of this machine";
    return cause == EACCES ? "; a port below 1024 needs root or CAP_NET_BIND_SERVICE" : "";
}

static const char *const PURPOSES[] = {
    [LISTENER_KIND_TCP] = "",
    [LISTENER_KIND_UDP] = " for UDP",
    [LISTENER_KIND_PEERS] = " for peers",
    [LISTENER_KIND_HTTP] = " for HTTP",
};

static bool explain(const struct listener *listener, int cause, struct error *error)
{
    return error_set(error, "cannot listen%s on %s: %s%s", PURPOSES[listener->kind],
                     address_format(&listener->address).text, strerror(cause), remedy_for(cause));
}

/* A name may have addresses that this machine lacks, such as ::1. One that works is enough. */
static bool bind_all(struct listeners *listeners, struct listener listener,
                     const struct address_list *addresses, const struct server_config *config,
                     struct error *error)
{
    uint16_t port = address_port(&addresses->entries[0]);
    bool any_bound = false;

    for (size_t i = 0; i < addresses->count; i++) {
        listener.address = addresses->entries[i];
        address_set_port(&listener.address, port);
        if (is_repeated(listeners, &listener)) {
            any_bound = true;
            continue;
        }
        int cause = bind_address(&listener, config);
        if (cause == 0) {
            add(listeners, &listener);
            port = address_port(&listener.address);
            any_bound = true;
            continue;
        }
        explain(&listener, cause, error);
        if (cause != EAFNOSUPPORT && cause != EADDRNOTAVAIL)
            return false;
    }
    return any_bound;
}

static bool bind_for_clients(struct listeners *listeners, const struct listener_config *wanted,
                             enum listener_kind kind, const struct server_config *config,
                             struct error *error)
{
    int32_t port = kind == LISTENER_KIND_UDP ? wanted->udp_port : wanted->tcp_port;
    struct endpoint endpoint = {.port = port == CONFIG_PORT_ANY ? 0 : (uint16_t)port};
    struct address_list addresses;
    struct listener listener = {
        .kind = kind,
        .tls = kind == LISTENER_KIND_UDP ? LISTENER_PLAIN : wanted->tls,
        .settings = settings_for(config, wanted->protocol),
    };

    if (port == CONFIG_PORT_OFF)
        return true;
    if (tls_requires_certificate(&config->tls, listener.tls) && config->tls.ca_cert == NULL)
        return error_set(error, "client certificates are required, but none can be trusted: name "
                                "their authority with -o ssl_ca_cert");
    memcpy(endpoint.host, wanted->host, sizeof endpoint.host);
    if (!endpoint_resolve(&endpoint, &addresses, error))
        return error_wrap(error, "cannot listen");
    return bind_all(listeners, listener, &addresses, config, error);
}

/* For --peer-listen and --http, either of which may not have been given. */
static bool bind_named(struct listeners *listeners, enum listener_kind kind, const char *name,
                       const struct server_config *config, struct error *error)
{
    bool needs_loopback = kind == LISTENER_KIND_PEERS && config->cluster_secret_file == NULL;
    struct endpoint endpoint;
    struct address_list addresses;

    if (name == NULL)
        return true;
    if (!endpoint_parse(name, &endpoint, error) || !endpoint_resolve(&endpoint, &addresses, error))
        return error_wrap(error, "cannot listen%s", PURPOSES[kind]);
    for (size_t i = 0; i < addresses.count; i++)
        if (needs_loopback && !address_is_loopback(&addresses.entries[i]))
            return error_set(error,
                             "--peer-listen %s is not a loopback address, so it needs "
                             "--cluster-secret-file",
                             name);
    return bind_all(listeners, (struct listener){.kind = kind}, &addresses, config, error);
}

/* A killed server leaves its socket behind. A live server's, and any other file, must stay. */
static void remove_if_stale(const struct sockaddr_un *address)
{
    struct stat status;

    if (lstat(address->sun_path, &status) != 0 || !S_ISSOCK(status.st_mode))
        return;
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return;
    if (connect(probe, (const struct sockaddr *)address, sizeof *address) != 0 &&
        errno == ECONNREFUSED)
        (void)unlink(address->sun_path);
    close(probe);
}

static bool bind_unix(struct listeners *listeners, const struct server_config *config,
                      struct error *error)
{
    const char *path = config->unix_socket;
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct listener listener = {.kind = LISTENER_KIND_UNIX,
                                .settings = settings_for(config, config->protocol)};

    if (strlen(path) >= sizeof address.sun_path)
        return error_set(error, "cannot listen on %s: a socket's path has at most %zu bytes", path,
                         sizeof address.sun_path - 1);
    memcpy(address.sun_path, path, strlen(path) + 1);
    remove_if_stale(&address);
    listener.fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener.fd < 0)
        return error_set(error, "cannot listen on %s: %s", path, strerror(errno));
    add(listeners, &listener);

    /* A chmod() afterwards would leave a moment with other permissions. */
    mode_t old_mask = umask(~config->unix_mask & ACCESSPERMS);
    if (bind(listener.fd, (const struct sockaddr *)&address, sizeof address) == 0)
        listeners->unix_path = realpath(path, NULL);
    umask(old_mask);
    if (listeners->unix_path == NULL || listen(listener.fd, (int)config->backlog) != 0)
        return error_set(error, "cannot listen on %s: %s", path, strerror(errno));
    return true;
}

bool listeners_bind(struct listeners *listeners, const struct server_config *config,
                    struct error *error)
{
    for (size_t i = 0; i < config->listener_count; i++)
        if (!bind_for_clients(listeners, &config->listeners[i], LISTENER_KIND_TCP, config, error) ||
            !bind_for_clients(listeners, &config->listeners[i], LISTENER_KIND_UDP, config, error))
            return false;
    if (config->unix_socket != NULL && !bind_unix(listeners, config, error))
        return false;
    return bind_named(listeners, LISTENER_KIND_HTTP, config->http_listen, config, error) &&
           bind_named(listeners, LISTENER_KIND_PEERS, config->peer_listen, config, error);
}

void listeners_close(struct listeners *listeners)
{
    if (listeners->unix_path != NULL)
        (void)unlink(listeners->unix_path);
    for (size_t i = 0; i < listeners->count; i++)
        close(listeners->entries[i].fd);
    free(listeners->unix_path);
    free(listeners->entries);
    *listeners = (struct listeners){0};
}

const struct listener *listeners_find(const struct listeners *listeners, enum listener_kind kind)
{
    for (size_t i = 0; i < listeners->count; i++)
        if (listeners->entries[i].kind == kind)
            return &listeners->entries[i];
    return NULL;
}

static bool admits_strangers(const struct listener *listener, const struct server_config *config)
{
    return (listener->kind == LISTENER_KIND_TCP || listener->kind == LISTENER_KIND_UDP) &&
           !listener->settings.items_refused && !address_is_loopback(&listener->address) &&
           listener->settings.login == LOGIN_NONE &&
           !tls_requires_certificate(&config->tls, listener->tls);
}

void listeners_announce(const struct listeners *listeners, const struct server_config *config,
                        struct log *log)
{
    static const char *const notes[] = {
        [LISTENER_KIND_TCP] = "",         [LISTENER_KIND_UNIX] = "",
        [LISTENER_KIND_UDP] = " (UDP)",   [LISTENER_KIND_PEERS] = " (peers)",
        [LISTENER_KIND_HTTP] = " (HTTP)",
    };
    const struct listener *exposed = NULL;
    struct buffer places = {0};

    for (size_t i = 0; i < listeners->count; i++) {
        const struct listener *listener = &listeners->entries[i];

        buffer_printf(&places, "%s%s%s", i == 0 ? "" : ", ",
                      listener->kind == LISTENER_KIND_UNIX
                          ? config->unix_socket
                          : address_format(&listener->address).text,
                      listener->tls != LISTENER_PLAIN ? " (TLS)" : notes[listener->kind]);
        if (exposed == NULL && admits_strangers(listener, config))
            exposed = listener;
    }
    if (listeners->count > 0)
        log_notice(log, "listening on %s", buffer_string(&places));
    buffer_free(&places);
    if (exposed != NULL)
        log_warning(log,
                    "anyone who can reach %s can read and change every item, with no "
                    "authentication: use -l 127.0.0.1, -Y, -S, client certificates or a firewall",
                    address_format(&exposed->address).text);
}
