/* One pass of the manager over the cluster: from a map and the node table to the next map.
 *
 * A pass looks at everything and remembers next to nothing, so a new manager carries on where the
 * old one stopped. It takes time in proportion to the size of the map. */
#pragma once

#include "cluster/manager/node_table.h"
#include "cluster/manager/placement.h"

struct plan {
    struct node_table *table;
    uint32_t repair_delay_ms;
    uint64_t steps; /* of work so far, which the test of scale counts */

    /* Kept between passes. */
    uint64_t placed;          /* a checksum of what placement was last given */
    uint64_t merged_until_ms; /* members may be merging, and not have said so yet */
    uint64_t ticked_epoch;    /* of the map at the last tick */
    uint64_t settled_epoch;   /* of the map at the tick before that */
    uint64_t split_epoch;     /* of the last map that split ranges */
    bool growth_may_evict;    /* the operator has agreed, until the added replicas are copied */

    /* For one pass. */
    struct map *next; /* its epoch is already the new one */
    struct depths depths;
    size_t copies_wanted;
    struct amount data;   /* in one copy of the whole ring, by the nodes' reports */
    bool is_evicting;     /* clients have filled the cache */
    bool may_be_evicting; /* a node of an older release, which does not say, has a full log */
    bool operator_allows_eviction; /* for a drain, or for added replicas */
};

/* Edits a copy of the current map. */
void plan_run(struct plan *plan, struct map *next);

/* Call it at every tick, with the epoch of the current map. */
static inline void plan_tick(struct plan *plan, uint64_t epoch)
{
    plan->settled_epoch = plan->ticked_epoch;
    plan->ticked_epoch = epoch;
}

/* The rest is shared by the files of a plan. */

/* Counts synced members, and takes out those who cannot go on. */
void plan_repair_chain(struct plan *plan, struct map_range *range);

/* Takes the chain a step towards its targets. */
void plan_advance_chain(struct plan *plan, struct map_range *range);

/* Gives each node its policy for eviction, and takes out members that have too little room. */
void plan_review_room(struct plan *plan);

/* After that: whether the node may copy the range now, and the room that it lacks if it may not. */
bool plan_copy_fits(const struct plan *plan, const struct map_range *range,
                    const struct node_entry *entry, struct amount *missing);

/* Gives a joiner to each range that lacks one of its targets, as far as the limits allow. */
void plan_start_copies(struct plan *plan);

/* Bring the quiet ranges towards the depths that placement wants. */
void plan_split(struct plan *plan);
void plan_merge(struct plan *plan);

/* After plan_split(): whether it has left ranges for a later map. */
bool plan_is_splitting(const struct plan *plan);

/* Whether the range may get a new span or a joiner: it has no joiner or unsynced member, its
 * members have seen it as it is, and none of them may still be merging. */
bool plan_range_is_quiet(const struct plan *plan, const struct map_range *range);

/* Whether the chain could go on from this synced member alone, and lose nothing. */
bool plan_is_sound(const struct plan *plan, const struct map_range *range,
                   const struct node_entry *entry);

/* Notes that the node was taken out of a chain or a copy. `reason` is logged, unless it is NULL. */
void plan_note_drop(const struct plan *plan, struct node_entry *entry, const char *reason);

/* Whether the chain may be given a change that could also wait. Each change holds up its requests,
 * so it is left alone for a whole tick after one, or the same requests would wait for the next too.
 * If this pass has changed it already, one more change costs nothing. */
static inline bool plan_range_is_settled(const struct plan *plan, const struct map_range *range)
{
    return range->version <= plan->settled_epoch || range->version == plan->next->epoch;
}

static inline struct node_entry *plan_entry(const struct plan *plan, uint16_t number)
{
    assert(node_table_at(plan->table, number) != NULL);
    return plan->table->by_number[number];
}
