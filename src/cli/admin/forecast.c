#include "cli/admin/forecast.h"

static bool remains(const struct admin_reply *preview, const struct map_node *node)
{
    return node->role != ROLE_FRONT && !node->down && !node->draining &&
           !admin_names(preview, node->id);
}

/* An older release does not say what is live, so all of its log counts. */
static struct room_report room_of(const struct admin_reply *status, const struct admin_node *node)
{
    if (room_is_known(&node->room))
        return node->room;
    return room_guess(map_node_by_number(status->map, node->number)->capacity_bytes,
                      (struct amount){node->used_bytes, node->items}, 0);
}

/* How many times over the nodes that are up hold the ring, which is less while copies are missing.
 */
static double count_copies(const struct map *map)
{
    uint64_t shares = 0;

    for (size_t i = 0; i < map->range_count; i++) {
        const struct map_range *range = &map->ranges[i];
        for (size_t j = 0; j < range->member_count; j++)
            shares +=
                map_node_by_number(map, range->members[j])->down ? 0 : span_share(range->span);
    }
    return (double)max_u64(shares, 1) / RING_SHARES;
}

static struct forecast count_room(const struct admin_reply *preview,
                                  const struct admin_reply *status, size_t replicas)
{
    double copies = count_copies(status->map);
    struct forecast rest = {0};

    for (size_t i = 0; i < status->node_count; i++) {
        const struct map_node *node = map_node_by_number(status->map, status->nodes[i].number);
        struct room_report room = room_of(status, &status->nodes[i]);

        if (!node->down) {
            rest.data.bytes += (uint64_t)((double)room.held.bytes / copies);
            rest.data.keys += (uint64_t)((double)room.held.keys / copies);
        }
        if (!remains(preview, node))
            continue;
        rest.nodes++;
        rest.capacity_bytes += node->capacity_bytes;
        rest.evicts |= (room.flags & ROOM_EVICTS) != 0;
        rest.is_evicting |= (room.flags & ROOM_IS_EVICTING) != 0;
    }
    rest.copies = min_size(replicas, rest.nodes);
    return rest;
}

/* Each node gets a share by its capacity, or all of the ring if each has to hold a copy. */
struct forecast forecast_room(const struct admin_reply *preview, const struct admin_reply *status,
                              size_t replicas)
{
    struct forecast rest = count_room(preview, status, replicas);

    rest.fits = true;
    for (size_t i = 0; i < status->node_count; i++) {
        const struct map_node *node = map_node_by_number(status->map, status->nodes[i].number);
        double share = (double)rest.copies * (double)node->capacity_bytes /
                       (double)max_u64(rest.capacity_bytes, 1);

        if (share > 1 || rest.nodes == rest.copies)
            share = 1;
        if (remains(preview, node))
            rest.fits &=
                share * room_fullness(rest.data, room_of(status, &status->nodes[i]).limit) <=
                (rest.evicts ? ROOM_COPY_FULLNESS_MAX : 1);
    }
    return rest;
}
