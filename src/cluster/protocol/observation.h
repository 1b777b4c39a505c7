/* What a node's failure detector has observed of the cluster, which the map may not show. */
#pragma once

#include "base/error.h"
#include "base/span.h"
#include "cluster/protocol/voters.h"

/* These travel between nodes, so add only at the end. A kind that is not known is passed over. */
enum observation_kind {
    /* Of a data node. */
    OBSERVED_UP,
    OBSERVED_SILENT,

    /* Of a member of one chain, as it reports itself. The chain serves, or is about to. */
    OBSERVED_RESHAPING, /* its stores are being split or merged to match the map */
    OBSERVED_FORMING,   /* the chain is reconfiguring */
    OBSERVED_DAMAGED,

    /* Likewise, but the chain takes no writes for as long as it has that member. */
    OBSERVED_LOADING,
    OBSERVED_DISK_FULL,
    OBSERVED_DISK_FAILS,
    OBSERVED_CUT_OFF, /* from another member */
    OBSERVED_STUCK,   /* the chain has been reconfiguring for seconds */

    /* Of a node's store, as it reports itself. These are worth a warning, but change no state. */
    OBSERVED_NEARLY_FULL,  /* the amount is in percent */
    OBSERVED_OVER_LIMIT,   /* see ROOM_IS_OVER_LIMIT; the amount is the bytes of its log */
    OBSERVED_EVICTING,     /* see ROOM_IS_EVICTING */
    OBSERVED_DISK_SHORT,   /* the amount is the bytes of --store-size that its file system lacks */
    OBSERVED_SCRUB_DAMAGE, /* the amount is of places, since the process started */

    /* From a node that has a new cluster secret, and still accepts the old one. */
    OBSERVED_SECRET_LACKING, /* the amount is of nodes that have not shown it the new one */
    OBSERVED_SECRET_AWAITED, /* the amount is the number of one of those */

    /* Why a data node is silent. Each comes with an OBSERVED_SILENT. */
    OBSERVED_WIPED,        /* it had a data directory, and a new, empty node has its address */
    OBSERVED_OTHER_SECRET, /* what answers at its address refuses this node's cluster secret */

    OBSERVATION_KINDS,
};

struct observation {
    struct span span; /* the whole ring, if it is of a node */
    uint16_t number;  /* of the node */
    uint8_t kind;     /* enum observation_kind */
    uint64_t amount;
};

struct observations {
    struct observation *entries;
    size_t count;
};

/* How things look from the node that was asked. */
struct viewpoint {
    uint64_t node_id; /* 0 if its release does not say */
    bool is_joining;  /* no map that names it has reached it yet */
    bool hears_manager;
    struct error etcd_trouble; /* why it cannot use etcd, or empty */
    struct observations observations;
    struct voter_view voters;
};

static inline bool observation_stops_chain(enum observation_kind kind)
{
    return kind >= OBSERVED_LOADING && kind <= OBSERVED_STUCK;
}

/* Whether it is over in a moment, as a rule. */
static inline bool observation_is_transient(enum observation_kind kind)
{
    return kind == OBSERVED_RESHAPING || kind == OBSERVED_FORMING;
}

void observations_add(struct observations *observations, struct observation observation);
void observations_free(struct observations *observations);

void observations_encode(struct buffer *body, const struct observation *entries, size_t count);

/* Adds to `observations`. More than `count_max` of them fail the decoder. */
void observations_decode(struct decoder *body, size_t count_max, struct observations *observations);
