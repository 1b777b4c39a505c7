#include "server/client/acceptor.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/memory.h"
#include "net/stream.h"

enum {
    ACCEPTS_PER_TURN = 32,
    RETRY_MS = 20,
    WARNING_INTERVAL_MS = 60000,
    DESCRIPTORS_FOR_PROCESS = 256, /* listeners, and links to peers */
    DESCRIPTORS_PER_WORKER = 8,
    DESCRIPTORS_FOR_SEGMENTS = 4096,
};

/* Descriptors that clients may not take. */
enum {
    RESERVE_FOR_PROCESS = 6, /* to turn a client away, follow the log, and reload files */
    RESERVE_FOR_PEERS = 128,
    RESERVE_FOR_STORE = 256, /* which stops if it cannot open a file; its peers are included */
};

/* A listener that takes connections. */
struct door {
    struct acceptor *acceptor;
    const struct listener *listener;
    struct event event;
};

struct acceptor {
    struct worker *const *workers;
    struct worker *home;
    struct transport *peers;
    size_t next_worker;
    uint64_t paused_since_ms; /* 0 while clients are being accepted */
    uint64_t next_warning_ms;
    struct event retry;
    size_t door_count;
    struct door doors[];
};

static rlim_t reserved_descriptors(const struct server_config *config)
{
    rlim_t count =
        RESERVE_FOR_PROCESS + (config->http_listen != NULL ? CONFIG_HTTP_CONNECTIONS_MAX : 0);

    if (config->data_dir != NULL)
        return count + RESERVE_FOR_STORE;
    return count + (config->peer_listen != NULL ? RESERVE_FOR_PEERS : 0);
}

void acceptor_raise_limit(const struct server_config *config)
{
    rlim_t wanted = (rlim_t)config->connections_max + DESCRIPTORS_FOR_PROCESS +
                    reserved_descriptors(config) +
                    (rlim_t)config->threads * DESCRIPTORS_PER_WORKER +
                    (config->data_dir != NULL ? DESCRIPTORS_FOR_SEGMENTS : 0);
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) != 0 ||
        (limit.rlim_max < wanted &&
         setrlimit(RLIMIT_NOFILE, &(struct rlimit){wanted, wanted}) == 0))
        return;
    limit.rlim_cur = limit.rlim_max;
    (void)setrlimit(RLIMIT_NOFILE, &limit);
}

/* The kernel hands out the lowest free number, so one at or past this shows that few are left.
 * The limit is asked for each time, because an operator can raise it with prlimit. */
static int client_fd_limit(const struct server_config *config)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur > INT_MAX)
        return INT_MAX;
    return (int)(limit.rlim_cur - min_u64(reserved_descriptors(config), limit.rlim_cur / 4));
}

static void warn(struct acceptor *acceptor, const char *cause, const char *remedy)
{
    uint64_t now_ms = worker_now_ms(acceptor->home);

    if (now_ms < acceptor->next_warning_ms)
        return;
    acceptor->next_warning_ms = now_ms + WARNING_INTERVAL_MS;
    log_warning(acceptor->home->service->log, "cannot take more connections: %s; %s", cause,
                remedy);
}

/* The listener would stay readable, so the loop would spin if it were still watched. */
static void pause_door(struct door *door)
{
    struct acceptor *acceptor = door->acceptor;

    event_del(&door->event);
    timer_arm(&acceptor->retry, RETRY_MS);
    if (acceptor->paused_since_ms != 0)
        return;
    acceptor->paused_since_ms = worker_now_ms(acceptor->home);
    worker_count(acceptor->home, COUNTER_LISTEN_PAUSES, 1);
}

static void note_resumed(struct acceptor *acceptor)
{
    if (acceptor->paused_since_ms == 0)
        return;
    worker_count(acceptor->home, COUNTER_LISTEN_RESUMES, 1);
    worker_count(acceptor->home, COUNTER_LISTEN_PAUSED_US,
                 (worker_now_ms(acceptor->home) - acceptor->paused_since_ms) * 1000);
    acceptor->paused_since_ms = 0;
}

static bool is_full(const struct acceptor *acceptor)
{
    struct service *service = acceptor->home->service;

    return atomic_load(&service->connection_count) >= service->config->connections_max;
}

/* Whether admit() would reject the next client for lack of descriptors. */
static bool lacks_descriptors(const struct door *door)
{
    int lowest_free = fcntl(door->listener->fd, F_DUPFD_CLOEXEC, 0);

    if (lowest_free < 0)
        return true;
    close(lowest_free);
    return lowest_free >= client_fd_limit(door->acceptor->home->service->config);
}

static void warn_of_limit(struct acceptor *acceptor)
{
    if (is_full(acceptor))
        warn(acceptor, "the limit of -c is reached", "raise it");
    else
        warn(acceptor, "few file descriptors are left", "raise `ulimit -n` or LimitNOFILE");
}

static void reject(struct acceptor *acceptor, int fd)
{
    warn_of_limit(acceptor);
    worker_count(acceptor->home, COUNTER_CONNECTIONS_REJECTED, 1);
    (void)send(fd, PROTO_TOO_MANY_CONNECTIONS, sizeof PROTO_TOO_MANY_CONNECTIONS - 1, MSG_NOSIGNAL);
    socket_discard_input(fd);
    close(fd);
}

static void admit(struct door *door, int fd, const union address *remote)
{
    struct acceptor *acceptor = door->acceptor;
    struct service *service = acceptor->home->service;

    note_resumed(acceptor);
    if (is_full(acceptor) || fd >= client_fd_limit(service->config)) {
        reject(acceptor, fd);
        return;
    }
    atomic_fetch_add(&service->connection_count, 1);
    worker_add_client(acceptor->workers[acceptor->next_worker++ % service->config->threads], fd,
                      door->listener, remote);
}

/* Returns whether to try for another. */
static bool accept_one(struct door *door)
{
    struct acceptor *acceptor = door->acceptor;
    union address remote = {0};
    socklen_t length = sizeof remote;
    int fd = accept4(door->listener->fd, &remote.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);

    if (fd >= 0 && door->listener->kind == LISTENER_KIND_PEERS) {
        transport_accept(acceptor->peers, fd);
    } else if (fd >= 0) {
        admit(door, fd, &remote);
    } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
        warn(acceptor, strerror(errno), "they wait until that has passed");
        pause_door(door);
    }
    return fd >= 0;
}

static void on_knock(evutil_socket_t fd, short what, void *context)
{
    struct door *door = context;
    bool may_wait = door->listener->kind != LISTENER_KIND_PEERS &&
                    !door->acceptor->home->service->config->refuses_when_full;

    (void)fd;
    (void)what;
    for (unsigned count = 0; count < ACCEPTS_PER_TURN; count++) {
        if (may_wait && (is_full(door->acceptor) || lacks_descriptors(door))) {
            /* Only on the first round is it known that a client is waiting. */
            if (count == 0) {
                warn_of_limit(door->acceptor);
                pause_door(door);
            }
            return;
        }
        if (!accept_one(door))
            return;
    }
}

static void open_doors(evutil_socket_t fd, short what, void *context)
{
    struct acceptor *acceptor = context;

    (void)fd;
    (void)what;
    for (size_t i = 0; i < acceptor->door_count; i++)
        event_add(&acceptor->doors[i].event, NULL);
}

struct acceptor *acceptor_open(struct worker *const *workers, const struct listeners *listeners,
                               struct transport *peers)
{
    struct acceptor *acceptor =
        memory_zeroed(1, sizeof *acceptor + listeners->count * sizeof(struct door));

    acceptor->workers = workers;
    acceptor->home = workers[0];
    acceptor->peers = peers;
    evtimer_assign(&acceptor->retry, acceptor->home->base, open_doors, acceptor);
    for (size_t i = 0; i < listeners->count; i++) {
        const struct listener *listener = &listeners->entries[i];

        if (listener->kind == LISTENER_KIND_UDP || listener->kind == LISTENER_KIND_HTTP)
            continue;
        struct door *door = &acceptor->doors[acceptor->door_count++];
        door->acceptor = acceptor;
        door->listener = listener;
        event_assign(&door->event, acceptor->home->base, listener->fd, EV_READ | EV_PERSIST,
                     on_knock, door);
        event_add(&door->event, NULL);
    }
    return acceptor;
}

void acceptor_free(struct acceptor *acceptor)
{
    if (acceptor == NULL)
        return;
    for (size_t i = 0; i < acceptor->door_count; i++)
        event_del(&acceptor->doors[i].event);
    event_del(&acceptor->retry);
    free(acceptor);
}
