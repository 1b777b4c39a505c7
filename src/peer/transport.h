/* Links between nodes (base/link.h), over TCP on a libevent loop.
 *
 * A program with one thread needs only this, and then runs the loop:
 *
 *     struct secret *secret = path == NULL ? NULL : secret_load(path, &error);
 *     struct transport *transport = transport_open(base, secret, NULL, &error);
 *     struct link *link = link_dial(transport_network(transport), address, &handler, owner);
 *
 * An open transport keeps the loop alive: leave it with event_base_loopbreak(). */
#pragma once

#include <event2/event.h>

#include "base/link.h"
#include "base/log.h"
#include "peer/secret.h"

enum {
    TRANSPORT_GREETING_MS = 5000,  /* to connect and shake hands; for a caller, to say hello too */
    TRANSPORT_STRANGERS_MAX = 128, /* callers that have not; one more displaces the oldest */
};

struct transport;

/* For an owner that calls transport_flush() itself. Members that it has no use for are NULL. */
struct transport_hooks {
    void *context;
    /* The loop's thread brackets its callbacks with these. Any thread that holds the same lock may
     * use the network and call transport_flush(). */
    void (*lock)(void *context);
    void (*unlock)(void *context);
    /* A caller has proved that it knows the secret, if there is one. */
    void (*accept)(void *context, struct link *link);
    /* A caller was turned away. `reason` is a constant. */
    void (*refused)(void *context, const char *remote, const char *reason);
    /* The link has left this transport: take it to transport_adopt() of another. */
    void (*hand_off)(void *context, struct link *link);
};

/* `secret` may be NULL, and outlives the transport. Without `hooks`, which are copied, frames are
 * sent in the loop's next turn. Makes the process ignore SIGPIPE. */
struct transport *transport_open(struct event_base *base, struct secret *secret,
                                 const struct transport_hooks *hooks, struct error *error);

/* Closes the links that are left, with no callback. Not from inside a callback. Takes NULL. */
void transport_free(struct transport *transport);

struct network *transport_network(struct transport *transport);

/* Writes what the links have queued, as far as their sockets take it. The loop sends the rest. */
void transport_flush(struct transport *transport);

/* Of an open link that this process dialled: whether both ends had the same newest secret. */
bool transport_shares_newest_secret(struct link *link);

/* These two are for the loop's thread, without the lock. */

/* Takes a socket that the peer port has accepted. */
void transport_accept(struct transport *transport, int fd);

/* Takes a link that another transport has handed off. The caller gives it a handler at once. */
void transport_adopt(struct transport *transport, struct link *link);
