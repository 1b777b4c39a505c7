/* The warnings, in words. Others are in health_absent.c and health_voters.c. */
#include <inttypes.h>

#include "cluster/health/health.h"

/* A data node with this many times less room than another is worth a warning. */
enum { UNEQUAL_RATIO = 4 };

/* A lone node has no peer address. */
static const char *name_of(const struct map_node *node)
{
    return node->peer_address[0] == '\0' ? "this node" : node->peer_address;
}

static void warn_of_store(struct health *health, const struct map_node *node,
                          const struct node_health *found)
{
    if (found->ranges_with[OBSERVED_DISK_FULL] > 0)
        health_warn(health, WARNING_STORE_IMPAIRED,
                    "the disk of %s is full, so its ranges take no writes; make room on it, and it "
                    "resumes by itself",
                    name_of(node));
    if (found->ranges_with[OBSERVED_DISK_FAILS] > 0)
        health_warn(health, WARNING_STORE_IMPAIRED,
                    "the disk of %s fails or hangs, so its ranges take no writes; see its log",
                    name_of(node));
    if (found->ranges_with[OBSERVED_LOADING] > 0)
        health_warn(health, WARNING_STORE_IMPAIRED,
                    "%s is loading its data, and requests for its ranges wait", name_of(node));
    if (found->ranges_with[OBSERVED_DAMAGED] > 0)
        health_warn(
            health, WARNING_STORE_IMPAIRED,
            "%s has damaged data; see its log, and run `fawnd check` if it has the only copy",
            name_of(node));
    if (found->has[OBSERVED_SCRUB_DAMAGE])
        health_warn(health, WARNING_SCRUB_DAMAGE,
                    "the scrub has found %" PRIu64
                    " damaged places on the disk of %s, which may be "
                    "failing; see its log",
                    found->amounts[OBSERVED_SCRUB_DAMAGE], name_of(node));
}

static double megabytes(uint64_t bytes)
{
    return (double)bytes / MIB;
}

static void warn_of_space(struct health *health, const struct map_node *node,
                          const struct node_health *found)
{
    const char *limits = node->durable ? "--store-size or -m" : "-m";

    if (found->has[OBSERVED_OVER_LIMIT])
        health_warn(
            health, WARNING_OVER_LIMIT,
            "%s was restarted with a --store-size or -m that its %.1f MB of data do not fit; "
            "if that is a mistake, restart it with the right limit before it has to evict",
            name_of(node), megabytes(found->amounts[OBSERVED_OVER_LIMIT]));
    if (found->has[OBSERVED_EVICTING])
        health_warn(health, WARNING_EVICTING,
                    "%s is evicting to make room; if those items are needed, raise %s on the "
                    "fullest nodes, or add a node",
                    name_of(node), limits);
    else if (found->has[OBSERVED_NEARLY_FULL] && found->amounts[OBSERVED_NEARLY_FULL] >= 100)
        health_warn(health, WARNING_NEARLY_FULL,
                    "%s is full, and evicts or refuses new values; raise %s, or add a node",
                    name_of(node), limits);
    else if (found->has[OBSERVED_NEARLY_FULL])
        health_warn(health, WARNING_NEARLY_FULL,
                    "%s is nearly full, at %" PRIu64
                    "%%; before it evicts or refuses writes, raise "
                    "%s, or add a node",
                    name_of(node), found->amounts[OBSERVED_NEARLY_FULL], limits);
    if (found->has[OBSERVED_DISK_SHORT])
        health_warn(
            health, WARNING_DISK_SHORT,
            "the file system of %s is %.1f MB short of its --store-size; free some space, or "
            "lower that",
            name_of(node), megabytes(found->amounts[OBSERVED_DISK_SHORT]));
}

/* A node that is down or silent is the likely cause of these, and has a warning of its own. */
static void warn_of_chains(struct health *health, const struct map_node *node,
                           const struct node_health *found)
{
    if (found->ranges_with[OBSERVED_CUT_OFF] > 0)
        health_warn(health, WARNING_UNREACHABLE,
                    "%s cannot reach another member of its chains; check the network between the "
                    "data nodes",
                    name_of(node));
    else if (found->ranges_with[OBSERVED_STUCK] > 0)
        health_warn(health, WARNING_CHAIN_STUCK,
                    "some chains of %s are slow to form, and their requests wait; see its log",
                    name_of(node));
}

static void warn_of_missing_room(struct health *health, const struct map_node *node,
                                 const struct node_health *found, struct amount missing)
{
    const char *remedy = node->durable ? "raise its --store-size" : "raise its -m";

    if (found->has[OBSERVED_DISK_SHORT])
        remedy = "free some space on its disk";
    if (missing.bytes > 0)
        health_warn(health, WARNING_NO_ROOM,
                    "%s is missing %.1f MB of room for its copies, which wait so that nothing is "
                    "evicted; %s, or add a node",
                    name_of(node), megabytes(missing.bytes + MIB / 20), remedy);
    else if (missing.keys > 0)
        health_warn(health, WARNING_NO_ROOM,
                    "%s is missing room for %" PRIu64 " keys of its copies, which wait so that "
                    "nothing is evicted; raise its -m, or add a node",
                    name_of(node), missing.keys);
}

/* The manager also knows of nodes that it has taken out of their chains. */
static void warn_of_condition(struct health *health, const struct map *map,
                              const struct admin_node *report)
{
    const struct map_node *node = map_node_by_number(map, report->number);

    warn_of_missing_room(health, node, &health->nodes[node - map->nodes], report->missing);
    if (report->condition == NODE_FAILING &&
        !node_health_is_failing(&health->nodes[node - map->nodes]))
        health_warn(health, WARNING_STORE_IMPAIRED,
                    "%s is loading, or its disk is full, fails or hangs; see its log",
                    name_of(node));
    else if (report->condition == NODE_CUT_OFF)
        health_warn(health, WARNING_UNREACHABLE,
                    "%s and another node cannot reach each other; see the manager's log",
                    name_of(node));
}

size_t health_count_short_chains(const struct map *map)
{
    size_t count = 0;

    for (size_t i = 0; i < map->range_count; i++)
        count += map->ranges[i].member_count > 0 && map->ranges[i].member_count < map->min_replicas;
    return count;
}

static void warn_of_short_chains(struct health *health, const struct map *map)
{
    size_t count = health_count_short_chains(map);

    if (map_copies_wanted(map) < map->min_replicas)
        health_warn(health, WARNING_TOO_FEW_NODES,
                    "writes need %u nodes that hold data, and there are %zu; add a node, or use "
                    "`fawnd set min-replicas`",
                    map->min_replicas, map_copies_wanted(map));
    else if (count > 0)
        health_warn(
            health, WARNING_TOO_FEW_NODES,
            "%zu of %zu ranges take no writes until they have the %u copies of --min-replicas",
            count, map->range_count, map->min_replicas);
}

/* With more data nodes than copies, the larger ones are given more of the ranges. */
static void warn_of_unequal_sizes(struct health *health, const struct map *map)
{
    const struct map_node *least = NULL;
    uint64_t most_bytes = 0;
    size_t holders = 0;

    for (const struct map_node *node = map->nodes; node < map->nodes + map->node_count; node++) {
        if (!map_node_is_holder(node) || node->capacity_bytes == 0)
            continue;
        holders++;
        most_bytes = max_u64(most_bytes, node->capacity_bytes);
        if (least == NULL || node->capacity_bytes < least->capacity_bytes)
            least = node;
    }
    if (least != NULL && holders <= map->replicas &&
        least->capacity_bytes < most_bytes / UNEQUAL_RATIO)
        health_warn(
            health, WARNING_UNEQUAL_SIZES,
            "%s has room for %.0f MB and the largest node for %.0f MB, but each holds every "
            "item, so the smallest sets the limit; raise its %s",
            least->peer_address, megabytes(least->capacity_bytes), megabytes(most_bytes),
            least->durable ? "--store-size" : "-m");
}

/* Each node that has the new secret counts for itself. The lowest count is the most recent. */
static void warn_of_old_secret(struct health *health, const struct map *map)
{
    const struct map_node *awaited = NULL;
    uint64_t count = UINT64_MAX;

    for (size_t i = 0; i < map->node_count; i++) {
        const struct node_health *found = &health->nodes[i];
        const struct map_node *node =
            map_node_by_number(map, (uint16_t)found->amounts[OBSERVED_SECRET_AWAITED]);

        if (found->has[OBSERVED_SECRET_LACKING] && node != NULL &&
            found->amounts[OBSERVED_SECRET_LACKING] < count) {
            count = found->amounts[OBSERVED_SECRET_LACKING];
            awaited = node;
        }
    }
    if (awaited != NULL)
        health_warn(health, WARNING_OLD_SECRET,
                    "the old cluster secret is still accepted, since the new one is missing on "
                    "%" PRIu64 " of %zu nodes; next replace the file on %s, and send it SIGHUP",
                    count, map->node_count, awaited->peer_address);
}

static void warn_of_nodes(struct health *health, const struct admin_reply *reply)
{
    const struct map *map = reply->map;
    bool lacks_members = health_warn_of_absent(health, reply);

    for (size_t i = 0; i < map->node_count; i++) {
        warn_of_store(health, &map->nodes[i], &health->nodes[i]);
        warn_of_space(health, &map->nodes[i], &health->nodes[i]);
        if (!lacks_members)
            warn_of_chains(health, &map->nodes[i], &health->nodes[i]);
    }
    for (size_t i = 0; i < reply->node_count; i++)
        warn_of_condition(health, map, &reply->nodes[i]);
    warn_of_short_chains(health, map);
    warn_of_unequal_sizes(health, map);
    warn_of_old_secret(health, map);
}

static void warn_of_manager(struct health *health, const struct admin_reply *reply)
{
    const struct map *map = reply->map;
    const struct map_node *manager = map_manager(map);

    if (manager->peer_address[0] == '\0')
        return; /* a lone node */
    if (!reply->viewpoint.hears_manager)
        health_warn(health, WARNING_NO_MANAGER,
                    "the manager at %s does not answer, so no failure can be repaired; %s",
                    manager->peer_address,
                    map->elected ? "if no other is elected, check etcd and the network"
                                 : "start it, or replace it with `fawnd forget`");
    else if (!map->elected)
        health_warn(health, WARNING_SINGLE_MANAGER,
                    "the manager at %s is a single point of failure: while it is down no other "
                    "failure is repaired%s; %s",
                    manager->peer_address,
                    manager->role == ROLE_FRONT ? "" : ", and the ranges that it holds wait",
                    reply->viewpoint.voters.count > 0
                        ? "restart it and all the voters with --voters"
                        : "use --voters");
}

void health_add_warnings(struct health *health, const struct admin_reply *reply)
{
    const struct viewpoint *viewpoint = &reply->viewpoint;

    if (viewpoint->is_joining)
        health_warn(health, WARNING_NOT_JOINED, "%s has not joined a cluster yet; see its log",
                    health_name_asked(reply));
    if (reply->map != NULL)
        warn_of_nodes(health, reply);
    if (viewpoint->etcd_trouble.text[0] != '\0')
        health_warn(
            health, WARNING_ETCD,
            "%s cannot use etcd, without which no node joins and no failure is repaired: %s",
            health_name_asked(reply), viewpoint->etcd_trouble.text);
    if (reply->map != NULL)
        warn_of_manager(health, reply);
}
