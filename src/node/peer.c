#include "node/peer.h"

#include "base/memory.h"
#include "chain/message.h"
#include "kv/wire.h"
#include "node/heartbeat.h"
#include "node/state.h"

/* Longer than a lease, so that a peer is not forgotten while it holds one. */
enum { LINGER_MS = 2 * SUSPICION_MS };

static struct peer *peer_of(struct list *entry)
{
    return CONTAINER_OF(entry, struct peer, entry);
}

struct peer *peer_by_id(const struct node *node, uint64_t id)
{
    LIST_EACH(at, &node->peers) {
        if (peer_of(at)->id == id)
            return peer_of(at);
    }
    return NULL;
}

struct peer *peer_by_number(const struct node *node, uint16_t number)
{
    const struct map_node *other = map_node_by_number(node->map, number);

    return other == NULL ? NULL : peer_by_id(node, other->id);
}

struct link *peer_chain_link(const struct peer *peer)
{
    return peer != NULL && peer->chain.is_greeted ? peer->chain.link : NULL;
}

static struct peer *want_peer(struct node *node, uint64_t id)
{
    struct peer *peer = peer_by_id(node, id);

    if (peer == NULL) {
        peer = memory_zeroed(1, sizeof *peer);
        peer->node = node;
        peer->id = id;
        /* One that is busy with a large value cannot take new links, or repeat beats on them. */
        peer->answered_ms = node->now_ms + link_busy_max_ms(node->map->value_max_bytes);
        peer->beats_out = (struct channel){.peer = peer, .purpose = LINK_HEARTBEAT};
        peer->beats_in = peer->beats_out;
        peer->chain = (struct channel){.peer = peer, .purpose = LINK_CHAIN};
        list_append(&node->peers, &peer->entry);
    }
    peer->wanted_until_ms = node->now_ms + LINGER_MS;
    return peer;
}

static void channel_ended(struct channel *channel)
{
    bool was_greeted = channel->is_greeted;

    channel->link = NULL;
    channel->is_greeted = false;
    if (was_greeted && channel->purpose == LINK_CHAIN)
        message_link_lost(channel->peer);
}

static void close_channel(struct channel *channel)
{
    if (channel->link == NULL)
        return;
    link_close(channel->link);
    channel_ended(channel);
}

void peer_close_half_open(struct peer *peer)
{
    if (peer->node->now_ms > peer->chain.opened_ms + SUSPICION_MS)
        close_channel(&peer->chain);
}

static void channel_greeted(struct channel *channel)
{
    struct peer *peer = channel->peer;

    channel->is_greeted = true;
    channel->link->frame_max_bytes = wire_frame_max_bytes(peer->node->map->value_max_bytes);
    peer->was_refused = false;
    if (channel == &peer->beats_out) {
        peer->offered_epoch = 0;
        heartbeat_send(peer, true);
    }
    if (channel == &peer->chain)
        core_nudge_all(peer->node);
}

static void receive_welcome(struct channel *channel, uint8_t type, struct decoder *body)
{
    struct peer *peer = channel->peer;
    struct node *node = peer->node;
    struct hello hello;
    struct error error;

    if (hello_receive(FRAME_WELCOME, type, body, node->map->cluster_id, &hello, &error)) {
        if (hello.node_id == peer->id) {
            channel_greeted(channel);
            return;
        }
        error_set(&error, "another node answers there now");
    }
    if (!peer->was_refused)
        log_info(node->env.log, "no link to %s: %s", channel->link->remote, error.text);
    peer->was_refused = true;
    close_channel(channel);
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct channel *channel = link->owner;
    struct peer *peer = channel->peer;

    if (!channel->is_greeted) {
        receive_welcome(channel, type, body);
        return true;
    }
    if (channel == &peer->chain)
        return message_receive(peer, type, body);
    return channel == &peer->beats_in && heartbeat_receive(peer, type, body);
}

static void on_closed(struct link *link, const char *reason)
{
    struct channel *channel = link->owner;

    if (channel->is_greeted && channel->purpose == LINK_CHAIN)
        log_info(channel->peer->node->env.log, "lost the link to %s: %s", link->remote, reason);
    channel_ended(channel);
}

static const struct link_handler handler = {.frame = on_frame, .closed = on_closed};

static void dial(struct channel *channel, const char *address)
{
    struct node *node = channel->peer->node;
    struct hello hello = membership_hello(node->membership, channel->purpose);

    if (channel->link != NULL)
        return;
    channel->link = link_dial(node->env.network, address, &handler, channel);
    channel->opened_ms = node->now_ms;
    hello_send(channel->link, FRAME_HELLO, &hello);
}

static void dial_missing(struct peer *peer)
{
    const struct map_node *other = map_node_by_id(peer->node->map, peer->id);

    if (other == NULL || peer->node->env.network == NULL || peer->node->has_moved)
        return;
    dial(&peer->beats_out, other->peer_address);
    if (peer->is_neighbour && peer->node->id < peer->id)
        dial(&peer->chain, other->peer_address);
}

void peers_accept(struct node *node, struct link *link, const struct hello *from)
{
    struct peer *peer = want_peer(node, from->node_id);
    struct channel *channel = from->purpose == LINK_CHAIN ? &peer->chain : &peer->beats_in;

    /* Whatever the old link still holds is older than what the new one will bring. */
    close_channel(channel);
    link->handler = &handler;
    link->owner = channel;
    channel->link = link;
    channel->opened_ms = node->now_ms;
    channel_greeted(channel);
    if (channel == &peer->beats_in) {
        peer->lease.process_id = from->process_id;
        peer->lease.stamp_ms = 0;
    }
    dial_missing(peer);
}

static void add_neighbours(struct node *node, const uint16_t *numbers, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (numbers[i] != node->number && numbers[i] != MAP_NO_NODE)
            want_peer(node, map_node_by_number(node->map, numbers[i])->id)->is_neighbour = true;
    }
}

void peers_adopt(struct node *node)
{
    LIST_EACH(at, &node->peers) {
        if (peer_of(at)->is_neighbour)
            want_peer(node, peer_of(at)->id)->is_neighbour = false;
    }
    for (size_t i = 0; i < node->map->range_count; i++) {
        const struct map_range *range = &node->map->ranges[i];
        if (!core_is_involved(node, range))
            continue;
        add_neighbours(node, range->members, range->member_count);
        add_neighbours(node, range->targets, range->target_count);
        add_neighbours(node, &range->joiner, 1);
    }
    LIST_EACH(at, &node->peers) {
        heartbeat_send(peer_of(at), true);
        dial_missing(peer_of(at));
    }
}

static bool is_silent(const struct peer *peer)
{
    return peer->node->now_ms > peer->answered_ms + SUSPICION_MS + HEARTBEAT_MS;
}

/* After a partition, a fresh connection gets through long before an old one retransmits. */
static void close_if_stuck(struct channel *channel)
{
    if ((is_silent(channel->peer) || !channel->is_greeted) &&
        channel->peer->node->now_ms > channel->opened_ms + SUSPICION_MS)
        close_channel(channel);
}

static void free_peer(struct peer *peer)
{
    close_channel(&peer->beats_out);
    close_channel(&peer->beats_in);
    close_channel(&peer->chain);
    list_remove(&peer->entry);
    free(peer);
}

void peers_tick(struct node *node)
{
    bool was_paused = node->now_ms > node->ticked_ms + SUSPICION_MS / 2;

    LIST_EACH(at, &node->peers) {
        struct peer *peer = peer_of(at);
        if (!peer->is_neighbour && node->now_ms > peer->wanted_until_ms) {
            /* Sends no more beats, and so no more leases, from here on. */
            close_channel(&peer->beats_out);
            if (node->now_ms > peer->lease.given_until_ms)
                free_peer(peer);
            continue;
        }
        if (was_paused)
            peer->answered_ms = max_u64(peer->answered_ms, node->now_ms);
        close_if_stuck(&peer->beats_out);
        close_if_stuck(&peer->beats_in);
        close_if_stuck(&peer->chain);
        heartbeat_send(peer, was_paused);
        dial_missing(peer);
    }
}

void peers_announce_memory_limit(struct node *node, uint64_t memory_bytes)
{
    for (size_t i = 0; i < node->map->node_count; i++) {
        const struct map_node *other = &node->map->nodes[i];
        if (other->id == node->id || other->down)
            continue;
        struct peer *peer = want_peer(node, other->id);
        peer->memory_bytes = memory_bytes;
        heartbeat_send(peer, false);
        dial_missing(peer);
    }
}

bool peers_have_map(const struct node *node)
{
    LIST_EACH(at, &node->peers) {
        const struct peer *peer = peer_of(at);
        if (peer->beats_in.is_greeted && !is_silent(peer) && peer->lease.epoch < node->map->epoch)
            return false;
    }
    return true;
}

void peers_report(const struct node *node, struct report *report)
{
    LIST_EACH(at, &node->peers) {
        const struct peer *peer = peer_of(at);
        if (peer->is_neighbour && is_silent(peer) &&
            report->unreachable_count < REPORT_UNREACHABLE_MAX)
            report->unreachable[report->unreachable_count++] =
                map_node_by_id(node->map, peer->id)->number;
    }
}

void peers_free(struct node *node)
{
    LIST_EACH(at, &node->peers)
        free_peer(peer_of(at));
}
