#include "cluster/protocol/room.h"

struct room_report room_guess(uint64_t capacity_bytes, struct amount log, uint32_t share)
{
    return (struct room_report){.limit = {capacity_bytes - capacity_bytes / 12, UINT64_MAX},
                                .held = log,
                                .held_share = share,
                                .flags = ROOM_EVICTS};
}

double room_fullness(struct amount held, struct amount limit)
{
    double by_bytes = (double)held.bytes / (double)max_u64(limit.bytes, 1);
    double by_keys = (double)held.keys / (double)max_u64(limit.keys, 1);

    return by_bytes > by_keys ? by_bytes : by_keys;
}

void amount_encode(struct buffer *out, struct amount amount)
{
    encode_u64(out, amount.bytes);
    encode_u64(out, amount.keys);
}

struct amount amount_decode(struct decoder *in)
{
    struct amount amount = {.bytes = decode_u64(in)};

    amount.keys = decode_u64(in);
    /* So that they can be added up over a cluster. */
    decoder_require(in, (amount.bytes | amount.keys) >> 51 == 0);
    return amount;
}

void room_report_encode(struct buffer *out, const struct room_report *room)
{
    amount_encode(out, room->limit);
    amount_encode(out, room->held);
    encode_u32(out, room->held_share);
    encode_u8(out, room->flags);
}

struct room_report room_report_decode(struct decoder *in)
{
    struct room_report room = {.limit = amount_decode(in)};

    room.held = amount_decode(in);
    room.held_share = decode_u32(in);
    room.flags = decode_u8(in);
    return room;
}
