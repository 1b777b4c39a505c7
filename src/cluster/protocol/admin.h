/* What an operator can ask of a cluster.
 *
 * Dial any node for LINK_MEMBERSHIP, and after its WELCOME send requests, one at a time. A drain,
 * forget or set is answered as soon as the manager has taken it; the map in later replies shows its
 * progress. It may be repeated, and must be if the manager changes before the map shows it. */
#pragma once

#include "cluster/map/map_settings.h"
#include "cluster/protocol/observation.h"
#include "cluster/protocol/room.h"

enum {
    ADMIN_NAMES_MAX = 64,
    ADMIN_REPLY_MAX_BYTES = 2 * MAP_ENCODED_MAX_BYTES,
};

enum admin_verb {
    ADMIN_STATUS,
    ADMIN_DRAIN,        /* move the nodes' data off, then remove them */
    ADMIN_FORGET,       /* remove dead nodes; if the manager is one, the node asked replaces it */
    ADMIN_CANCEL_DRAIN, /* an older release hangs up on this */
    ADMIN_SET,          /* change a setting; likewise */
};

struct admin_request {
    uint8_t verb;      /* enum admin_verb */
    bool dry_run;      /* only check, and say what would be lost */
    bool accepts_loss; /* forget even a range's last synced member; evict for new copies */
    uint8_t setting;   /* enum map_setting; only ADMIN_SET sends this and `value` */
    uint32_t value;
    size_t name_count;
    /* Each is a node's peer address, its client address, or its id as 16 hexadecimal digits. */
    char names[ADMIN_NAMES_MAX][LINK_ADDRESS_BYTES];
};

enum admin_outcome {
    ADMIN_DONE,
    ADMIN_REFUSED,  /* `text` says why */
    ADMIN_BUSY,     /* `text` says why not; that may pass within a second or two */
    ADMIN_REDIRECT, /* ask the manager, whose address is `text` */
};

enum node_condition {
    NODE_UP,
    NODE_DOWN,
    NODE_LEAVING,
    NODE_FAILING, /* reports ranges that it cannot use */
    NODE_CUT_OFF, /* it and another live node cannot reach each other */
    NODE_RESTING, /* gets no new ranges for a while, because it was failing or cut off for long */
};

struct admin_node {
    uint16_t number;
    uint8_t condition; /* enum node_condition */
    uint8_t release;   /* enum release; RELEASE_FIRST if the manager has not heard it */
    uint64_t used_bytes;
    uint64_t items;
    struct room_report room;
    struct amount missing; /* the room that it lacks for copies, which wait for it */
};

#define ADMIN_TIME_UNKNOWN UINT64_MAX

/* A copy in progress. */
struct admin_move {
    struct span span;
    uint16_t from;
    uint16_t to;
    uint64_t copied_bytes;
    uint64_t total_bytes;
    uint64_t left_ms; /* or ADMIN_TIME_UNKNOWN */
};

struct admin_reply {
    uint8_t outcome; /* enum admin_outcome */
    struct error text;
    const struct map *map; /* NULL if the node has none */
    bool from_manager;     /* if not, the map may be old and there are no nodes or moves */

    /* Of a drain or forget: the nodes that it named. */
    uint64_t ids[ADMIN_NAMES_MAX];
    size_t id_count;
    uint32_t doubtful_ranges; /* whose remaining copies may be stale, though the map says not */

    /* Of ADMIN_STATUS. A redirection has the viewpoint too. */
    struct viewpoint viewpoint;
    struct admin_node *nodes;
    size_t node_count;
    struct admin_move *moves;
    size_t move_count;
};

/* Also raises the link's frame limit, for the reply. */
void admin_send_request(struct link *link, const struct admin_request *request);
bool admin_decode_request(struct decoder *body, struct admin_request *request);

void admin_send_reply(struct link *link, const struct admin_reply *reply);

/* Reads the frame that answers a request. Free the reply, whatever the result. */
bool admin_receive_reply(uint8_t type, struct decoder *body, struct admin_reply *reply,
                         struct error *error);
void admin_reply_free(struct admin_reply *reply);

/* Gives the reply an outcome other than ADMIN_DONE, and formats its text. Returns false. */
#define admin_reject(reply, why, ...)                                                              \
    ((reply)->outcome = (why), error_set(&(reply)->text, __VA_ARGS__))
#define ADMIN_NODE_IS_RUNNING "node %s is running; use `fawnd drain`, or stop it first"

/* Replaces a redirection with the reply that it led to, but keeps its viewpoint: a status is of
 * the node that was asked. Takes over `next`. */
void admin_reply_follow(struct admin_reply *reply, struct admin_reply *next);

/* Whether the request that this reply answers named this node. */
bool admin_names(const struct admin_reply *reply, uint64_t id);

/* Whether forgetting the nodes that the reply names gives up the range's data. */
bool admin_would_lose(const struct admin_reply *reply, const struct map_range *range);

const char *node_condition_name(enum node_condition condition);
