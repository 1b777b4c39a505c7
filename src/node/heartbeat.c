#include "node/heartbeat.h"

#include "cluster/map/map_codec.h"
#include "node/state.h"

enum { FRAME_BEAT = FRAME_FIRST_OF_PURPOSE, FRAME_MAP, FRAME_MEMORY_LIMIT };

enum {
    BEAT_URGENT = 1 << 0,
    BEAT_FROM_NEIGHBOUR = 1 << 1,
    BEAT_HAS_CHAIN_LINK = 1 << 2,
};

/* The manager normally delivers a map sooner than this. */
enum { BEATS_BEFORE_PASSING_MAP = 3 };

struct beat {
    uint8_t flags;
    uint64_t epoch;
    uint64_t stamp_ms;
    uint64_t echo_process_id;
    uint64_t echo_ms;
    struct clock_reading clock;
};

static void send_news(struct peer *peer, struct link *link)
{
    const struct map *map = peer->node->map;

    if (peer->beats_behind >= BEATS_BEFORE_PASSING_MAP && peer->offered_epoch != map->epoch) {
        map_encode(link_begin(link, FRAME_MAP), map);
        link_end(link);
        peer->offered_epoch = map->epoch;
    }
    if (peer->memory_bytes != 0) {
        encode_u64(link_begin(link, FRAME_MEMORY_LIMIT), peer->memory_bytes);
        link_end(link);
        peer->memory_bytes = 0;
    }
}

void heartbeat_send(struct peer *peer, bool urgent)
{
    struct link *link = peer->beats_out.link;

    if (!peer->beats_out.is_greeted)
        return;

    struct buffer *out = link_begin(link, FRAME_BEAT);
    encode_u8(out, (uint8_t)((urgent ? BEAT_URGENT : 0) |
                             (peer->is_neighbour ? BEAT_FROM_NEIGHBOUR : 0) |
                             (peer->chain.link != NULL ? BEAT_HAS_CHAIN_LINK : 0)));
    encode_u64(out, peer->node->map->epoch);
    encode_u64(out, peer->node->now_ms);
    encode_u64(out, peer->lease.process_id);
    encode_u64(out, peer->lease.stamp_ms);
    clock_reading_encode(out, expiry_clock_read(&peer->node->clock));
    link_end(link);
    link_repeat(link, link_busy_max_ms(peer->node->map->value_max_bytes));
    send_news(peer, link);
}

/* Returns whether the peer's epoch has changed. */
static bool exchange_leases(struct peer *peer, const struct beat *beat)
{
    struct node *node = peer->node;
    struct lease *lease = &peer->lease;
    bool is_new_epoch = beat->epoch != lease->epoch;
    /* Read afresh: the stamp may have been made after this turn began. */
    uint64_t now_ms = clock_steady_ms(node->env.clock);

    lease->stamp_ms = beat->stamp_ms;
    lease->given_until_ms = now_ms + LEASE_MS + LEASE_MARGIN_MS + 2;
    lease->epoch = beat->epoch;
    if (is_new_epoch)
        lease->epoch_since_ms = now_ms;

    lease->held_until_ms = 0;
    if (beat->echo_process_id == node->process_id && beat->echo_ms != 0 &&
        beat->echo_ms <= now_ms) {
        lease->held_until_ms = beat->echo_ms + LEASE_MS;
        peer->answered_ms = max_u64(peer->answered_ms, beat->echo_ms);
    }
    return is_new_epoch;
}

static bool receive_beat(struct peer *peer, struct decoder *body)
{
    struct node *node = peer->node;
    struct beat beat = {.flags = decode_u8(body)};

    beat.epoch = decode_u64(body);
    beat.stamp_ms = decode_u64(body);
    beat.echo_process_id = decode_u64(body);
    beat.echo_ms = decode_u64(body);
    beat.clock = clock_reading_decode(body);
    if (body->failed)
        return false;

    /* A repeat: the peer is alive, but too busy with a large value to answer our beats. The time
     * in it is out of date. */
    if (beat.stamp_ms == peer->lease.stamp_ms && beat.echo_ms == peer->echoed_ms)
        peer->answered_ms = max_u64(peer->answered_ms, node->now_ms);
    else
        expiry_clock_hear(&node->clock, beat.clock);
    peer->echoed_ms = beat.echo_ms;

    bool is_new_epoch = exchange_leases(peer, &beat);
    peer->beats_behind = beat.epoch < node->map->epoch ? peer->beats_behind + 1 : 0;
    if (beat.flags & BEAT_FROM_NEIGHBOUR)
        peer->wanted_until_ms = max_u64(peer->wanted_until_ms, node->now_ms + SUSPICION_MS);
    for (size_t i = 0; i < node->replica_count; i++) {
        lease_refresh(node->replicas[i]);
        if (is_new_epoch)
            replica_mark_dirty(node->replicas[i]);
    }
    if (!(beat.flags & BEAT_HAS_CHAIN_LINK))
        peer_close_half_open(peer);
    if (beat.flags & BEAT_URGENT)
        heartbeat_send(peer, false);
    return true;
}

static bool receive_map(struct node *node, struct slice bytes)
{
    struct error error;
    const struct map *map = map_decode(bytes, &error);

    if (map == NULL)
        return false;
    membership_offer(node->membership, map);
    map_release(map);
    return true;
}

bool heartbeat_receive(struct peer *peer, uint8_t type, struct decoder *body)
{
    if (type == FRAME_BEAT)
        return receive_beat(peer, body);
    if (type == FRAME_MAP)
        return receive_map(peer->node, body->rest);
    if (type != FRAME_MEMORY_LIMIT)
        return false;

    uint64_t memory_bytes = decode_u64(body);
    if (memory_bytes != 0)
        core_limit_memory(peer->node, memory_bytes);
    return memory_bytes != 0;
}
