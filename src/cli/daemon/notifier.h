/* Tells a service manager how the server is doing, in systemd's protocol on $NOTIFY_SOCKET.
 *
 * A node is ready once it listens and has loaded its own data. It does not wait for its cluster:
 * nodes that are started one after another would wait for each other. The status line has the
 * cluster's state. */
#pragma once

#include <event2/event_struct.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "node/node.h"

enum { NOTIFIER_STATUS_BYTES = 128 };

struct notifier {
    int fd; /* -1 if there is nobody to tell */
    struct sockaddr_un address;
    socklen_t address_bytes;
    struct log *log;
    struct node *node;
    struct event timer;
    bool is_ready;
    bool has_warned;
    char status[NOTIFIER_STATUS_BYTES]; /* the last one sent */
};

/* Reports from the loop of `base` until notifier_stop(). A failure is only logged. */
void notifier_start(struct notifier *notifier, struct event_base *base, struct node *node,
                    struct log *log);

/* Says that the server is stopping. */
void notifier_stop(struct notifier *notifier);
