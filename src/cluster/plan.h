/* One pass of the manager over the cluster: from a map and the roster to the next map.
 *
 * A pass looks at everything and remembers next to nothing, so a new manager carries on where the
 * old one stopped. It takes time in proportion to the size of the map. */
#ifndef FAWND_CLUSTER_PLAN_H
#define FAWND_CLUSTER_PLAN_H

#include "cluster/placement.h"
#include "cluster/roster.h"

struct plan {
    struct roster *roster;
    uint32_t repair_delay_ms;
    uint64_t steps; /* of work, ever */

    /* Kept between passes. */
    uint64_t placed;          /* a checksum of what placement was last given */
    uint64_t merged_until_ms; /* members may be merging, and not have said so yet */

    /* For one pass. */
    struct map *draft; /* its epoch is already the new one */
    struct depths depths;
    size_t copies_wanted;
};

/* Edits a copy of the current map. */
void plan_run(struct plan *plan, struct map *draft);

/* The rest is shared by the files of a plan. */

/* Counts synced members, and takes out those who cannot go on. */
void plan_repair_chain(struct plan *plan, struct map_range *range);

/* Takes the chain a step towards its targets. */
void plan_advance_chain(struct plan *plan, struct map_range *range);

void plan_start_copies(struct plan *plan);
void plan_split(struct plan *plan);
void plan_merge(struct plan *plan);

/* Whether the range may get a new span or a joiner: it has no newcomer, its members have seen it
 * as it is, and none of them may still be merging. */
bool plan_range_is_quiet(const struct plan *plan, const struct map_range *range);

/* Notes that the peer has lost a part. `reason` is logged, unless it is NULL. */
void plan_note_drop(const struct plan *plan, struct peer *peer, const char *reason);

static inline struct peer *plan_peer(const struct plan *plan, uint16_t number)
{
    return plan->roster->by_number[number];
}

#endif
