/* Judges health: what a node can serve, and what an operator should be told.
 *
 * `fawnd status`, `stats cluster`, /readyz, the metrics and the status page all show this. It is a
 * function of a reply to ADMIN_STATUS: of the map, of the observations of the node that was asked,
 * and of the nodes' reports if the reply has them.
 *
 * To warn of something new, put the facts in the reply, and add a kind here, its name to
 * warning_list.c and its words to health_warnings.c. */
#pragma once

#include "cluster/protocol/admin.h"

enum warning_kind {
    WARNING_NOT_JOINED,
    WARNING_NODE_DOWN,
    WARNING_UNREACHABLE,
    WARNING_STORE_IMPAIRED,
    WARNING_CHAIN_STUCK,
    WARNING_NO_ROOM,
    WARNING_OVER_LIMIT,
    WARNING_EVICTING,
    WARNING_NEARLY_FULL,
    WARNING_DISK_SHORT,
    WARNING_SCRUB_DAMAGE,
    WARNING_TOO_FEW_NODES,
    WARNING_UNEQUAL_SIZES,
    WARNING_OLD_SECRET,
    WARNING_VOTER_DOWN,
    WARNING_VOTERS_DIFFER,
    WARNING_ETCD,
    WARNING_NO_MANAGER,
    WARNING_SINGLE_MANAGER,

    WARNING_KINDS,
};

struct warning {
    enum warning_kind kind;
    struct error words; /* what is wrong, and what to do; `backticks` enclose a command */
};

struct node_health {
    bool has[OBSERVATION_KINDS]; /* whether there is such an observation of it */
    uint64_t amounts[OBSERVATION_KINDS];
    size_t ranges_with[OBSERVATION_KINDS]; /* of those that it is a member of */
    size_t ranges_awaiting;                /* that are stopped because the map calls it down */
};

struct health {
    struct map_health summary;
    struct voter_tally voters; /* has no members without --voters */
    uint8_t *range_states;     /* enum cluster_state, for each of the map's ranges */
    struct node_health *nodes; /* for each of its nodes */
    struct warning *warnings;
    size_t warning_count;
};

/* The reply may have no map. The result does not refer to it. */
void health_judge(struct health *health, const struct admin_reply *reply);
void health_free(struct health *health);

/* Whether its store stops some chain that it is a member of. */
static inline bool node_health_is_failing(const struct node_health *node)
{
    return node->ranges_with[OBSERVED_LOADING] > 0 || node->ranges_with[OBSERVED_DISK_FULL] > 0 ||
           node->ranges_with[OBSERVED_DISK_FAILS] > 0;
}

/* Adds a warning. */
void health_warn(struct health *health, enum warning_kind kind, const char *format, ...)
    PRINTF_LIKE(3, 4);

/* The first of that kind, or NULL. */
const struct warning *health_find_warning(const struct health *health, enum warning_kind kind);

/* One word, as `stats cluster` and the metrics have it. */
const char *warning_kind_name(enum warning_kind kind);

/* How many ranges take no writes because they have fewer members than min-replicas. */
size_t health_count_short_chains(const struct map *map);

/* What a warning calls the node that was asked. */
const char *health_name_asked(const struct admin_reply *reply);

/* The part of health_judge() that adds the warnings, once the states are known. */
void health_add_warnings(struct health *health, const struct admin_reply *reply);

/* Likewise, for nodes that are down or silent. Returns whether a chain may be waiting for one. */
bool health_warn_of_absent(struct health *health, const struct admin_reply *reply);

/* Likewise, for those about the voters. */
void health_warn_of_voters(struct health *health, const struct admin_reply *reply);
