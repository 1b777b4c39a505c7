/* Only the loop's thread may touch libevent, but any thread that holds the owner's lock may dial,
 * send and close. So those calls write to the socket at most, and leave the rest as a chore for the
 * loop. The loop gathers the sockets that are ready, then serves them and the chores under one
 * taking of the lock, which lets the owner treat all that arrived as one batch. */
#include "peer/transport.h"

#include <errno.h>
#include <signal.h>

#include "base/list.h"
#include "base/memory.h"
#include "cluster/protocol/hello.h"
#include "net/doorbell.h"
#include "peer/channel.h"

struct transport {
    struct network network;
    struct event_base *base;
    struct secret *secret;
    struct transport_hooks hooks;
    bool flushes_itself;
    struct doorbell doorbell;
    struct secret_watcher watcher;
    struct pacemaker pacemaker;

    /* Under the owner's lock. */
    struct list routes;
    struct list unsent;
    struct list chores;

    /* The loop's alone. */
    struct event attention;
    struct list ready;
    struct list strangers; /* oldest first */
    size_t stranger_count;
    uint64_t generation; /* of the secret, when all routes were last checked against it */
};

/* A channel, and its place in a transport. */
struct route {
    struct peer_channel channel;
    struct list entry;
    struct list unsent_entry;
    struct list chore_entry;
    bool handed_off;

    struct list ready_entry;
    struct list stranger_entry;
    struct event deadline;
    short happened; /* EV_READ, EV_WRITE and EV_TIMEOUT */
};

static struct route *route_of(struct link *link)
{
    return CONTAINER_OF(link, struct route, channel.link);
}

static struct transport *transport_of(const struct route *route)
{
    return CONTAINER_OF(route->channel.link.network, struct transport, network);
}

static void lock(struct transport *transport)
{
    if (transport->hooks.lock != NULL)
        transport->hooks.lock(transport->hooks.context);
}

static void unlock(struct transport *transport)
{
    if (transport->hooks.unlock != NULL)
        transport->hooks.unlock(transport->hooks.context);
}

static void add_chore(struct route *route)
{
    struct transport *transport = transport_of(route);

    if (list_is_empty(&route->chore_entry))
        list_append(&transport->chores, &route->chore_entry);
    doorbell_ring(&transport->doorbell);
}

static void on_route_event(evutil_socket_t fd, short what, void *context)
{
    struct route *route = context;
    struct transport *transport = transport_of(route);

    (void)fd;
    route->happened = (short)(route->happened | what);
    if (list_is_empty(&route->ready_entry))
        list_append(&transport->ready, &route->ready_entry);
    /* It runs in this turn, after the other sockets' callbacks. */
    event_active(&transport->attention, EV_TIMEOUT, 0);
}

static void attach(struct transport *transport, struct route *route)
{
    list_append(&transport->routes, &route->entry);
    list_init(&route->unsent_entry);
    list_init(&route->chore_entry);
    list_init(&route->ready_entry);
    list_init(&route->stranger_entry);
}

static void start_deadline(struct transport *transport, struct route *route)
{
    evtimer_assign(&route->deadline, transport->base, on_route_event, route);
    timer_arm(&route->deadline, TRANSPORT_GREETING_MS);
}

static void end_greeting(struct transport *transport, struct route *route)
{
    if (event_initialized(&route->deadline)) {
        event_del(&route->deadline);
        route->deadline = (struct event){0};
    }
    if (!list_is_empty(&route->stranger_entry)) {
        list_remove(&route->stranger_entry);
        transport->stranger_count--;
    }
}

static void detach(struct transport *transport, struct route *route)
{
    end_greeting(transport, route);
    (void)stream_watch(&route->channel.stream, transport->base, 0, NULL, NULL);
    list_remove(&route->entry);
    list_remove(&route->unsent_entry);
    list_remove(&route->chore_entry);
    list_remove(&route->ready_entry);
}

/* A dialer with the wrong secret cannot read a REFUSAL, so its own end makes one up. */
static void report_refusal(struct transport *transport, struct peer_channel *channel)
{
    struct link *link = &channel->link;
    struct decoder body = {.rest = slice_of_string(channel->refusal)};

    if (channel->dialled)
        (void)link->handler->frame(link, FRAME_REFUSAL, &body);
    else if (transport->hooks.refused != NULL)
        transport->hooks.refused(transport->hooks.context, link->remote, channel->refusal);
}

/* Frees the route, or passes it on. Tells the owner why, unless it has let go of the link. */
static void finish(struct transport *transport, struct route *route, const char *reason)
{
    struct link *link = &route->channel.link;

    if (route->channel.refusal != NULL)
        report_refusal(transport, &route->channel);
    if (!link->released && link->handler != NULL) {
        int cause = route->channel.stream.system_error;

        link->released = true;
        link->was_refused = cause == ECONNREFUSED || cause == ECONNRESET;
        link->handler->closed(link, reason);
    }
    detach(transport, route);
    if (route->handed_off) {
        transport->hooks.hand_off(transport->hooks.context, link);
        return;
    }
    channel_destroy(&route->channel);
    free(route);
}

static bool establish(struct transport *transport, struct route *route, struct error *error)
{
    struct peer_channel *channel = &route->channel;

    if (channel->phase == CHANNEL_NEW)
        start_deadline(transport, route);
    if (!channel_establish(channel, transport->secret, error))
        return false;
    if (channel->phase == CHANNEL_OPEN && channel->dialled)
        end_greeting(transport, route);
    else if (channel->phase == CHANNEL_OPEN)
        transport->hooks.accept(transport->hooks.context, &channel->link);
    return true;
}

static bool receive(struct transport *transport, struct route *route, struct error *error)
{
    struct link *link = &route->channel.link;
    bool open = channel_read(&route->channel);
    size_t input_bytes = buffer_length(&link->input);
    const char *fault = link_receive(link);

    if (fault != NULL && !list_is_empty(&route->stranger_entry))
        route->channel.refusal = fault;
    if (fault != NULL)
        return error_set(error, "%s", fault);
    if (buffer_length(&link->input) < input_bytes)
        end_greeting(transport, route);
    if (open)
        return true;
    pulse_stop(&route->channel.pulse);
    return error_set(error, "%s", stream_failure(&route->channel.stream));
}

/* Returns false when the route is at its end. */
static bool serve(struct transport *transport, struct route *route, struct error *error)
{
    struct peer_channel *channel = &route->channel;
    bool socket_ready = route->happened & (EV_READ | EV_WRITE);
    bool readable = (route->happened & EV_READ) || channel->stream.has_unread;
    bool late = route->happened & EV_TIMEOUT;

    route->happened = 0;
    if (channel->link.released)
        return false;
    if (channel->phase == CHANNEL_OPEN && !channel_check_key(channel, transport->secret, error))
        return false;
    if (channel->phase != CHANNEL_OPEN && (socket_ready || channel->phase == CHANNEL_NEW) &&
        !establish(transport, route, error))
        return false;
    if (channel->phase == CHANNEL_OPEN && (readable || channel->stream.needs_write) &&
        !channel->link.released && !receive(transport, route, error))
        return false;
    if (channel->link.released)
        return false;
    if (late && event_initialized(&route->deadline))
        return error_set(error, "no answer in %d seconds", TRANSPORT_GREETING_MS / 1000);
    /* What the owner has just queued waits for the end of its turn. */
    if (socket_ready && list_is_empty(&route->unsent_entry))
        channel_write(channel);
    if (channel->stream.has_unread)
        add_chore(route);
    return true;
}

static bool watch(struct transport *transport, struct route *route, struct error *error)
{
    struct peer_channel *channel = &route->channel;
    short interest = channel_interest(channel);

    /* The coming flush will most likely send it all, and leaves a chore if not. */
    if (channel->phase == CHANNEL_OPEN && !list_is_empty(&route->unsent_entry) &&
        !channel->stream.needs_write)
        interest = EV_READ;
    return stream_watch(&channel->stream, transport->base, interest, on_route_event, route) ||
           error_set(error, "the kernel cannot watch another socket");
}

/* After a change of the keys, idle links are served too, which ends those of a retired key. */
static void follow_secret(struct transport *transport)
{
    if (transport->secret == NULL || transport->generation == secret_generation(transport->secret))
        return;
    transport->generation = secret_generation(transport->secret);
    LIST_EACH(entry, &transport->routes)
        add_chore(CONTAINER_OF(entry, struct route, entry));
}

static void attend(void *context)
{
    struct transport *transport = context;
    struct list due;
    struct list *entry;
    struct error error;

    lock(transport);
    follow_secret(transport);
    while ((entry = list_pop(&transport->ready)) != NULL) {
        struct route *route = CONTAINER_OF(entry, struct route, ready_entry);
        if (list_is_empty(&route->chore_entry))
            list_append(&transport->chores, &route->chore_entry);
    }
    list_init(&due);
    list_append_all(&due, &transport->chores);
    while ((entry = list_pop(&due)) != NULL) {
        struct route *route = CONTAINER_OF(entry, struct route, chore_entry);
        if (!serve(transport, route, &error) || !watch(transport, route, &error))
            finish(transport, route, error.text);
    }
    if (transport->flushes_itself)
        transport_flush(transport);
    unlock(transport);
}

static void on_attention(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    attend(context);
}

void transport_flush(struct transport *transport)
{
    struct list *entry;

    while ((entry = list_pop(&transport->unsent)) != NULL) {
        struct route *route = CONTAINER_OF(entry, struct route, unsent_entry);
        struct peer_channel *channel = &route->channel;

        if (channel->phase != CHANNEL_OPEN || (channel->stream.watched & EV_WRITE))
            continue;
        channel_write(channel);
        if (buffer_length(&channel->link.output) > 0)
            add_chore(route);
    }
}

static struct link *network_dial(struct network *network, const char *address)
{
    struct route *route = memory_zeroed(1, sizeof *route);

    channel_init_dialled(&route->channel, network, address);
    attach(transport_of(route), route);
    add_chore(route);
    return &route->channel.link;
}

static void network_send(struct link *link)
{
    struct route *route = route_of(link);
    struct transport *transport = transport_of(route);

    if (!list_is_empty(&route->unsent_entry))
        return;
    list_append(&transport->unsent, &route->unsent_entry);
    if (transport->flushes_itself)
        doorbell_ring(&transport->doorbell);
}

static void network_repeat(struct link *link, struct slice frame, uint32_t for_ms)
{
    struct route *route = route_of(link);
    struct peer_channel *channel = &route->channel;

    if (channel->phase != CHANNEL_OPEN)
        return;
    /* Flushed first, so that a repeat cannot overtake the frames before it. */
    channel_write(channel);
    pulse_set(&channel->pulse, &transport_of(route)->pacemaker, &channel->stream, frame, for_ms);
}

static void network_close(struct link *link)
{
    pulse_stop(&route_of(link)->channel.pulse);
    channel_write(&route_of(link)->channel);
    add_chore(route_of(link));
}

static void network_hand_off(struct link *link)
{
    route_of(link)->handed_off = true;
    add_chore(route_of(link));
}

struct transport *transport_open(struct event_base *base, struct secret *secret,
                                 const struct transport_hooks *hooks, struct error *error)
{
    struct transport *transport = memory_zeroed(1, sizeof *transport);

    if (!doorbell_open(&transport->doorbell, base, attend, transport, error)) {
        free(transport);
        return NULL;
    }
    /* OpenSSL writes without MSG_NOSIGNAL. */
    (void)signal(SIGPIPE, SIG_IGN);
    transport->network = (struct network){network_dial, network_send, network_repeat, network_close,
                                          network_hand_off};
    pacemaker_init(&transport->pacemaker);
    transport->base = base;
    transport->secret = secret;
    transport->flushes_itself = hooks == NULL;
    if (hooks != NULL)
        transport->hooks = *hooks;
    list_init(&transport->routes);
    list_init(&transport->unsent);
    list_init(&transport->chores);
    list_init(&transport->ready);
    list_init(&transport->strangers);
    evtimer_assign(&transport->attention, base, on_attention, transport);
    transport->watcher.doorbell = &transport->doorbell;
    if (secret != NULL)
        secret_watch(secret, &transport->watcher);
    return transport;
}

void transport_free(struct transport *transport)
{
    if (transport == NULL)
        return;
    if (transport->secret != NULL)
        secret_unwatch(transport->secret, &transport->watcher);
    LIST_EACH(entry, &transport->routes) {
        struct route *route = CONTAINER_OF(entry, struct route, entry);
        detach(transport, route);
        channel_destroy(&route->channel);
        free(route);
    }
    pacemaker_destroy(&transport->pacemaker);
    event_del(&transport->attention);
    doorbell_close(&transport->doorbell);
    free(transport);
}

struct network *transport_network(struct transport *transport)
{
    return &transport->network;
}

bool transport_shares_newest_secret(struct link *link)
{
    const struct handshake *handshake = &route_of(link)->channel.handshake;

    return handshake->choice == 0 && !handshake->listener_has_newer;
}

void transport_accept(struct transport *transport, int fd)
{
    struct route *route = memory_zeroed(1, sizeof *route);

    channel_init_accepted(&route->channel, &transport->network, fd);
    lock(transport);
    /* Refusing the newest would let idle sockets keep every real peer out. */
    if (transport->stranger_count == TRANSPORT_STRANGERS_MAX)
        finish(transport, CONTAINER_OF(transport->strangers.next, struct route, stranger_entry),
               "it had not said hello, and too many others were waiting to");
    attach(transport, route);
    list_append(&transport->strangers, &route->stranger_entry);
    transport->stranger_count++;
    start_deadline(transport, route);
    add_chore(route);
    unlock(transport);
}

void transport_adopt(struct transport *transport, struct link *link)
{
    struct route *route = route_of(link);

    lock(transport);
    link->network = &transport->network;
    link->released = route->handed_off = false;
    attach(transport, route);
    route->happened = EV_READ | EV_WRITE;
    add_chore(route);
    unlock(transport);
}
