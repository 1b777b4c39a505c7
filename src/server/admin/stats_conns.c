/* `stats conns`. Addresses come from the kernel, so that a connection need not keep them. */
#include <stdio.h>
#include <sys/un.h>

#include "net/address.h"
#include "server/admin/admin_private.h"

enum {
    SOCKETS_PER_STEP = 256,
    NAME_BYTES = 48,
    LOCATION_BYTES = sizeof(struct sockaddr_un) + sizeof "unix:",
};

/* Either end of any socket, with room for the NUL that a full path lacks. */
union socket_end {
    union address internet;
    struct sockaddr_un local;
    char bytes[sizeof(struct sockaddr_un) + 1];
};

static const char *transport_name(int fd, const union address *address)
{
    int type = SOCK_STREAM;
    socklen_t length = sizeof type;

    (void)getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &length);
    if (address->any.sa_family == AF_INET6)
        return type == SOCK_DGRAM ? "udp6" : "tcp6";
    return type == SOCK_DGRAM ? "udp" : "tcp";
}

/* Fails if the socket has no such end: it is a listener, or has just been closed. */
static bool locate(int fd, bool is_remote, char location[LOCATION_BYTES])
{
    union socket_end end;
    struct sockaddr *any = &end.internet.any;
    socklen_t length = sizeof end.local;

    memset(&end, 0, sizeof end);
    if ((is_remote ? getpeername(fd, any, &length) : getsockname(fd, any, &length)) != 0)
        return false;
    if (any->sa_family == AF_UNIX)
        (void)snprintf(location, LOCATION_BYTES, "unix:%.*s",
                       (int)strcspn(end.local.sun_path, "\r\n"), end.local.sun_path);
    else
        (void)snprintf(location, LOCATION_BYTES, "%s:%s", transport_name(fd, &end.internet),
                       address_format(&end.internet).text);
    return true;
}

static const char *name_for(char name[NAME_BYTES], int fd, const char *field)
{
    (void)snprintf(name, NAME_BYTES, "%d:%s", fd, field);
    return name;
}

static void describe(struct admin_task *task, const struct admin_socket *socket)
{
    char local[LOCATION_BYTES];
    char remote[LOCATION_BYTES];
    char name[NAME_BYTES];
    int fd = socket->fd;

    if (!locate(fd, false, local))
        return;

    bool is_connected = locate(fd, true, remote);
    admin_stat(task, name_for(name, fd, "addr"), is_connected ? remote : local);
    if (is_connected)
        admin_stat(task, name_for(name, fd, "listen_addr"), local);
    admin_stat(task, name_for(name, fd, "state"), socket->state);
    admin_stat_number(task, name_for(name, fd, "secs_since_last_cmd"), socket->idle_seconds);
}

static enum admin_step describe_some(struct admin_task *task)
{
    struct admin_socket socket;

    for (size_t i = 0; i < SOCKETS_PER_STEP; i++) {
        if (buffer_length(&task->scratch) == 0)
            return admin_answer(task, ANSWER_END);
        memcpy(&socket, buffer_slice(&task->scratch).bytes, sizeof socket);
        buffer_consume(&task->scratch, sizeof socket);
        describe(task, &socket);
    }
    return admin_task_yield(task, describe_some);
}

enum admin_step stats_conns(struct admin_task *task)
{
    const struct admin_hooks *hooks = &task->admin->hooks;

    hooks->list_sockets(hooks->context, &task->scratch);
    return describe_some(task);
}
