/* The warnings about data nodes that are down or do not answer, in words. */
#include "cluster/health/health.h"

/* More silent nodes than this get one warning between them. */
enum { SILENT_NAMED_MAX = 4 };

static void warn_if_down(struct health *health, const struct admin_reply *reply, size_t place)
{
    const struct map_node *node = &reply->map->nodes[place];
    size_t awaiting = health->nodes[place].ranges_awaiting;

    if (node->down && node->id == reply->viewpoint.node_id)
        health_warn(health, WARNING_NODE_DOWN,
                    "%s is running, but counts as down until a manager lets it in again",
                    node->peer_address);
    else if (awaiting > 0)
        health_warn(
            health, WARNING_NODE_DOWN,
            "%s%s is down, and %zu of %zu ranges wait for it; start it with its data, or use "
            "`fawnd forget`",
            node->replaced ? "the earlier node at " : "", node->peer_address, awaiting,
            reply->map->range_count);
    else if (node->down && map_node_is_holder(node))
        health_warn(health, WARNING_NODE_DOWN,
                    "%s is down; restart it, or remove it for good with `fawnd forget`",
                    node->peer_address);
}

/* Gives the whole command, since they must be forgotten at once. Returns whether there are any. */
static bool warn_of_wiped_nodes(struct health *health, const struct admin_reply *reply)
{
    const struct map *map = reply->map;
    const struct map_node *asked = map_node_by_id(map, reply->viewpoint.node_id);
    struct buffer names = {0};
    size_t count = 0;

    for (size_t i = 0; i < map->node_count; i++) {
        if (!health->nodes[i].has[OBSERVED_WIPED] || map->nodes[i].down)
            continue;
        buffer_printf(&names, "%s ", map->nodes[i].peer_address);
        asked = asked != NULL ? asked : &map->nodes[i];
        count++;
    }
    if (count > 0)
        health_warn(
            health, WARNING_UNREACHABLE,
            "new, empty nodes now have the addresses of %zu of the data nodes; start the "
            "earlier ones with their data or, if that is lost, run `fawnd forget %.*s--peer "
            "%s`",
            count, (int)buffer_length(&names), names.memory, asked->peer_address);
    buffer_free(&names);
    return count > 0;
}

static bool is_newly_silent(const struct health *health, const struct map *map, size_t place)
{
    const struct node_health *found = &health->nodes[place];

    return found->has[OBSERVED_SILENT] && !found->has[OBSERVED_WIPED] && !map->nodes[place].down;
}

/* Returns whether there are any. */
static bool warn_of_silent_nodes(struct health *health, const struct admin_reply *reply)
{
    const struct map *map = reply->map;
    size_t count = 0;

    for (size_t i = 0; i < map->node_count; i++)
        count += is_newly_silent(health, map, i);
    if (count > SILENT_NAMED_MAX)
        health_warn(health, WARNING_UNREACHABLE,
                    "%s cannot reach %zu data nodes; check the network, and that they are running",
                    health_name_asked(reply), count);
    for (size_t i = 0; i < map->node_count && count <= SILENT_NAMED_MAX; i++)
        if (is_newly_silent(health, map, i))
            health_warn(health, WARNING_UNREACHABLE,
                        "%s cannot reach %s, which holds %zu of %zu ranges; %s",
                        health_name_asked(reply), map->nodes[i].peer_address,
                        health->nodes[i].ranges_with[OBSERVED_SILENT], map->range_count,
                        health->nodes[i].has[OBSERVED_OTHER_SECRET]
                            ? "give both the same cluster secret"
                            : "start that node, or mend the network");
    return count > 0;
}

bool health_warn_of_absent(struct health *health, const struct admin_reply *reply)
{
    bool lacks_members = warn_of_wiped_nodes(health, reply);

    lacks_members |= warn_of_silent_nodes(health, reply);
    for (size_t i = 0; i < reply->map->node_count; i++) {
        warn_if_down(health, reply, i);
        lacks_members |= health->nodes[i].ranges_awaiting > 0;
    }
    return lacks_members;
}
