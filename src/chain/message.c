#include "chain/message.h"

#include "chain/state.h"

enum { ACK_WILL_GROW = 1 << 0, ACK_IS_TIGHT = 1 << 1 };
enum { HEADER_WANTS_SYNC = 1 << 0, HEADER_IS_CAUGHT_UP = 1 << 1 };

struct link *message_begin(const struct replica *replica, uint16_t to, enum message_type type,
                           uint64_t incarnation)
{
    const struct neighbour *neighbour = site_neighbour_by_number(replica->site, to);

    if (neighbour == NULL || neighbour->link == NULL)
        return NULL;

    struct buffer *out = link_begin(neighbour->link, (uint8_t)type);
    encode_span(out, replica->span);
    encode_u64(out, replica->place.range.version);
    encode_u64(out, incarnation);
    return neighbour->link;
}

bool message_send(const struct replica *replica, uint16_t to, enum message_type type,
                  uint64_t incarnation)
{
    struct link *link = message_begin(replica, to, type, incarnation);

    if (link != NULL)
        link_end(link);
    return link != NULL;
}

bool message_decode(struct message *message, uint8_t type, struct decoder *body)
{
    *message = (struct message){.type = type, .span = decode_span(body), .body = body};
    message->chain_version = decode_u64(body);
    message->incarnation = decode_u64(body);
    return !body->failed && type >= MESSAGE_ASK && type <= MESSAGE_USER;
}

void ack_encode(struct buffer *out, const struct ack *ack)
{
    encode_u64(out, ack->consumed_bytes);
    encode_u64(out, ack->committed);
    encode_u64(out, ack->synced);
    encode_u64(out, ack->headroom.bytes);
    encode_u64(out, ack->headroom.spare_bytes);
    encode_u64(out, ack->headroom.largest_bytes);
    encode_u64(out, ack->headroom.share_bytes);
    encode_u64(out, ack->headroom.keys);
    encode_u64(out, ack->headroom.wanted_floor);
    encode_u8(out, (uint8_t)((ack->headroom.will_grow ? ACK_WILL_GROW : 0) |
                             (ack->headroom.is_tight ? ACK_IS_TIGHT : 0)));
}

struct ack ack_decode(struct decoder *in)
{
    struct ack ack = {.consumed_bytes = decode_u64(in)};

    ack.committed = decode_u64(in);
    ack.synced = decode_u64(in);
    ack.headroom.bytes = decode_u64(in);
    ack.headroom.spare_bytes = decode_u64(in);
    ack.headroom.largest_bytes = decode_u64(in);
    ack.headroom.share_bytes = decode_u64(in);
    ack.headroom.keys = decode_u64(in);
    ack.headroom.wanted_floor = decode_u64(in);
    uint8_t flags = decode_u8(in);
    ack.headroom.will_grow = flags & ACK_WILL_GROW;
    ack.headroom.is_tight = flags & ACK_IS_TIGHT;
    return ack;
}

void records_header_encode(struct buffer *out, const struct records_header *header)
{
    encode_u64(out, header->synced);
    encode_u64(out, header->stable_floor);
    encode_u64(out, header->total_bytes);
    encode_u64(out, header->evicting_floor);
    encode_u64(out, header->demand_bytes);
    encode_u8(out, (uint8_t)((header->wants_sync ? HEADER_WANTS_SYNC : 0) |
                             (header->is_caught_up ? HEADER_IS_CAUGHT_UP : 0)));
}

struct records_header records_header_decode(struct decoder *in)
{
    struct records_header header = {.synced = decode_u64(in)};

    header.stable_floor = decode_u64(in);
    header.total_bytes = decode_u64(in);
    header.evicting_floor = decode_u64(in);
    header.demand_bytes = decode_u64(in);
    uint8_t flags = decode_u8(in);
    header.wants_sync = flags & HEADER_WANTS_SYNC;
    header.is_caught_up = flags & HEADER_IS_CAUGHT_UP;
    return header;
}
