#include "server/host.h"

#include <stdio.h>

#include "base/memory.h"
#include "disk/posix.h"
#include "net/doorbell.h"
#include "server/rotation.h"
#include "voter/voters.h"

enum {
    REFUSAL_KINDS = 8,
    REFUSAL_INTERVAL_MS = 10000, /* between two lines of the log that give the same reason */
};

struct host {
    struct service *service;
    struct host_hooks hooks;
    struct disk *disk;
    struct transport *transport;
    struct rotation *rotation; /* NULL without a cluster secret */
    struct voters *voters;
    struct map_store *etcd;
    char client_address[LINK_ADDRESS_BYTES];
    struct doorbell doorbell;
    struct event timer;
    struct event disk_event;
    struct {
        const char *reason;
        uint64_t logged_ms;
    } refusals[REFUSAL_KINDS];
};

static void poll_node(void *context)
{
    struct host *host = context;

    timer_arm(&host->timer, node_poll(host->service->node));
}

static void on_due(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    poll_node(context);
}

static void flush_links(void *context)
{
    transport_flush(((struct host *)context)->transport);
}

static void wake(void *context)
{
    doorbell_ring(&((struct host *)context)->doorbell);
}

static void fail(void *context, const char *reason)
{
    struct host *host = context;

    log_error(host->service->log, "%s", reason);
    host->hooks.fail(host->hooks.context);
}

static void evicted(void *context, const struct item *item, bool was_read)
{
    const struct service *service = ((struct host *)context)->service;

    watch_eviction(admin_watch(service->admin), item, was_read, &node_clock(service->node)->clock);
}

static void lock(void *context)
{
    node_begin_turn(((struct host *)context)->service->node);
}

static void unlock(void *context)
{
    node_end_turn(((struct host *)context)->service->node);
}

static void accept_link(void *context, struct link *link)
{
    node_accept(((struct host *)context)->service->node, link);
}

static void hand_off(void *context, struct link *link)
{
    struct host *host = context;

    host->hooks.hand_off(host->hooks.context, link);
}

/* A peer that is turned away dials again and again, and anyone may knock. */
static void log_refusal(void *context, const char *remote, const char *reason)
{
    struct host *host = context;
    uint64_t now_ms = clock_steady_ms(&clock_system);
    size_t i = 0;

    while (i + 1 < REFUSAL_KINDS && host->refusals[i].reason != NULL &&
           host->refusals[i].reason != reason)
        i++;
    if (host->refusals[i].reason != NULL &&
        now_ms - host->refusals[i].logged_ms < REFUSAL_INTERVAL_MS)
        return;
    host->refusals[i].reason = reason;
    host->refusals[i].logged_ms = now_ms;
    log_warning(host->service->log,
                "refused %s on the peer port: %s; only nodes and subcommands belong there, with "
                "the same --cluster-secret-file",
                remote, reason);
}

/* Where clients find this node. If it listens everywhere, the host that peers dial will do. */
static const char *find_client_address(struct host *host, const struct listeners *listeners)
{
    const struct listener *listener = listeners_find(listeners, LISTENER_KIND_TCP);
    const char *peer = host->service->config->node.membership.peer_address;
    const char *colon = peer != NULL ? strrchr(peer, ':') : NULL;

    if (listener == NULL)
        return NULL;
    if (colon != NULL && address_is_wildcard(&listener->address))
        snprintf(host->client_address, sizeof host->client_address, "%.*s:%u", (int)(colon - peer),
                 peer, address_port(&listener->address));
    else
        snprintf(host->client_address, sizeof host->client_address, "%s",
                 address_format(&listener->address).text);
    return host->client_address;
}

static bool open_disk(struct host *host, struct event_base *base, struct error *error)
{
    const struct server_config *config = host->service->config;

    if (config->data_dir == NULL)
        return true;
    host->disk = disk_posix_open(
        &(struct disk_posix_config){.path = config->data_dir, .no_io_uring = config->no_io_uring},
        error);
    if (host->disk == NULL)
        return false;
    event_assign(&host->disk_event, base, disk_posix_event_fd(host->disk), EV_READ | EV_PERSIST,
                 on_due, host);
    event_add(&host->disk_event, NULL);
    return true;
}

static bool open_transport(struct host *host, struct event_base *base, struct error *error)
{
    struct transport_hooks hooks = {
        .context = host,
        .lock = lock,
        .unlock = unlock,
        .accept = accept_link,
        .refused = log_refusal,
        .hand_off = hand_off,
    };

    host->transport = transport_open(base, host->service->secret, &hooks, error);
    if (host->transport == NULL || host->service->secret == NULL)
        return host->transport != NULL;
    host->rotation = rotation_open(host->service, base, host->disk, error);
    return host->rotation != NULL;
}

static const struct map *get_map(void *context)
{
    return node_get_map(((struct host *)context)->service->node);
}

static bool open_voters(struct host *host, const struct listeners *listeners, struct error *error)
{
    const struct server_config *config = host->service->config;
    struct voters_config voters_config = {
        .list = &config->voters,
        .peer_address = config->node.membership.peer_address,
        .data_dir = config->data_dir,
        .etcd_binary = config->etcd_binary,
        .secret = host->service->secret,
        .failure_timeout_ms = config->node.membership.failure_timeout_ms,
        .log = host->service->log,
        .get_map = get_map,
        .context = host,
    };
    struct address_list *bound = &voters_config.bound;

    if (config->voters.count == 0)
        return true;
    for (size_t i = 0; i < listeners->count; i++)
        if (listeners->entries[i].kind == LISTENER_KIND_PEERS)
            bound->entries[bound->count++] = listeners->entries[i].address;
    host->voters = voters_open(&voters_config, error);
    return host->voters != NULL;
}

static bool open_etcd(struct host *host, struct error *error)
{
    const struct server_config *config = host->service->config;
    struct etcd_config etcd_config = {
        .access = host->voters != NULL ? voters_access(host->voters) : config->etcd,
        /* The voters' etcd holds one cluster, which a stray --cluster-name must not split. */
        .cluster_name = host->voters != NULL ? "fawnd" : config->cluster_name,
        .failure_timeout_ms = config->node.membership.failure_timeout_ms,
        .peer_address = config->node.membership.peer_address,
        .log = host->service->log,
        .context = host,
        .lock = lock,
        .unlock = unlock,
    };

    if (etcd_config.access.urls == NULL)
        return true;
    host->etcd = etcd_open(&etcd_config, error);
    return host->etcd != NULL;
}

static bool open_node(struct host *host, const struct listeners *listeners, struct error *error)
{
    struct service *service = host->service;
    struct node_config config = service->config->node;
    struct env env = service_env(service, host->transport);
    struct node_hooks hooks = {
        .context = host,
        .flush_links = flush_links,
        .wake = wake,
        .fail = fail,
        .evicted = evicted,
    };

    config.boot_id = clock_system_boot_id();
    config.membership.map_store = host->etcd;
    config.membership.voters = host->voters != NULL ? voters_source(host->voters) : NULL;
    config.membership.client_address = find_client_address(host, listeners);
    config.scrub_period_ms = service->config->scrub_period_ms;
    env.disk = host->disk;
    service->node = node_open(&config, &env, &hooks, error);
    return service->node != NULL;
}

struct host *host_open(struct service *service, struct event_base *base,
                       const struct listeners *listeners, const struct host_hooks *hooks,
                       struct error *error)
{
    struct host *host = memory_zeroed(1, sizeof *host);

    host->service = service;
    host->hooks = *hooks;
    evtimer_assign(&host->timer, base, on_due, host);
    if (!doorbell_open(&host->doorbell, base, poll_node, host, error) ||
        !open_disk(host, base, error) || !open_transport(host, base, error) ||
        !open_voters(host, listeners, error) || !open_etcd(host, error) ||
        !open_node(host, listeners, error) ||
        (host->voters != NULL && !voters_start(host->voters, error))) {
        host_free(host);
        return NULL;
    }
    timer_arm(&host->timer, 0);
    return host;
}

struct transport *host_transport(struct host *host)
{
    return host->transport;
}

void host_free(struct host *host)
{
    if (host == NULL)
        return;
    etcd_stop(host->etcd);
    voters_stop(host->voters);
    if (host->service->node != NULL) {
        node_shut_down(host->service->node);
        node_free(host->service->node);
        host->service->node = NULL;
    }
    etcd_free(host->etcd);
    voters_free(host->voters);
    if (host->disk != NULL) {
        event_del(&host->disk_event);
        disk_posix_close(host->disk);
    }
    rotation_free(host->rotation);
    transport_free(host->transport);
    event_del(&host->timer);
    doorbell_close(&host->doorbell);
    free(host);
}
