/* The first worker runs on the main thread, so that -t 1 is one busy thread. Its loop also has the
 * signals, the listeners and the node. */
#include "server/server.h"

#include <signal.h>

#include "base/memory.h"
#include "server/client/acceptor.h"
#include "server/client/datagram.h"
#include "server/host.h"
#include "server/monitor/monitor.h"

enum { STOPPING_POLL_MS = 5 };

static const int signal_numbers[] = {SIGTERM, SIGINT, SIGUSR1, SIGHUP};

struct server {
    struct service service;
    struct listeners listeners;

    struct event_base *bases[CONFIG_THREADS_MAX];
    struct worker *workers[CONFIG_THREADS_MAX];
    pthread_t threads[CONFIG_THREADS_MAX];
    size_t worker_count;
    size_t running_count;        /* the first worker included, once it is above 0 */
    size_t next_worker;          /* to be handed a link */
    struct datagram_port *ports; /* one for each listener, open if it is for UDP */
    struct host *host;
    struct acceptor *acceptor;
    struct monitor *monitor; /* NULL without --http */

    struct event signals[COUNT_OF(signal_numbers)];
    struct doorbell doorbell;
    _Atomic bool stop_wanted;
    _Atomic bool failed;
};

static void stop(void *context)
{
    struct server *server = context;

    atomic_store(&server->stop_wanted, true);
    doorbell_ring(&server->doorbell);
}

static void fail(void *context)
{
    atomic_store(&((struct server *)context)->failed, true);
    stop(context);
}

static void hand_off(void *context, struct link *link)
{
    struct server *server = context;

    worker_add_link(server->workers[server->next_worker++ % server->worker_count], link);
}

static void list_sockets(void *context, struct buffer *sockets)
{
    struct server *server = context;

    for (size_t i = 0; i < server->listeners.count; i++) {
        const struct listener *listener = &server->listeners.entries[i];
        struct admin_socket socket = {.fd = listener->fd, .state = "conn_listening"};

        if (listener->kind != LISTENER_KIND_PEERS && listener->kind != LISTENER_KIND_HTTP)
            buffer_append(sockets, (struct slice){(const char *)&socket, sizeof socket});
    }
    for (size_t i = 0; i < server->worker_count; i++)
        worker_list_sockets(server->workers[i], sockets);
}

static uint64_t buffered_bytes(void *context)
{
    struct server *server = context;
    uint64_t bytes = 0;

    for (size_t i = 0; i < server->worker_count; i++)
        bytes += atomic_load_explicit(&server->workers[i]->held_bytes, memory_order_relaxed);
    return bytes;
}

static void on_signal(evutil_socket_t number, short what, void *context)
{
    struct server *server = context;

    (void)what;
    if (number == SIGHUP) {
        service_reload(&server->service);
        return;
    }
    log_notice(server->service.log, "stopping on a signal: %s", strsignal(number));
    stop(server);
}

struct server *server_open(const struct server_config *config, struct log *log, struct error *error)
{
    struct server *server = memory_zeroed(1, sizeof *server);

    server->service.config = config;
    server->service.log = log;
    acceptor_raise_limit(config);
    if (service_read_secrets(&server->service, error) &&
        listeners_bind(&server->listeners, config, error))
        return server;
    server_free(server);
    return NULL;
}

static bool open_bases(struct server *server, struct error *error)
{
    for (size_t i = 0; i < server->service.config->threads; i++) {
        server->bases[i] = event_base_new();
        if (server->bases[i] == NULL)
            return error_set(error, "cannot create the event loop of worker %zu", i + 1);
    }
    doorbell_set_home(server->bases[0]);
    for (size_t i = 0; i < COUNT_OF(signal_numbers); i++) {
        evsignal_assign(&server->signals[i], server->bases[0], signal_numbers[i], on_signal,
                        server);
        evsignal_add(&server->signals[i], NULL);
    }
    return doorbell_open(&server->doorbell, server->bases[0], NULL, NULL, error);
}

static bool open_node(struct server *server, struct error *error)
{
    struct service *service = &server->service;
    struct admin_hooks admin_hooks = {
        .context = server,
        .stop = stop,
        .list_sockets = list_sockets,
        .buffered_bytes = buffered_bytes,
    };
    struct host_hooks host_hooks = {.context = server, .fail = fail, .hand_off = hand_off};

    service->admin = admin_open(service->config, service->log, service->tls, &admin_hooks);
    server->host = host_open(service, server->bases[0], &server->listeners, &host_hooks, error);
    if (server->host != NULL)
        admin_set_node(service->admin, service->node);
    return server->host != NULL;
}

static bool open_workers(struct server *server, struct error *error)
{
    const struct listeners *listeners = &server->listeners;
    size_t threads = server->service.config->threads;

    assert(threads > 0);
    for (size_t i = 0; i < threads; i++) {
        server->workers[i] = worker_open(&server->service, server->bases[i], error);
        if (server->workers[i] == NULL)
            return false;
        server->worker_count++;
    }
    server->ports = memory_zeroed(listeners->count + 1, sizeof *server->ports);
    for (size_t i = 0; i < listeners->count; i++)
        if (listeners->entries[i].kind == LISTENER_KIND_UDP)
            datagram_port_open(&server->ports[i], server->workers[i % threads],
                               &listeners->entries[i]);
    server->acceptor = acceptor_open(server->workers, listeners, host_transport(server->host));
    return true;
}

static bool start_threads(struct server *server, struct error *error)
{
    for (server->running_count = 1; server->running_count < server->worker_count;
         server->running_count++) {
        size_t i = server->running_count;
        int result = pthread_create(&server->threads[i], NULL, worker_run, server->workers[i]);

        if (result != 0)
            return error_set(error, "cannot start worker thread %zu: %s", i + 1, strerror(result));
    }
    return true;
}

static bool start_monitor(struct server *server, struct error *error)
{
    if (server->service.config->http_listen == NULL)
        return true;
    server->monitor = monitor_start(&server->service, server->workers, &server->listeners, error);
    return server->monitor != NULL;
}

bool server_start(struct server *server, struct error *error)
{
    return open_bases(server, error) && open_node(server, error) && open_workers(server, error) &&
           start_threads(server, error) && start_monitor(server, error);
}

/* Makes a turn that waits only a moment, for a caller that is watching for something else. */
static void turn_briefly(struct server *server)
{
    struct timeval moment = {0, STOPPING_POLL_MS * 1000};

    event_base_loopexit(server->bases[0], &moment);
    worker_turn(server->workers[0]);
}

/* The first worker goes on to the end, since the others' requests need the node and its links. */
static void stop_workers(struct server *server)
{
    acceptor_free(server->acceptor);
    server->acceptor = NULL;
    for (size_t i = 0; i < server->running_count; i++)
        worker_stop(server->workers[i]);
    for (size_t i = 0; i < server->running_count; i++) {
        while (!atomic_load(&server->workers[i]->finished))
            turn_briefly(server);
        if (i > 0)
            pthread_join(server->threads[i], NULL);
    }
    server->running_count = 0;
}

/* Undoes server_start(), however far that got. */
static void close_node(struct server *server)
{
    monitor_free(server->monitor);
    server->monitor = NULL;
    stop_workers(server);
    for (size_t i = 0; server->ports != NULL && i < server->listeners.count; i++)
        datagram_port_close(&server->ports[i]);
    for (; server->worker_count > 0; server->worker_count--)
        worker_free(server->workers[server->worker_count - 1]);
    free(server->ports);
    server->ports = NULL;
    listeners_close(&server->listeners);
    host_free(server->host);
    server->host = NULL;
}

struct node *server_node(const struct server *server)
{
    return server->service.node;
}

struct event_base *server_loop(const struct server *server)
{
    return server->bases[0];
}

void server_run(struct server *server)
{
    listeners_announce(&server->listeners, server->service.config, server->service.log);
    while (!atomic_load(&server->stop_wanted))
        worker_turn(server->workers[0]);
}

bool server_stop(struct server *server)
{
    struct node *node = server->service.node;

    monitor_note_stopping(server->monitor);
    if (!atomic_load(&server->failed))
        node_leave(node);
    while (!atomic_load(&server->failed) && !node_has_left(node))
        turn_briefly(server);
    close_node(server);
    return !atomic_load(&server->failed);
}

void server_free(struct server *server)
{
    struct service *service = &server->service;

    close_node(server);
    if (service->admin != NULL)
        admin_free(service->admin);
    doorbell_close(&server->doorbell);
    for (size_t i = 0; i < COUNT_OF(signal_numbers); i++)
        if (event_initialized(&server->signals[i]))
            event_del(&server->signals[i]);
    doorbell_set_home(NULL);
    for (size_t i = 0; i < CONFIG_THREADS_MAX && server->bases[i] != NULL; i++)
        event_base_free(server->bases[i]);
    service_close(service);
    free(server);
}
