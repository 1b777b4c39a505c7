#include "voter/peers.h"

#include <stdio.h>

#include "base/memory.h"
#include "voter/addresses.h"

/* etcd's members, as well as they are known; the list if no voter has ever said. */
static const struct voter_list *find_members(const struct voter_peers *peers,
                                             const struct voter_list *list)
{
    const struct voter_peer *voting = voter_peers_find_voting(peers);

    for (size_t i = 0; i < peers->count && voting == NULL; i++)
        if (peers->entries[i].report.state == VOTER_STALLED &&
            peers->entries[i].report.members.count > 0)
            return &peers->entries[i].report.members;
    return voting != NULL ? &voting->report.members : list;
}

static void add_all(struct voter_peers *peers, const struct voter_list *list,
                    const struct voter_peers *earlier)
{
    for (size_t i = 0; i < list->count && peers->count < VOTER_VIEW_MAX; i++) {
        const struct voter_peer *known = voter_peers_find(earlier, list->addresses[i]);

        if (voter_peers_find(peers, list->addresses[i]) != NULL)
            continue;

        struct voter_peer *peer = &peers->entries[peers->count++];
        *peer = known != NULL ? *known : (struct voter_peer){.report.trouble = {"not asked yet"}};
        memcpy(peer->address, list->addresses[i], sizeof peer->address);
    }
}

static void consult_map(struct voter_peers *peers, const struct map *map)
{
    for (size_t i = 0; i < peers->count; i++) {
        peers->entries[i].is_gone = map != NULL;
        peers->entries[i].is_manager = false;
    }
    for (size_t i = 0; map != NULL && i < map->node_count; i++) {
        const struct voter_peer *found =
            voter_peers_find(peers, voter_canonical(map->nodes[i].peer_address).text);

        if (found == NULL || map->nodes[i].replaced)
            continue;

        struct voter_peer *peer = &peers->entries[found - peers->entries];
        peer->is_gone = false;
        peer->is_manager |= map->nodes[i].id == map->manager_id;
    }
}

void voter_peers_update(struct voter_peers *peers, const struct voter_list *list,
                        const struct map *map)
{
    struct voter_peers *earlier = memory_zeroed(1, sizeof *earlier);

    *earlier = *peers;
    peers->count = 0;
    add_all(peers, list, earlier);
    add_all(peers, find_members(earlier, list), earlier);
    if (voter_peers_find_voting(earlier) != NULL)
        add_all(peers, &voter_peers_find_voting(earlier)->report.list, earlier);
    free(earlier);
    consult_map(peers, map);
}

static void describe(const struct voter_peer *peer, const struct voter_list *list,
                     struct voter_entry *entry)
{
    const struct voter_report *report = &peer->report;

    entry->state = report->state;
    entry->leads = report->state == VOTER_VOTING && report->leads;
    entry->wants_restart = report->state >= VOTER_STALLED && report->wants_restart;
    entry->list_differs = report->state != VOTER_UNREACHABLE && report->list.count > 0 &&
                          !voter_list_equals(&report->list, list);
    entry->refuses = report->refuses;
    entry->trouble = report->trouble;
    if (report->state == VOTER_UNLISTED && report->list.count == 0)
        error_set(&entry->trouble, "it was started without --voters");
    else if (report->state == VOTER_UNLISTED)
        error_set(&entry->trouble,
                  "it calls itself %s, which is not in its own --voters; write it so there, or "
                  "give it --peer-advertise",
                  report->address);
}

static struct voter_entry *add_entry(struct voter_view *view, const char *address, bool is_listed,
                                     bool is_member)
{
    struct voter_entry *entry = &view->entries[view->count++];

    *entry = (struct voter_entry){
        .is_listed = is_listed, .is_member = is_member, .trouble = {"not asked yet"}};
    (void)snprintf(entry->address, sizeof entry->address, "%s", address);
    return entry;
}

void voter_peers_describe(const struct voter_peers *peers, const struct voter_list *list,
                          struct voter_view *view)
{
    const struct voter_list *members = find_members(peers, list);

    view->count = 0;
    for (size_t i = 0; i < list->count; i++)
        add_entry(view, list->addresses[i], true,
                  voter_list_find(members, list->addresses[i]) >= 0);
    for (size_t i = 0; i < members->count; i++)
        if (voter_list_find(list, members->addresses[i]) < 0)
            add_entry(view, members->addresses[i], false, true);
    for (size_t i = 0; i < view->count; i++) {
        const struct voter_peer *peer = voter_peers_find(peers, view->entries[i].address);

        if (peer != NULL)
            describe(peer, list, &view->entries[i]);
    }
}

bool voter_peers_are_all_new(const struct voter_peers *peers, const struct voter_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        if (!peers->entries[i].was_heard || peers->entries[i].report.cluster_id != 0)
            return false;
    return true;
}
