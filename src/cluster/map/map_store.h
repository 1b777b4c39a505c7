/* Where the manager keeps the map: its own disk, or a service that also elects the manager.
 *
 * Safety rests on swap() alone. Two nodes may both believe that they lead, but only one of them
 * can replace a given map. Calls and events are serialised with the node's other work, and no event
 * comes from inside a call other than poll(). */
#pragma once

#include "cluster/map/map.h"

/* The maps are lent for the call. */
struct map_store_events {
    void *context;
    /* The store holds the map that swap() was given. */
    void (*swapped)(void *context);
    /* Says whether this node leads or another does. The leader gets it again if a swap found
     * another map than it expected. `stored` is NULL if the store is empty. Ends any swap. */
    void (*elected)(void *context, const struct map *stored, bool is_leader);
};

struct map_store {
    struct map_store_events events; /* the membership fills these in */

    /* Replaces the map that the store last told of (by either event) with `next`, which it
     * may retain. One at a time. It keeps trying until it knows the outcome. */
    void (*swap)(struct map_store *store, const struct map *next);

    /* Delivers the events that are due. May be NULL, if the store delivers them by itself. */
    void (*poll)(struct map_store *store);

    /* The rest are NULL in a store that holds no elections. */

    /* This node hears no manager: look who leads, and stand for election if nobody does and it is
     * a `candidate`. A candidate also takes the lead from the node at `deposes`, unless that is
     * NULL. Comes every heartbeat, so a store may pass over some. Ends in elected(), or in nothing
     * while the store cannot be reached. */
    void (*seek)(struct map_store *store, bool candidate, const char *deposes);

    /* Gives up the lead, if this node has it. A swap under way ends with no event. */
    void (*resign)(struct map_store *store);

    /* May be NULL. The peer address of the node that led when seek() last looked, if one did. */
    bool (*find_leader)(struct map_store *store, char address[LINK_ADDRESS_BYTES]);

    /* Finds out, in the background, whether this node could write to the store. */
    void (*check)(struct map_store *store);

    /* False, with the reason, from when checks or other calls keep failing until a check passes. */
    bool (*is_usable)(struct map_store *store, struct error *error);
};

static inline bool map_store_holds_elections(const struct map_store *store)
{
    return store->seek != NULL;
}

/* Why etcd cannot be used, or an empty text if it can be or `store` is NULL. */
static inline struct error map_store_trouble(struct map_store *store)
{
    struct error trouble;

    return store == NULL || store->is_usable(store, &trouble) ? (struct error){{0}} : trouble;
}
