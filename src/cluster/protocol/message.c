#include "cluster/protocol/message.h"

#include "cluster/map/map_codec.h"

enum {
    FLAG_MANAGES = 1 << 0,
    FLAG_HEARS_MANAGER = 1 << 1,
    FLAG_PROMISED_ELSEWHERE = 1 << 2,
    FLAG_NEVER_MANAGED = 1 << 3,
};

void message_send_introduction(struct link *link, const struct introduction *introduction)
{
    struct buffer *body = link_begin(link, FRAME_INTRODUCTION);

    map_encode_node(body, &introduction->node);
    encode_u64(body, introduction->process_id);
    encode_u64(body, introduction->known_epoch);
    encode_u32(body, introduction->value_max_bytes);
    encode_u8(body, introduction->release);
    link_end(link);
}

bool message_decode_introduction(struct decoder *body, struct introduction *introduction)
{
    map_decode_node(body, &introduction->node);
    introduction->process_id = decode_u64(body);
    introduction->known_epoch = decode_u64(body);
    introduction->value_max_bytes = decode_u32(body);
    introduction->release = decoder_has_more(body) ? decode_u8(body) : RELEASE_FIRST;
    return decoder_require(body, introduction->process_id != 0 &&
                                     introduction->node.peer_address[0] != '\0');
}

/* RANGE_NO_ROOM travels as RANGE_UNUSABLE with a size, which an older manager can act on too. */
static void encode_range(struct buffer *body, const struct report_range *range)
{
    encode_span(body, range->span);
    encode_u64(body, range->version);
    encode_u8(body, range->status == RANGE_NO_ROOM ? RANGE_UNUSABLE : range->status);
    encode_u64(body, range->copied_bytes);
    encode_u64(body, range->total_bytes);
    if (range->status == RANGE_STALE)
        encode_u64(body, range->last_record);
}

static void decode_range(struct decoder *body, struct report_range *range)
{
    range->span = decode_span(body);
    range->version = decode_u64(body);
    range->status = decode_u8(body);
    range->copied_bytes = decode_u64(body);
    range->total_bytes = decode_u64(body);
    range->last_record = range->status == RANGE_STALE ? decode_u64(body) : 0;
    decoder_require(body, range->status <= RANGE_STALE);
    if (range->status == RANGE_UNUSABLE && range->total_bytes != 0)
        range->status = RANGE_NO_ROOM;
}

void message_send_heartbeat(struct link *link, const struct heartbeat *heartbeat)
{
    const struct report *report = &heartbeat->report;
    struct buffer *body = link_begin(link, FRAME_HEARTBEAT);

    encode_u64(body, heartbeat->epoch);
    encode_u8(body, heartbeat->leaving);
    encode_u64(body, report->capacity_bytes);
    encode_u64(body, report->used_bytes);
    encode_u64(body, report->items);
    encode_u16(body, (uint16_t)report->range_count);
    for (size_t i = 0; i < report->range_count; i++)
        encode_range(body, &report->ranges[i]);
    encode_u16(body, (uint16_t)report->unreachable_count);
    for (size_t i = 0; i < report->unreachable_count; i++)
        encode_u16(body, report->unreachable[i]);
    clock_reading_encode(body, heartbeat->clock);
    if (room_is_known(&report->room))
        room_report_encode(body, &report->room);
    link_end(link);
}

bool message_decode_heartbeat(struct decoder *body, struct heartbeat *heartbeat)
{
    struct report *report = &heartbeat->report;

    heartbeat->epoch = decode_u64(body);
    heartbeat->leaving = decode_u8(body) != 0;
    report->capacity_bytes = decode_u64(body);
    report->used_bytes = decode_u64(body);
    report->items = decode_u64(body);
    report->range_count = decode_u16(body);
    if (report->range_count > REPORT_RANGES_MAX)
        return false;
    for (size_t i = 0; i < report->range_count; i++)
        decode_range(body, &report->ranges[i]);
    report->unreachable_count = decode_u16(body);
    if (report->unreachable_count > REPORT_UNREACHABLE_MAX)
        return false;
    for (size_t i = 0; i < report->unreachable_count; i++)
        report->unreachable[i] = decode_u16(body);
    heartbeat->clock = clock_reading_decode(body);
    report->room = decoder_has_more(body) ? room_report_decode(body) : (struct room_report){0};
    return !body->failed;
}

void message_send_probe(struct link *link, const struct probe_question *question)
{
    struct buffer *body = link_begin(link, FRAME_PROBE);

    encode_u64(body, question->known_epoch);
    encode_u8(body, question->wants_promise);
    encode_u8(body, question->wants_observations);
    if (!question->wants_observations)
        encode_u64(body, question->store_id);
    link_end(link);
}

bool message_decode_probe(struct decoder *body, struct probe_question *question)
{
    question->known_epoch = decode_u64(body);
    question->wants_promise = decode_u8(body) != 0;
    question->wants_observations = decoder_has_more(body) && decode_u8(body) != 0;
    question->store_id = decoder_has_more(body) ? decode_u64(body) : STORE_ID_UNKNOWN;
    return !body->failed;
}

void message_send_answer(struct link *link, const struct node_answer *answer)
{
    struct buffer *body = link_begin(link, FRAME_ANSWER);

    encode_u64(body, answer->known_epoch);
    encode_u64(body, answer->unix_ms);
    encode_u8(body, flag_if(answer->manages, FLAG_MANAGES) |
                        flag_if(answer->hears_manager, FLAG_HEARS_MANAGER) |
                        flag_if(answer->promised_elsewhere, FLAG_PROMISED_ELSEWHERE) |
                        flag_if(answer->was_never_managed, FLAG_NEVER_MANAGED));
    clock_reading_encode(body, answer->clock);
    encode_u8(body, answer->eviction);
    if (answer->store_id != STORE_ID_UNKNOWN)
        encode_u64(body, answer->store_id);
    link_end(link);
}

bool message_decode_answer(struct decoder *body, struct node_answer *answer)
{
    answer->known_epoch = decode_u64(body);
    answer->unix_ms = decode_u64(body);

    uint8_t flags = decode_u8(body);
    answer->manages = flags & FLAG_MANAGES;
    answer->hears_manager = flags & FLAG_HEARS_MANAGER;
    answer->promised_elsewhere = flags & FLAG_PROMISED_ELSEWHERE;
    answer->was_never_managed = flags & FLAG_NEVER_MANAGED;
    answer->clock = clock_reading_decode(body);
    /* An older manager starts copies whether or not they fit, and counts on eviction. */
    answer->eviction = decoder_has_more(body) ? decode_u8(body) : EVICTION_AS_NEEDED;
    answer->store_id = decoder_has_more(body) ? decode_u64(body) : STORE_ID_UNKNOWN;
    decoder_require(body, answer->eviction <= EVICTION_AS_NEEDED);
    return !body->failed;
}

void message_send_observations(struct link *link, const struct report *report)
{
    observations_encode(link_begin(link, FRAME_OBSERVATIONS), report->observations,
                        report->observation_count);
    link_end(link);
}

void message_send_map(struct link *link, const struct map *map)
{
    map_encode(link_begin(link, FRAME_MAP), map);
    link_end(link);
}
