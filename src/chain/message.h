/* The frames on the link between two nodes that share chains. Each starts with the span, the chain
 * version and the incarnation that it is for. doc/chains.md has the rest of each. */
#pragma once

#include "base/link.h"
#include "base/span.h"
#include "cluster/protocol/hello.h"

struct replica;

enum message_type {
    MESSAGE_ASK = FRAME_FIRST_OF_PURPOSE, /* to the prober: "I have left this incarnation" */
    MESSAGE_PROBE,
    MESSAGE_STATE,
    MESSAGE_CUT,
    MESSAGE_PULL,
    MESSAGE_RETRIES,
    MESSAGE_START,
    MESSAGE_RECORDS,
    MESSAGE_ACK,
    MESSAGE_USER, /* from the chain's user on a member to that on the head */
};

struct message {
    enum message_type type;
    struct span span;
    uint64_t chain_version;
    uint64_t incarnation;
    uint16_t from;
    struct decoder *body;
    struct link *link; /* that it came on */
};

/* The room that is left on the fullest of some members. */
struct headroom {
    uint64_t bytes;
    uint64_t spare_bytes;   /* for deletes, which may use the reserve */
    uint64_t largest_bytes; /* no eviction could make room for more */
    uint64_t share_bytes;   /* what one range may have in flight, since all share the room */
    uint64_t keys;          /* free entries in the index */
    uint64_t wanted_floor;  /* one of them would have room if all below this version were evicted */
    bool will_grow;
    bool is_tight; /* room is short, and syncing would make more */
};

/* What flows up a chain: how far the acknowledging member and all after it have come. */
struct ack {
    uint64_t consumed_bytes; /* of the entries that it was sent in this incarnation */
    uint64_t committed;
    uint64_t synced;
    struct headroom headroom;
};

/* What flows down a chain ahead of each batch of entries, and on its own when it changes. */
struct records_header {
    uint64_t synced;         /* on every member before the receiver */
    uint64_t stable_floor;   /* for a joiner: it need not keep what is below */
    uint64_t total_bytes;    /* for a joiner: how much the sender holds */
    uint64_t evicting_floor; /* this and the next two: see `struct directives` */
    uint64_t demand_bytes;
    bool wants_sync;
    bool is_caught_up; /* for a joiner: the sender has had nothing more to send */
};

/* The longest frame that a link between nodes accepts: a value, and room for a window of records,
 * a map or a retry table. */
static inline size_t message_max_bytes(size_t value_max_bytes)
{
    return value_max_bytes + 64 * MIB;
}

/* Starts a message to node `to`, or returns NULL if there is no link to it. Encode the rest into
 * the link's output, then call link_end(). */
struct link *message_begin(const struct replica *replica, uint16_t to, enum message_type type,
                           uint64_t incarnation);

/* Sends a message that has no body. Returns false if there is no link. */
bool message_send(const struct replica *replica, uint16_t to, enum message_type type,
                  uint64_t incarnation);

/* Fills in all but `from` and `link`. Returns false if the frame is malformed. */
bool message_decode(struct message *message, uint8_t type, struct decoder *body);

void ack_encode(struct buffer *out, const struct ack *ack);
struct ack ack_decode(struct decoder *in);
void records_header_encode(struct buffer *out, const struct records_header *header);
struct records_header records_header_decode(struct decoder *in);
