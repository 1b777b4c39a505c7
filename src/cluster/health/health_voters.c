/* The warnings about the voters, in words. */
#include <strings.h>

#include "cluster/health/health.h"

static const struct map_node *find_node(const struct map *map, const char *address)
{
    for (size_t i = 0; i < map->node_count; i++)
        if (strcasecmp(map->nodes[i].peer_address, address) == 0 && !map->nodes[i].replaced)
            return &map->nodes[i];
    return NULL;
}

static const char *consequence(const struct voter_tally *tally)
{
    if (tally->voting < tally->needed)
        return "which is too few to elect a manager";
    return tally->spare == 0 ? "so no more may fail" : "so one more may fail";
}

static const char *remedy(const struct map *map, const struct voter_entry *entry)
{
    if (entry->state != VOTER_UNREACHABLE || entry->refuses || map == NULL)
        return "";

    const struct map_node *node = find_node(map, entry->address);
    if (node == NULL)
        return "; start a node at that address, or one that has its own in place of it in --voters";
    return node->down ? "; start it, or a new node at that address" : "";
}

void health_warn_of_voters(struct health *health, const struct admin_reply *reply)
{
    const struct voter_view *view = &reply->viewpoint.voters;
    const struct voter_tally *tally = &health->voters;
    struct error words;

    for (size_t i = 0; i < view->count; i++) {
        const struct voter_entry *entry = &view->entries[i];

        if (!voter_entry_find_trouble(entry, &words))
            continue;
        if (entry->is_member)
            health_warn(health, WARNING_VOTER_DOWN, "%zu of %zu voters are voting, %s: %s%s",
                        tally->voting, tally->members, consequence(tally), words.text,
                        remedy(reply->map, entry));
        else
            health_warn(health, WARNING_VOTER_DOWN, "%s", words.text);
    }
    if (voter_view_find_mismatch(view, &words))
        health_warn(health, WARNING_VOTERS_DIFFER, "%s", words.text);
}
