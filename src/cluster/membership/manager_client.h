/* This node's link to the manager: heartbeats go up it, and answers and new maps come down. While
 * no manager answers, it probes other nodes for a newer map, which would name another. */
#pragma once

#include "cluster/membership/probe.h"

enum client_state {
    CLIENT_UNCONNECTED,
    CLIENT_GREETING,
    CLIENT_INTRODUCED, /* its first heartbeat is due */
    CLIENT_REPORTING,  /* but the other end is not the manager, or has not admitted this node */
    CLIENT_ADMITTED,
};

struct manager_client {
    struct local_node *local;
    struct leadership *leadership;
    struct prober *prober;
    const struct link_handler *handler; /* for its link, which it owns */
    char address[LINK_ADDRESS_BYTES];   /* the manager's, or empty */
    uint64_t address_epoch;             /* of the map that the address is from */

    /* Of the current link. */
    enum client_state state;
    struct link *link;
    unsigned quiet_ticks;
    const struct map *base; /* the next MAP frame may be a change to this */
    uint64_t sent_epoch;    /* of the last map that this node sent */
    unsigned unanswered;    /* heartbeats */
    uint64_t asked_ms;      /* when the first of those was sent */
    uint64_t node_id;       /* of the other end */

    uint64_t admitted_by; /* the id of the last manager that admitted this node, or 0 */
    uint64_t frame_ms;    /* when anything last came from there */
    uint64_t refused_ms;  /* when its port was first found closed since, or 0 */
    uint64_t answered_ms;
    unsigned lost_ticks; /* since a manager last answered */
    unsigned refusals;   /* of its greeting; it dials once a tick */
    size_t searches;
    bool warned_of_clock;
    struct error trouble; /* why no manager answers, for the log */
};

/* Call every HEARTBEAT_MS. */
void manager_client_tick(struct manager_client *client);

/* Dials the manager that the known map names, if that has changed. */
void manager_client_steer(struct manager_client *client);

/* Sends a heartbeat, if the link is ready for one. */
void manager_client_report(struct manager_client *client);
void manager_client_close(struct manager_client *client);

/* The events of its link. */
bool manager_client_on_frame(struct manager_client *client, uint8_t type, struct decoder *body);
void manager_client_on_closed(struct manager_client *client, const char *reason);

/* Whether this node is the manager or is alone, or a manager has answered within the failure
 * timeout. */
bool manager_client_heard_lately(const struct manager_client *client);

/* Stricter: that manager's link is also still open, and its last answer admitted this node. */
bool manager_client_is_managed(const struct manager_client *client);

/* Whether this process has been the manager, or has been admitted by one. */
bool manager_client_was_ever_managed(const struct manager_client *client);
