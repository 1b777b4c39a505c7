#include "node/peer.h"

#include "base/memory.h"
#include "node/heartbeat.h"
#include "node/state.h"

static uint32_t timeout_ms(const struct node *node)
{
    return node->site.map->failure_timeout_ms;
}

static struct peer *peer_of(struct list *entry)
{
    return CONTAINER_OF(entry, struct peer, neighbour.entry);
}

static struct peer *want_peer(struct node *node, uint64_t id)
{
    struct neighbour *known = site_neighbour(&node->site, id);
    struct peer *peer = known == NULL ? NULL : peer_of(&known->entry);

    if (peer == NULL) {
        peer = memory_zeroed(1, sizeof *peer);
        peer->node = node;
        peer->neighbour.id = id;
        /* One that is busy with a large value cannot take new links, or repeat beats on them. */
        peer->answered_ms =
            node->site.turn.now_ms + link_busy_max_ms(node->site.map->value_max_bytes);
        peer->beats_out = (struct peer_link){.peer = peer, .purpose = LINK_HEARTBEAT};
        peer->beats_in = peer->beats_out;
        peer->chain = (struct peer_link){.peer = peer, .purpose = LINK_CHAIN};
        list_append(&node->site.neighbours, &peer->neighbour.entry);
    }
    peer->wanted_until_ms = node->site.turn.now_ms + 2UL * timeout_ms(node);
    return peer;
}

/* Ends every incarnation that may have lost a message to or from the peer. */
static void lose_chain_link(struct peer *peer)
{
    const struct site *site = &peer->node->site;
    const struct map_node *other = map_node_by_id(site->map, peer->neighbour.id);

    peer->neighbour.link = NULL;
    for (size_t i = 0; other != NULL && i < site->replica_count; i++)
        replica_link_lost(site->replicas[i], other->number);
}

static void channel_ended(struct peer_link *channel)
{
    bool was_greeted = channel->is_greeted;

    channel->link = NULL;
    channel->is_greeted = false;
    if (was_greeted && channel->purpose == LINK_CHAIN)
        lose_chain_link(channel->peer);
}

static void close_channel(struct peer_link *channel)
{
    if (channel->link == NULL)
        return;
    link_close(channel->link);
    channel_ended(channel);
}

static void channel_greeted(struct peer_link *channel)
{
    struct peer *peer = channel->peer;

    channel->is_greeted = true;
    channel->link->frame_max_bytes = message_max_bytes(peer->node->site.map->value_max_bytes);
    peer->was_refused = false;
    if (channel == &peer->beats_out) {
        peer->offered_epoch = 0;
        heartbeat_send(peer, true);
    }
    if (channel == &peer->chain) {
        peer->neighbour.link = channel->link;
        site_mark_dirty(&peer->node->site);
    }
}

static void receive_welcome(struct peer_link *channel, uint8_t type, struct decoder *body)
{
    struct peer *peer = channel->peer;
    struct node *node = peer->node;
    struct hello hello;
    struct error error;

    if (hello_receive(FRAME_WELCOME, type, body, node->site.map->cluster_id, &hello, &error)) {
        if (hello.node_id == peer->neighbour.id) {
            channel_greeted(channel);
            return;
        }
        error_set(&error, "another node answers there now");
    }
    if (!peer->was_refused)
        log_info(node->site.env.log, "no link to %s: %s", channel->link->remote, error.text);
    peer->was_refused = true;
    close_channel(channel);
}

/* Returns false if the frame is malformed. */
static bool receive_message(struct peer *peer, uint8_t type, struct decoder *body)
{
    const struct site *site = &peer->node->site;
    const struct map_node *sender = map_node_by_id(site->map, peer->neighbour.id);
    struct message message;

    if (!message_decode(&message, type, body))
        return false;

    struct replica *replica = site_replica(site, message.span.first);
    if (sender == NULL || replica == NULL)
        return true;
    message.from = sender->number;
    message.link = peer->chain.link;
    if (!span_equal(replica->span, message.span) && reconfig_heeds_probe(replica, &message)) {
        layout_reshape(peer->node, message.span);
        replica = site_replica(site, message.span.first);
    }
    if (span_equal(replica->span, message.span))
        replica_receive(replica, &message);
    return !body->failed;
}

static bool receive_heartbeat(struct peer *peer, uint8_t type, struct decoder *body)
{
    unsigned flags = BEAT_HAS_CHAIN_LINK;

    if (!heartbeat_receive(peer, type, body, &flags))
        return false;
    /* An idle link would not notice that its other end went in a power cut or a partition. A new
     * one is left alone, since the beat may be older. */
    if (!(flags & BEAT_HAS_CHAIN_LINK) &&
        peer->node->site.turn.now_ms > peer->chain.opened_ms + timeout_ms(peer->node))
        close_channel(&peer->chain);
    if (flags & BEAT_URGENT)
        heartbeat_send(peer, false);
    return true;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct peer_link *channel = link->owner;
    struct peer *peer = channel->peer;

    if (!channel->is_greeted) {
        receive_welcome(channel, type, body);
        return true;
    }
    if (channel == &peer->chain)
        return receive_message(peer, type, body);
    return channel == &peer->beats_in && receive_heartbeat(peer, type, body);
}

static void on_closed(struct link *link, const char *reason)
{
    struct peer_link *channel = link->owner;

    if (channel->is_greeted && channel->purpose == LINK_CHAIN)
        log_info(channel->peer->node->site.env.log, "lost the link to %s: %s", link->remote,
                 reason);
    channel_ended(channel);
}

static const struct link_handler handler = {.frame = on_frame, .closed = on_closed};

static void dial(struct peer_link *channel, const char *address)
{
    struct node *node = channel->peer->node;
    struct hello hello = membership_hello(node->membership, channel->purpose);

    if (channel->link != NULL)
        return;
    channel->link = link_dial(node->site.env.network, address, &handler, channel);
    channel->opened_ms = node->site.turn.now_ms;
    hello_send(channel->link, FRAME_HELLO, &hello);
}

static void dial_missing(struct peer *peer)
{
    const struct map_node *other = map_node_by_id(peer->node->site.map, peer->neighbour.id);

    if (other == NULL || peer->node->site.env.network == NULL || peer->node->site.has_moved)
        return;
    dial(&peer->beats_out, other->peer_address);
    if (peer->shares_range && peer->node->site.id < peer->neighbour.id)
        dial(&peer->chain, other->peer_address);
}

void peers_accept(struct node *node, struct link *link, const struct hello *from)
{
    struct peer *peer = want_peer(node, from->node_id);
    struct peer_link *channel = from->purpose == LINK_CHAIN ? &peer->chain : &peer->beats_in;

    /* Whatever the old link still holds is older than what the new one will bring. */
    close_channel(channel);
    link->handler = &handler;
    link->owner = channel;
    channel->link = link;
    channel->opened_ms = node->site.turn.now_ms;
    channel_greeted(channel);
    if (channel == &peer->beats_in)
        lease_meet(&peer->neighbour.lease, from->process_id);
    dial_missing(peer);
}

static void add_neighbours(struct node *node, const uint16_t *numbers, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (numbers[i] != node->site.number && numbers[i] != MAP_NO_NODE)
            want_peer(node, map_node_by_number(node->site.map, numbers[i])->id)->shares_range =
                true;
    }
}

void peers_adopt(struct node *node)
{
    LIST_EACH(at, &node->site.neighbours) {
        if (peer_of(at)->shares_range)
            want_peer(node, peer_of(at)->neighbour.id)->shares_range = false;
    }
    for (size_t i = 0; i < node->site.map->range_count; i++) {
        const struct map_range *range = &node->site.map->ranges[i];
        if (!site_is_involved(&node->site, range))
            continue;
        add_neighbours(node, range->members, range->member_count);
        add_neighbours(node, range->targets, range->target_count);
        add_neighbours(node, &range->joiner, 1);
    }
    LIST_EACH(at, &node->site.neighbours) {
        heartbeat_send(peer_of(at), true);
        dial_missing(peer_of(at));
    }
}

static bool is_silent(const struct peer *peer)
{
    return peer->node->site.turn.now_ms > peer->answered_ms + timeout_ms(peer->node) + HEARTBEAT_MS;
}

/* After a partition, a fresh connection gets through long before an old one retransmits. */
static void close_if_stuck(struct peer_link *channel)
{
    if ((is_silent(channel->peer) || !channel->is_greeted) &&
        channel->peer->node->site.turn.now_ms >
            channel->opened_ms + timeout_ms(channel->peer->node))
        close_channel(channel);
}

static void free_peer(struct peer *peer)
{
    close_channel(&peer->beats_out);
    close_channel(&peer->beats_in);
    close_channel(&peer->chain);
    list_remove(&peer->neighbour.entry);
    free(peer);
}

void peers_tick(struct node *node)
{
    LIST_EACH(at, &node->site.neighbours) {
        struct peer *peer = peer_of(at);
        if (!peer->shares_range && node->site.turn.now_ms > peer->wanted_until_ms) {
            /* Sends no more beats, and so no more leases, from here on. */
            close_channel(&peer->beats_out);
            if (node->site.turn.now_ms > peer->neighbour.lease.given_until_ms)
                free_peer(peer);
            continue;
        }

        bool was_paused = node->site.turn.now_ms > node->timers.ticked_ms + timeout_ms(node) / 2;
        if (was_paused)
            peer->answered_ms = max_u64(peer->answered_ms, node->site.turn.now_ms);
        close_if_stuck(&peer->beats_out);
        close_if_stuck(&peer->beats_in);
        close_if_stuck(&peer->chain);
        heartbeat_send(peer, was_paused || node->site.turn.has_clients);
        dial_missing(peer);
    }
}

void peers_renew_leases(struct node *node)
{
    LIST_EACH(at, &node->site.neighbours) {
        if (peer_of(at)->shares_range)
            heartbeat_send(peer_of(at), true);
    }
}

void peers_announce_memory_limit(struct node *node, uint64_t memory_bytes)
{
    for (size_t i = 0; i < node->site.map->node_count; i++) {
        const struct map_node *other = &node->site.map->nodes[i];
        if (other->id == node->site.id || other->down)
            continue;
        struct peer *peer = want_peer(node, other->id);
        peer->memory_bytes = memory_bytes;
        heartbeat_send(peer, false);
        dial_missing(peer);
    }
}

bool peers_have_map(const struct node *node)
{
    LIST_EACH(at, &node->site.neighbours) {
        const struct peer *peer = peer_of(at);
        if (peer->beats_in.is_greeted && !is_silent(peer) &&
            peer->neighbour.lease.epoch < node->site.map->epoch)
            return false;
    }
    return true;
}

void peers_report(const struct node *node, struct report *report)
{
    LIST_EACH(at, &node->site.neighbours) {
        const struct peer *peer = peer_of(at);
        if (peer->shares_range && is_silent(peer) &&
            report->unreachable_count < REPORT_UNREACHABLE_MAX)
            report->unreachable[report->unreachable_count++] =
                map_node_by_id(node->site.map, peer->neighbour.id)->number;
    }
}

void peers_free(struct node *node)
{
    LIST_EACH(at, &node->site.neighbours)
        free_peer(peer_of(at));
}
