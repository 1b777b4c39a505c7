/* What one node has found out for itself about the cluster, as against what the map says. */
#ifndef FAWND_CLUSTER_PROTOCOL_OBSERVATION_H
#define FAWND_CLUSTER_PROTOCOL_OBSERVATION_H

#include "base/error.h"
#include "base/span.h"

/* These travel between nodes, so add only at the end. A kind that is not known is passed over. */
enum finding_kind {
    /* Of a data node. */
    FINDING_ANSWERS,
    FINDING_SILENT,

    /* Of a member's part in one chain, by its own word. The chain serves, or is about to. */
    FINDING_RESHAPING, /* its stores are being split or merged to match the map */
    FINDING_FORMING,
    FINDING_DAMAGED,

    /* Likewise, but the chain takes no writes for as long as it has that member. */
    FINDING_LOADING,
    FINDING_DISK_FULL,
    FINDING_DISK_FAILS,
    FINDING_CUT_OFF, /* from another member */
    FINDING_STUCK,   /* the chain has been forming for seconds */

    /* Of a node's store, by its own word. These are worth a warning, but change no state. */
    FINDING_NEARLY_FULL,  /* the amount is in percent */
    FINDING_OVER_LIMIT,   /* see ROOM_IS_OVER_LIMIT; the amount is the bytes of its log */
    FINDING_EVICTING,     /* see ROOM_IS_EVICTING */
    FINDING_DISK_SHORT,   /* the amount is the bytes of --store-size that its file system lacks */
    FINDING_SCRUB_DAMAGE, /* the amount is of places, since the process started */

    FINDING_KINDS,
};

struct finding {
    struct span span; /* the whole ring, if it is of a node */
    uint16_t number;  /* of the node */
    uint8_t kind;     /* enum finding_kind */
    uint64_t amount;
};

struct findings {
    struct finding *entries;
    size_t count;
};

/* How things look from the node that was asked. */
struct viewpoint {
    uint64_t node_id; /* 0 if its release does not say */
    bool is_outside;  /* no map that names it has reached it yet */
    bool hears_manager;
    struct error etcd_trouble; /* why it cannot use etcd, or empty */
    struct findings findings;
};

static inline bool finding_stops_chain(enum finding_kind kind)
{
    return kind >= FINDING_LOADING && kind <= FINDING_STUCK;
}

/* Whether it is over in a moment, as a rule. */
static inline bool finding_is_passing(enum finding_kind kind)
{
    return kind == FINDING_RESHAPING || kind == FINDING_FORMING;
}

void findings_add(struct findings *findings, struct finding finding);
void findings_free(struct findings *findings);

void findings_encode(struct buffer *body, const struct finding *entries, size_t count);

/* Adds to `findings`. More than `count_max` of them fail the decoder. */
void findings_decode(struct decoder *body, size_t count_max, struct findings *findings);

#endif
