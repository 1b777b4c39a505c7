/* Keeps a node's table of the voters, and sums it up for operators. */
#pragma once

#include "cluster/map/map.h"
#include "voter/decide.h"

/* Makes the table hold this node's list, and then the other addresses that the voters have named.
 * Notes what the map, which may be NULL, says of each. Entries keep their reports. */
void voter_peers_update(struct voter_peers *peers, const struct voter_list *list,
                        const struct map *map);

void voter_peers_describe(const struct voter_peers *peers, const struct voter_list *list,
                          struct voter_view *view);

/* Whether every listed voter has been heard from, and none had a map. */
bool voter_peers_are_all_new(const struct voter_peers *peers, const struct voter_list *list);
