/* Answers the membership links that others have dialed: heartbeats, which go to the manager if this
 * node runs it, probes, and operators' requests. */
#pragma once

#include "cluster/membership/detector.h"
#include "cluster/membership/failover.h"

/* The node or subcommand at the other end of one link. */
struct dialer {
    struct list entry;
    struct membership_server *server;
    struct link *link;
    struct hello hello;
    unsigned quiet_ticks;
    bool is_introduced; /* it has come to send heartbeats, as `reporter` */
    struct reporter reporter;
    unsigned tenure;      /* of the manager that admitted it, as the leadership counts them; or 0 */
    uint64_t known_epoch; /* of its newest map, against which it will decode the next change */
};

struct membership_server {
    struct local_node *local;
    struct leadership *leadership;
    const struct manager_client *client;
    const struct detector *detector;
    struct failover *failover;
    const struct link_handler *handler; /* for its links, whose owners are dialers */
    struct list dialers;
    size_t dialer_count;
    bool has_met_newcomer; /* a node that has no map has probed this one */
};

/* As membership_accept() and membership_status(). */
void membership_server_accept(struct membership_server *server, struct link *link,
                              const struct hello *from);
void membership_server_status(struct membership_server *server, struct admin_reply *reply);

/* Sends the known map, as a change to `previous`, to the reporting nodes that have that one. The
 * others get the whole map with their next answer. */
void membership_server_push(struct membership_server *server, const struct map *previous);

/* The events of a dialer's link. Either may free the dialer. */
bool membership_server_on_frame(struct dialer *dialer, uint8_t type, struct decoder *body);
void membership_server_on_closed(struct dialer *dialer);

/* Call every HEARTBEAT_MS. */
void membership_server_tick(struct membership_server *server);
void membership_server_close(struct membership_server *server);
