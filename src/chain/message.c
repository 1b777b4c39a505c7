#include "chain/message.h"

#include "chain/commit.h"
#include "chain/copy.h"
#include "chain/receiver.h"
#include "chain/reconfig.h"
#include "kv/evict.h"
#include "node/layout.h"
#include "node/state.h"

struct link *message_begin(struct replica *replica, uint16_t to, enum message_type type,
                           uint64_t session)
{
    struct link *link = peer_chain_link(peer_by_number(replica->node, to));

    if (link == NULL)
        return NULL;

    struct buffer *out = link_begin(link, (uint8_t)type);
    encode_span(out, replica->span);
    encode_u64(out, replica->range.version);
    encode_u64(out, session);
    return link;
}

bool message_send(struct replica *replica, uint16_t to, enum message_type type, uint64_t session)
{
    struct link *link = message_begin(replica, to, type, session);

    if (link != NULL)
        link_end(link);
    return link != NULL;
}

static void dispatch_in_session(struct replica *replica, uint8_t type, struct message *message)
{
    static void (*const receivers[])(struct replica *, struct message *) = {
        [MESSAGE_STATE] = reconfig_receive_state, [MESSAGE_CUT] = reconfig_receive_cut,
        [MESSAGE_PULL] = reconfig_receive_pull,   [MESSAGE_RETRIES] = reconfig_receive_retries,
        [MESSAGE_START] = reconfig_receive_start, [MESSAGE_RECORDS] = receiver_receive,
        [MESSAGE_ACK] = commit_receive_ack,       [MESSAGE_HINTS] = evict_receive_hints,
    };

    receivers[type](replica, message);
}

static void dispatch(struct replica *replica, uint8_t type, struct message *message)
{
    bool is_from_joiner = replica->copy_phase != COPY_NONE && replica->copy_phase != COPY_PARKED &&
                          message->from == replica->copy.number;

    if (is_from_joiner)
        copy_receive(replica, type, message);
    else if (type == MESSAGE_ASK)
        reconfig_receive_ask(replica, message);
    else if (type == MESSAGE_PROBE)
        reconfig_receive_probe(replica, message);
    else if (replica->phase != PHASE_IDLE && message->session == replica->session)
        dispatch_in_session(replica, type, message);
    replica->is_dirty = true;
}

bool message_receive(struct peer *peer, uint8_t type, struct decoder *body)
{
    struct node *node = peer->node;
    const struct map_node *sender = map_node_by_id(node->map, peer->id);
    struct span span = decode_span(body);
    struct message message = {
        .chain_version = decode_u64(body), .body = body, .link = peer->chain.link};

    message.session = decode_u64(body);
    if (body->failed || type < MESSAGE_ASK || type > MESSAGE_HINTS)
        return false;
    if (sender == NULL)
        return true;
    message.from = sender->number;

    struct replica *replica = layout_find(node, span.first);
    if (replica == NULL)
        return true;
    if (span_equal(replica->span, span))
        dispatch(replica, type, &message);
    else if (type == MESSAGE_PROBE && reconfig_heeds(replica, &message))
        layout_reshape(node, span);
    return !body->failed;
}

void message_link_lost(struct peer *peer)
{
    struct node *node = peer->node;
    const struct map_node *other = map_node_by_id(node->map, peer->id);

    for (size_t i = 0; other != NULL && i < node->replica_count; i++) {
        struct replica *replica = node->replicas[i];
        if (replica->copy_phase != COPY_NONE && replica->copy.number == other->number)
            copy_stop(replica);
        if (map_range_position(&replica->range, other->number) >= 0 &&
            (!replica->is_joiner || replica->prober == other->number))
            replica_stop(replica);
    }
}
