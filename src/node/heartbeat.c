#include "node/heartbeat.h"

#include "cluster/map/map_codec.h"
#include "node/state.h"

enum { FRAME_BEAT = FRAME_FIRST_OF_PURPOSE, FRAME_MAP, FRAME_MEMORY_LIMIT };

/* The manager normally delivers a map sooner than this. */
enum { BEATS_BEFORE_PASSING_MAP = 3 };

static void pass_on_changes(struct peer *peer, struct link *link)
{
    const struct map *map = peer->node->site.map;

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

    struct lease_stamp stamp = lease_stamp(&peer->node->site, &peer->neighbour.lease);
    struct buffer *out = link_begin(link, FRAME_BEAT);
    encode_u8(out, (uint8_t)((urgent ? BEAT_URGENT : 0) |
                             (stamp.has_no_subleases ? BEAT_HAS_NO_SUBLEASES : 0) |
                             (peer->shares_range ? BEAT_SHARES_RANGE : 0) |
                             (peer->chain.link != NULL ? BEAT_HAS_CHAIN_LINK : 0)));
    encode_u64(out, stamp.epoch);
    encode_u64(out, stamp.now_ms);
    encode_u64(out, stamp.echo_process_id);
    encode_u64(out, stamp.echo_ms);
    struct clock_reading reading = expiry_clock_read(&peer->node->clock);
    clock_reading_code(ENCODER(out), &reading);
    encode_u16(out, stamp.lease_ms);
    link_end(link);
    link_repeat(link, link_busy_max_ms(peer->node->site.map->value_max_bytes));
    pass_on_changes(peer, link);
}

static bool receive_beat(struct peer *peer, struct decoder *body, unsigned *flags)
{
    struct site *site = &peer->node->site;
    struct lease *lease = &peer->neighbour.lease;
    struct lease_stamp stamp;
    struct clock_reading reading = {0};

    *flags = decode_u8(body);
    stamp.has_no_subleases = *flags & BEAT_HAS_NO_SUBLEASES;
    stamp.epoch = decode_u64(body);
    stamp.now_ms = decode_u64(body);
    stamp.echo_process_id = decode_u64(body);
    stamp.echo_ms = decode_u64(body);
    clock_reading_code(DECODER(body), &reading);
    stamp.lease_ms = decoder_has_more(body) ? decode_u16(body) : 0;
    if (body->failed)
        return false;

    /* A repeat: the peer is alive, but too busy with a large value to answer our beats. The time
     * in it is out of date. */
    if (stamp.now_ms == lease->stamp_ms && stamp.echo_ms == peer->echoed_ms)
        peer->answered_ms = max_u64(peer->answered_ms, site->turn.now_ms);
    else
        expiry_clock_hear(&peer->node->clock, reading);
    peer->echoed_ms = stamp.echo_ms;

    lease_hear(site, lease, &stamp);
    if (lease->held_until_ms != 0)
        peer->answered_ms = max_u64(peer->answered_ms, stamp.echo_ms);
    peer->beats_behind = stamp.epoch < site->map->epoch ? peer->beats_behind + 1 : 0;
    if (*flags & BEAT_SHARES_RANGE)
        peer->wanted_until_ms =
            max_u64(peer->wanted_until_ms, site->turn.now_ms + site->map->failure_timeout_ms);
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

bool heartbeat_receive(struct peer *peer, uint8_t type, struct decoder *body, unsigned *flags)
{
    if (type == FRAME_BEAT)
        return receive_beat(peer, body, flags);
    if (type == FRAME_MAP)
        return receive_map(peer->node, body->rest);
    if (type != FRAME_MEMORY_LIMIT)
        return false;

    uint64_t memory_bytes = decode_u64(body);
    if (memory_bytes != 0)
        room_set_memory_limit(peer->node, memory_bytes);
    return memory_bytes != 0;
}
