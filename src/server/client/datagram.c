#include "server/client/datagram.h"

#include "base/memory.h"
#include "proto/udp.h"
#include "server/client/connection.h"

struct datagram {
    struct udp_request udp;
    struct datagram_port *port;
    union address sender;
    uint16_t request_id;
};

static bool send_part(struct datagram *datagram, struct slice reply, size_t sequence)
{
    char header[UDP_HEADER_BYTES];
    struct slice payload = udp_format_datagram(header, datagram->request_id, reply, sequence);
    struct iovec parts[] = {{header, sizeof header}, {(void *)payload.bytes, payload.length}};
    struct msghdr message = {
        .msg_name = &datagram->sender,
        .msg_namelen = address_length(&datagram->sender),
        .msg_iov = parts,
        .msg_iovlen = COUNT_OF(parts),
    };
    ssize_t sent = sendmsg(datagram->udp.fd, &message, 0);

    if (sent > 0)
        worker_count(datagram->port->worker, COUNTER_BYTES_WRITTEN, (uint64_t)sent);
    return sent > 0;
}

/* What the socket has no room for is lost, as it might be anywhere on the way. */
static void answer(struct udp_request *udp, struct slice reply)
{
    struct datagram *datagram = CONTAINER_OF(udp, struct datagram, udp);
    size_t count = udp_datagram_count(reply);

    for (size_t sequence = 0; sequence < count; sequence++)
        if (!send_part(datagram, reply, sequence))
            break;
    datagram->port->open_count--;
    free(datagram);
}

/* Takes one datagram in a turn, so that a write on this node is done before the next is read. */
static void on_datagram(evutil_socket_t fd, short what, void *context)
{
    struct datagram_port *port = context;
    struct worker *worker = port->worker;
    struct datagram arrived = {.udp = {fd, answer}, .port = port};
    struct buffer request = {.memory = worker->scratch, .capacity = WORKER_READ_BYTES};
    socklen_t length = sizeof arrived.sender;
    ssize_t got = recvfrom(fd, request.memory, request.capacity, 0, &arrived.sender.any, &length);

    (void)what;
    if (got < 0)
        return;
    buffer_commit(&request, (size_t)got);
    worker_count(worker, COUNTER_BYTES_READ, (uint64_t)got);
    if (worker->stopping || port->open_count == DATAGRAM_OPEN_MAX ||
        !udp_parse_header(buffer_slice(&request), &arrived.request_id))
        return;

    struct datagram *datagram = memory_zeroed(1, sizeof *datagram);
    *datagram = arrived;
    port->open_count++;
    buffer_consume(&request, UDP_HEADER_BYTES);
    connection_open_udp(worker, &datagram->udp, port->listener, request);
}

void datagram_port_open(struct datagram_port *port, struct worker *worker,
                        const struct listener *listener)
{
    *port = (struct datagram_port){.worker = worker, .listener = listener};
    event_assign(&port->event, worker->base, listener->fd, EV_READ | EV_PERSIST, on_datagram, port);
    event_add(&port->event, NULL);
}

void datagram_port_close(struct datagram_port *port)
{
    if (port->worker != NULL)
        event_del(&port->event);
}
