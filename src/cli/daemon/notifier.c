#include "cli/daemon/notifier.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "net/doorbell.h"

enum {
    STARTING_INTERVAL_MS = 100,
    RUNNING_INTERVAL_MS = 1000,
};

/* A large store may take longer to load than a unit's TimeoutStartSec. */
#define LOADING "STATUS=loading the data directory\nEXTEND_TIMEOUT_USEC=30000000\n"

static void warn(struct notifier *notifier, const char *cause)
{
    if (!notifier->has_warned)
        log_warning(notifier->log,
                    "cannot notify the service manager: %s; check $NOTIFY_SOCKET, or unset it",
                    cause);
    notifier->has_warned = true;
}

static bool tell(struct notifier *notifier, const char *message)
{
    if (sendto(notifier->fd, message, strlen(message), MSG_NOSIGNAL,
               (const struct sockaddr *)&notifier->address, notifier->address_bytes) >= 0)
        return true;
    if (errno != EAGAIN)
        warn(notifier, strerror(errno));
    return false;
}

static void describe(const struct node_stats *stats, char status[NOTIFIER_STATUS_BYTES])
{
    if (stats->ranges == 0)
        (void)snprintf(status, NOTIFIER_STATUS_BYTES, "waiting to join the cluster");
    else
        (void)snprintf(status, NOTIFIER_STATUS_BYTES, "%s; data nodes: %zu up, %zu down%s",
                       cluster_state_name(stats->health.state), stats->health.nodes_up,
                       stats->health.nodes_down,
                       stats->hears_manager ? "" : "; the manager does not answer");
}

/* What could not be sent is sent at the next look. */
static void report(struct notifier *notifier, const struct node_stats *stats)
{
    char status[NOTIFIER_STATUS_BYTES];
    char message[2 * NOTIFIER_STATUS_BYTES];

    describe(stats, status);
    if (strcmp(status, notifier->status) == 0)
        return;
    (void)snprintf(message, sizeof message, "%sSTATUS=%s\n", notifier->is_ready ? "" : "READY=1\n",
                   status);
    if (!tell(notifier, message))
        return;
    notifier->is_ready = true;
    memcpy(notifier->status, status, sizeof status);
}

static void look(evutil_socket_t fd, short what, void *context)
{
    struct notifier *notifier = context;
    struct node_stats stats;

    (void)fd;
    (void)what;
    node_get_stats(notifier->node, &stats);
    if (stats.is_loading && !notifier->is_ready)
        tell(notifier, LOADING);
    else
        report(notifier, &stats);
    timer_arm(&notifier->timer, notifier->is_ready ? RUNNING_INTERVAL_MS : STARTING_INTERVAL_MS);
}

/* A name that starts with @ is in the abstract namespace. */
static bool set_address(struct notifier *notifier, const char *name)
{
    size_t length = strlen(name);

    if ((name[0] != '/' && name[0] != '@') || length > sizeof notifier->address.sun_path)
        return false;
    notifier->address.sun_family = AF_UNIX;
    memcpy(notifier->address.sun_path, name, length);
    if (name[0] == '@')
        notifier->address.sun_path[0] = '\0';
    notifier->address_bytes = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length);
    return true;
}

void notifier_start(struct notifier *notifier, struct event_base *base, struct node *node,
                    struct log *log)
{
    const char *name = getenv("NOTIFY_SOCKET");

    *notifier = (struct notifier){.fd = -1, .log = log, .node = node};
    if (name == NULL || name[0] == '\0')
        return;
    if (!set_address(notifier, name)) {
        warn(notifier, "its address is not that of a unix socket");
        return;
    }
    notifier->fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (notifier->fd < 0) {
        warn(notifier, strerror(errno));
        return;
    }
    evtimer_assign(&notifier->timer, base, look, notifier);
    timer_arm(&notifier->timer, 0);
}

void notifier_stop(struct notifier *notifier)
{
    if (notifier->fd < 0)
        return;
    event_del(&notifier->timer);
    tell(notifier, "STOPPING=1\nSTATUS=stopping\n");
    close(notifier->fd);
    notifier->fd = -1;
}
