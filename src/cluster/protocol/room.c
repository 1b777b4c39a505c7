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

void amount_code(struct coder *coder, struct amount *amount)
{
    code_u64(coder, &amount->bytes);
    code_u64(coder, &amount->keys);
    /* So that they can be added up over a cluster. */
    coder_require(coder, (amount->bytes | amount->keys) >> 51 == 0);
}

void room_report_code(struct coder *coder, struct room_report *room)
{
    amount_code(coder, &room->limit);
    amount_code(coder, &room->held);
    code_u32(coder, &room->held_share);
    code_u8(coder, &room->flags);
}
