/* Blocking calls about etcd itself: its members, its leader and its space. */
#pragma once

#include "cluster/protocol/voters.h"
#include "etcd/etcd_client.h"

struct etcd_status {
    bool leads;
    bool has_alarm;
    int64_t revision;
    int64_t file_bytes;
    struct voter_list members;
};

/* Fails unless that etcd is in touch with a majority. */
bool etcd_admin_status(struct etcd_client *client, struct etcd_status *status, struct error *error);

/* Adds the voter at that peer address as a new member, and gives all the members. */
bool etcd_admin_add(struct etcd_client *client, const char *address, struct voter_list *members,
                    struct error *error);
bool etcd_admin_remove(struct etcd_client *client, const char *address, struct error *error);

/* For the leader. */
bool etcd_admin_hand_over(struct etcd_client *client, const char *address, struct error *error);

/* Whether old maps take much space, or etcd has stopped taking writes for lack of it. */
bool etcd_status_needs_tidying(const struct etcd_status *status);

/* Drops the old maps, shrinks this member's file, and clears any alarm about space. */
bool etcd_admin_tidy(struct etcd_client *client, const struct etcd_status *status,
                     struct error *error);
