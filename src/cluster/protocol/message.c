#include "cluster/protocol/message.h"

#include "cluster/map/map_codec.h"

static void code_introduction(struct coder *coder, struct introduction *introduction)
{
    map_code_node(coder, &introduction->node);
    code_u64(coder, &introduction->process_id);
    code_u64(coder, &introduction->known_epoch);
    code_u32(coder, &introduction->value_max_bytes);
    if (coder_has_more(coder, true))
        code_u8(coder, &introduction->release);
    coder_require(coder,
                  introduction->process_id != 0 && introduction->node.peer_address[0] != '\0');
}

void message_send_introduction(struct link *link, const struct introduction *introduction)
{
    code_introduction(ENCODER(link_begin(link, FRAME_INTRODUCTION)),
                      (struct introduction *)introduction);
    link_end(link);
}

bool message_decode_introduction(struct decoder *body, struct introduction *introduction)
{
    *introduction = (struct introduction){.release = RELEASE_FIRST};
    code_introduction(DECODER(body), introduction);
    return !body->failed;
}

/* RANGE_NO_ROOM travels as RANGE_UNUSABLE with a size, which an older manager can act on too. */
static void code_range(struct coder *coder, struct report_range *range)
{
    uint8_t status = range->status == RANGE_NO_ROOM ? RANGE_UNUSABLE : range->status;

    code_span(coder, &range->span);
    code_u64(coder, &range->version);
    code_small(coder, &status, RANGE_STALE);
    code_u64(coder, &range->copied_bytes);
    code_u64(coder, &range->total_bytes);
    if (status == RANGE_STALE)
        code_u64(coder, &range->last_record);
    if (coder->in != NULL)
        range->status =
            status == RANGE_UNUSABLE && range->total_bytes != 0 ? RANGE_NO_ROOM : status;
}

static void code_heartbeat(struct coder *coder, struct heartbeat *heartbeat)
{
    struct report *report = &heartbeat->report;

    code_u64(coder, &heartbeat->epoch);
    code_bool(coder, &heartbeat->leaving);
    code_u64(coder, &report->capacity_bytes);
    code_u64(coder, &report->used_bytes);
    code_u64(coder, &report->items);
    code_count(coder, sizeof(uint16_t), &report->range_count, REPORT_RANGES_MAX);
    for (size_t i = 0; i < report->range_count; i++)
        code_range(coder, &report->ranges[i]);
    code_count(coder, sizeof(uint16_t), &report->unreachable_count, REPORT_UNREACHABLE_MAX);
    for (size_t i = 0; i < report->unreachable_count; i++)
        code_u16(coder, &report->unreachable[i]);
    clock_reading_code(coder, &heartbeat->clock);
    if (coder_has_more(coder, room_is_known(&report->room)))
        room_report_code(coder, &report->room);
}

void message_send_heartbeat(struct link *link, const struct heartbeat *heartbeat)
{
    code_heartbeat(ENCODER(link_begin(link, FRAME_HEARTBEAT)), (struct heartbeat *)heartbeat);
    link_end(link);
}

bool message_decode_heartbeat(struct decoder *body, struct heartbeat *heartbeat)
{
    *heartbeat = (struct heartbeat){0};
    code_heartbeat(DECODER(body), heartbeat);
    return !body->failed;
}

static void code_probe(struct coder *coder, struct probe_question *question)
{
    code_u64(coder, &question->known_epoch);
    code_bool(coder, &question->wants_promise);
    if (coder_has_more(coder, true))
        code_bool(coder, &question->wants_observations);
    if (coder_has_more(coder, !question->wants_observations))
        code_u64(coder, &question->store_id);
}

void message_send_probe(struct link *link, const struct probe_question *question)
{
    code_probe(ENCODER(link_begin(link, FRAME_PROBE)), (struct probe_question *)question);
    link_end(link);
}

bool message_decode_probe(struct decoder *body, struct probe_question *question)
{
    *question = (struct probe_question){.store_id = STORE_ID_UNKNOWN};
    code_probe(DECODER(body), question);
    return !body->failed;
}

static void code_answer(struct coder *coder, struct node_answer *answer)
{
    code_u64(coder, &answer->known_epoch);
    code_u64(coder, &answer->unix_ms);
    CODE_FLAGS(coder, &answer->manages, &answer->hears_manager, &answer->promised_elsewhere,
               &answer->was_never_managed);
    clock_reading_code(coder, &answer->clock);
    if (coder_has_more(coder, true))
        code_small(coder, &answer->eviction, EVICTION_AS_NEEDED);
    if (coder_has_more(coder, answer->store_id != STORE_ID_UNKNOWN))
        code_u64(coder, &answer->store_id);
}

void message_send_answer(struct link *link, const struct node_answer *answer)
{
    code_answer(ENCODER(link_begin(link, FRAME_ANSWER)), (struct node_answer *)answer);
    link_end(link);
}

bool message_decode_answer(struct decoder *body, struct node_answer *answer)
{
    /* An older manager starts copies whether or not they fit, and counts on eviction. */
    *answer = (struct node_answer){.eviction = EVICTION_AS_NEEDED, .store_id = STORE_ID_UNKNOWN};
    code_answer(DECODER(body), answer);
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
