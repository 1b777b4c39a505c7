/* Manager failover when the map store cannot say which map is the newest: the store was the dead
 * manager's own file, or is an etcd that has lost data.
 *
 * The old manager may have left a map that only some nodes saw. If its successor started from an
 * older one, two chains could each believe that they own a range. But a chain commits only under a
 * map that all its members have, and each chain shares a member with the one before it. So the
 * successor surveys every member of every chain: it asks for the newest map, and for a promise to
 * take no more maps of that term. If all answer, there is no chain that it does not know of. A
 * member that does not answer must be known to be dead: an operator has said so, or it kept its
 * data in memory and another process has its address.
 *
 * The survey also moves the map from one etcd to the voters', which starts empty. It then waits
 * until no node that answers still uses the other. */
#pragma once

#include "cluster/membership/manager_client.h"

struct failover {
    struct local_node *local;
    struct leadership *leadership;
    struct prober *prober;
    const struct manager_client *client;

    const struct map *surveyed;   /* NULL unless a survey is under way */
    struct survey_entry *entries; /* for each of its nodes */
    size_t awaited;
    uint64_t started_ms;
    uint64_t retry_ms;
    unsigned failures;

    /* If an operator asked for the survey: the request, and the link for the reply. */
    struct admin_request *request;
    struct link *requester;
};

/* Starts a survey, unless one is under way or has just failed. */
void failover_attempt(struct failover *failover);

/* Handles `fawnd forget` while no manager answers. Replies now or later: cancel before the link
 * closes. */
void failover_request(struct failover *failover, struct link *requester,
                      const struct admin_request *request);

/* Ends the survey under way, if any, with no reply. */
void failover_cancel(struct failover *failover);
