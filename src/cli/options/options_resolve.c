/* What options imply for each other, and which of them contradict. */
#include <arpa/inet.h>
#include <inttypes.h>
#include <unistd.h>

#include "cli/options/option.h"
#include "cli/options/quantity.h"
#include "net/address.h"
#include "voter/addresses.h"

#define DATA_DIR_SUFFIX ".fawnd"

static bool resolve_login(struct options *options, struct error *error)
{
    struct server_config *server = &options->server;

    if (server->auth_file == NULL && !server->sasl)
        return true;
    if (server->auth_file != NULL && server->sasl)
        return error_set(error, "-Y and -S cannot be combined: choose one way to log in");

    const char *flag = server->sasl ? "-S" : "-Y";
    enum protocol protocol = server->sasl ? PROTOCOL_BINARY : PROTOCOL_TEXT;
    if (server->protocol != PROTOCOL_ANY && server->protocol != protocol)
        return error_set(error, "%s works only with -B %s", flag,
                         server->sasl ? "binary" : "ascii");
    if (options->udp_port != CONFIG_PORT_OFF)
        return error_set(error, "%s cannot be combined with -U: UDP has no login", flag);
    server->protocol = protocol;
    return true;
}

static bool resolve_sockets(struct options *options, struct error *error)
{
    struct server_config *server = &options->server;

    if (server->unix_socket != NULL)
        options->tcp_port = options->udp_port = CONFIG_PORT_OFF;
    else if (options->udp_port != CONFIG_PORT_OFF && !options_given(options, &options->tcp_port))
        options->tcp_port = options->udp_port; /* as in memcached */

    if (server->tls.enabled && options->tcp_port == CONFIG_PORT_OFF)
        return error_set(error, "-Z needs a TCP port, and %s turns that off",
                         server->unix_socket != NULL ? "-s" : "-p 0");
    if (server->tls.enabled && server->tls.chain_cert == NULL)
        return error_set(error, "-Z needs a certificate: add -o ssl_chain_cert=FILE");
    if (!resolve_login(options, error))
        return false;
    if (server->unix_socket != NULL)
        return true;
    if (options->tcp_port != CONFIG_PORT_OFF || options->udp_port != CONFIG_PORT_OFF)
        return options_resolve_listeners(options, error);
    return server->node.membership.role == ROLE_BACK ||
           error_set(error, "-p 0 leaves clients no way to connect: add -U or -s");
}

/* Puts the data directory beside a file of memcached's, which is named in the option `member`. */
static bool store_beside(struct options *options, const char *file, const void *member,
                         struct error *error)
{
    const struct option_row *row = options_row_of(options, member);
    const char *name = options_format(options, "%s" DATA_DIR_SUFFIX, file);

    options->server.data_dir = options_expand_path(options, row, name, error);
    return options->server.data_dir != NULL || option_blame(row, error);
}

/* "FILE:SIZE[:BUCKET]", of which there may be several. The first one counts. */
static bool resolve_ext_path(struct options *options, struct error *error)
{
    char *rest =
        options_format(options, "%.*s", (int)strcspn(options->ext_path, ","), options->ext_path);
    const char *file = strsep(&rest, ":");
    const char *size = rest != NULL ? strtok_r(rest, ":", &rest) : NULL;
    struct node_config *node = &options->server.node;
    uint64_t bytes;

    if (*file == '\0' || size == NULL || !quantity_parse_size(size, MIB, &bytes) || bytes < MIB)
        return error_set(error, "-o ext_path: '%s' is not a file and a size, such as /data/ext:64G",
                         options->ext_path);
    if (node->disk_bytes == 0)
        node->disk_bytes = bytes;
    return options->server.data_dir != NULL ||
           store_beside(options, file, (const void *)&options->ext_path, error);
}

/* "-m 4,096" is 4 MB to memcached. That only makes a cache small, but a store or a cluster's member
 * could lose data by it. */
static bool check_memory_limit(const struct options *options, struct error *error)
{
    const struct server_config *server = &options->server;
    const struct option_row *row = options_row_of(options, &server->node.memory_bytes);

    if (!options->reread[row - option_rows] ||
        (server->data_dir == NULL && server->peer_listen == NULL))
        return true;
    return error_set(error, "-m is not a plain size such as 4096 or 4g, as it must be with "
                            "--data-dir or --peer-listen");
}

static bool resolve_storage(struct options *options, struct error *error)
{
    struct server_config *server = &options->server;
    struct node_config *node = &server->node;

    if (!check_memory_limit(options, error))
        return false;
    if (options->ext_path != NULL && !resolve_ext_path(options, error))
        return false;
    if (options->memory_file != NULL && server->data_dir == NULL) {
        if (!store_beside(options, options->memory_file, (const void *)&options->memory_file,
                          error))
            return false;
        /* The file is likely on a RAM disk that was sized for -m. */
        if (node->disk_bytes == 0)
            node->disk_bytes = node->memory_bytes;
    }
    if (node->membership.value_max_bytes > node->memory_bytes / 2)
        return error_set(error, "-I may be at most half of -m: lower the one or raise the other");
    if (server->data_dir != NULL || node->membership.role == ROLE_FRONT)
        return true;
    if (node->disk_bytes != 0)
        return error_set(error, "--store-size needs --data-dir; without one, -m is the size");
    if (node->sync == SYNC_ALWAYS)
        return error_set(error, "--sync always needs --data-dir");
    return true;
}

static bool is_wildcard(const char *host)
{
    struct in6_addr six;

    return *host == '\0' || strcmp(host, "0.0.0.0") == 0 ||
           (inet_pton(AF_INET6, host, &six) == 1 && IN6_IS_ADDR_UNSPECIFIED(&six));
}

/* `remedy` says what to do about a wildcard, or is NULL if that is fine. */
static bool check_peer_address(const char *option, struct slice address, const char *remedy,
                               struct error *error)
{
    char host[CONFIG_HOST_BYTES];
    int32_t port;

    if (option_split_address(address, host, &port, error)) {
        if (port <= 0)
            error_set(error, "give a host and a port, such as 10.0.0.1:11311");
        else if (remedy != NULL && is_wildcard(host))
            error_set(error, "peers cannot dial a wildcard: %s", remedy);
        else
            return true;
    }
    return error_wrap(error, "%s '%.*s'", option, (int)address.length, address.bytes);
}

static bool check_peer_addresses(const struct options *options, struct error *error)
{
    const char *advertise = options->peer_advertise;

    if (!check_peer_address("--peer-listen", slice_of_string(options->server.peer_listen),
                            advertise == NULL ? "add --peer-advertise" : NULL, error))
        return false;
    if (advertise != NULL && !check_peer_address("--peer-advertise", slice_of_string(advertise),
                                                 "name this host", error))
        return false;
    for (const char *rest = options->server.node.membership.join; rest != NULL;) {
        struct slice address = {rest, strcspn(rest, ",")};
        if (!check_peer_address("--join", address, "name a member", error))
            return false;
        rest = rest[address.length] == ',' ? rest + address.length + 1 : NULL;
    }
    return true;
}

/* Returns an option that only a cluster can honour, or NULL. */
static const char *cluster_option(const struct options *options)
{
    const struct membership_config *membership = &options->server.node.membership;

    if (options->voters != NULL)
        return "--voters";
    if (membership->join != NULL)
        return "--join";
    if (options->server.etcd.urls != NULL)
        return "--etcd";
    if (options->peer_advertise != NULL)
        return "--peer-advertise";
    if (membership->role != ROLE_BOTH)
        return membership->role == ROLE_FRONT ? "--role front" : "--role back";
    return membership->min_replicas > 1 ? "--min-replicas" : NULL;
}

static bool lacks_urls(const struct etcd_access *etcd)
{
    return etcd->urls == NULL &&
           (etcd->ca_file != NULL || etcd->cert_file != NULL || etcd->key_file != NULL ||
            etcd->user != NULL || etcd->password_file != NULL);
}

/* The voters are also where a node looks for its cluster. */
static bool resolve_voters(struct options *options, struct error *error)
{
    struct server_config *server = &options->server;
    struct membership_config *membership = &server->node.membership;

    if (options->voters == NULL)
        return true;
    if (membership->join != NULL || server->etcd.urls != NULL)
        return error_set(error, "--voters takes the place of %s: leave that out",
                         membership->join != NULL ? "--join" : "--etcd");
    if (!voter_list_parse(options->voters, &server->voters, error))
        return error_wrap(error, "--voters");
    membership->join = server->voters.addresses[0];
    for (size_t i = 1; i < server->voters.count; i++)
        membership->join =
            options_format(options, "%s,%s", membership->join, server->voters.addresses[i]);
    return true;
}

static bool resolve_cluster(struct options *options, struct error *error)
{
    struct server_config *server = &options->server;
    struct membership_config *membership = &server->node.membership;

    if (membership->min_replicas > membership->replicas)
        return error_set(error, "--min-replicas %u is more than --replicas %u",
                         membership->min_replicas, membership->replicas);
    if (lacks_urls(&server->etcd))
        return error_set(error, "the options that start with --etcd- need --etcd");
    if (server->etcd_binary != NULL && options->voters == NULL)
        return error_set(error, "--etcd-binary needs --voters");
    if (server->peer_listen == NULL)
        return cluster_option(options) == NULL ||
               error_set(error, "%s needs --peer-listen", cluster_option(options));
    if (server->etcd.urls != NULL && membership->join != NULL)
        return error_set(error, "--etcd and --join cannot be combined: etcd knows the members");
    membership->peer_address =
        options->peer_advertise != NULL ? options->peer_advertise : server->peer_listen;
    return check_peer_addresses(options, error) && resolve_voters(options, error);
}

static bool check_http(const char *address, struct error *error)
{
    struct endpoint endpoint;

    return address == NULL || endpoint_parse(address, &endpoint, error) ||
           error_wrap(error, "--http");
}

static void report_surprises(const struct options *options, struct log *log)
{
    const struct server_config *server = &options->server;
    const struct tls_config *tls = &server->tls;
    uint64_t machine_bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);

    if (server->node.memory_bytes > machine_bytes)
        log_warning(log,
                    "-m is more than this machine's %" PRIu64 " MB of memory, so the node may be "
                    "killed before it is full",
                    machine_bytes / MIB);
    if (options->ext_path != NULL || options->memory_file != NULL)
        log_notice(log, "keeping all data in %s, in place of memcached's files", server->data_dir);
    if (!tls->enabled && (tls->chain_cert != NULL || tls->key != NULL || tls->ca_cert != NULL ||
                          tls->verify_mode != TLS_VERIFY_NONE))
        log_warning(log, "connections are not encrypted: the ssl_ options need -Z");
}

bool options_resolve(struct options *options, struct log *log, struct error *error)
{
    struct server_config *server = &options->server;

    if (!options->skips_seccomp)
        return error_set(error, "-o drop_privileges: fawnd has no system call filter of its own; "
                                "use the service manager's, and remove the option");
    if (!resolve_cluster(options, error) || !resolve_sockets(options, error) ||
        !resolve_storage(options, error) || !check_http(server->http_listen, error))
        return false;
    if (options->pid_file != NULL && *options->pid_file == '\0')
        options->pid_file = NULL;
    server->counts_prefixes = options_given(options, &server->prefix_delimiter);
    report_surprises(options, log);
    return true;
}
