#include "cluster/protocol/admin.h"

#include "base/memory.h"
#include "cluster/map/map_codec.h"
#include "cluster/protocol/message.h"

enum { OBSERVATIONS_MAX = 4 * MAP_NODES_MAX }; /* more than a failure detector can have */

static void code_request(struct coder *coder, struct admin_request *request)
{
    code_small(coder, &request->verb, ADMIN_SET);
    code_bool(coder, &request->dry_run);
    code_bool(coder, &request->accepts_loss);
    code_count(coder, sizeof(uint8_t), &request->name_count, ADMIN_NAMES_MAX);
    for (size_t i = 0; i < request->name_count; i++)
        CODE_TEXT(coder, request->names[i]);
    if (request->verb == ADMIN_SET) {
        code_u8(coder, &request->setting);
        code_u32(coder, &request->value);
    }
}

void admin_send_request(struct link *link, const struct admin_request *request)
{
    code_request(ENCODER(link_begin(link, FRAME_ADMIN_REQUEST)), (struct admin_request *)request);
    link->frame_max_bytes = ADMIN_REPLY_MAX_BYTES;
    link_end(link);
}

bool admin_decode_request(struct decoder *body, struct admin_request *request)
{
    *request = (struct admin_request){0};
    code_request(DECODER(body), request);
    return !body->failed;
}

static void code_number(struct coder *coder, const struct map *map, uint16_t *number)
{
    code_u16(coder, number);
    coder_require(coder, map != NULL && map_node_by_number(map, *number) != NULL);
}

static void code_nodes(struct coder *coder, struct admin_reply *reply)
{
    code_count(coder, sizeof(uint32_t), &reply->node_count, MAP_NODES_MAX);
    if (coder->in != NULL)
        reply->nodes = memory_zeroed(reply->node_count, sizeof *reply->nodes);
    for (size_t i = 0; i < reply->node_count; i++) {
        code_number(coder, reply->map, &reply->nodes[i].number);
        code_small(coder, &reply->nodes[i].condition, NODE_RESTING);
        code_u64(coder, &reply->nodes[i].used_bytes);
        code_u64(coder, &reply->nodes[i].items);
    }
}

/* A range has at most one. */
static void code_moves(struct coder *coder, struct admin_reply *reply)
{
    code_count(coder, sizeof(uint32_t), &reply->move_count, 1 << SPAN_DEPTH_MAX);
    if (coder->in != NULL)
        reply->moves = memory_zeroed(reply->move_count, sizeof *reply->moves);
    for (size_t i = 0; i < reply->move_count; i++) {
        code_span(coder, &reply->moves[i].span);
        code_number(coder, reply->map, &reply->moves[i].from);
        code_number(coder, reply->map, &reply->moves[i].to);
        code_u64(coder, &reply->moves[i].copied_bytes);
        code_u64(coder, &reply->moves[i].total_bytes);
        code_u64(coder, &reply->moves[i].left_ms);
    }
}

static void code_viewpoint(struct coder *coder, struct viewpoint *viewpoint)
{
    struct observations *observations = &viewpoint->observations;

    code_u64(coder, &viewpoint->node_id);
    code_bool(coder, &viewpoint->is_joining);
    code_bool(coder, &viewpoint->hears_manager);
    CODE_TEXT(coder, viewpoint->etcd_trouble.text);
    if (coder->in != NULL)
        observations_decode(coder->in, OBSERVATIONS_MAX, observations);
    else
        observations_encode(coder->out, observations->entries, observations->count);
}

/* All that follows the map. An older release stops at some point after the moves. */
static void code_reply_rest(struct coder *coder, struct admin_reply *reply)
{
    code_bool(coder, &reply->from_manager);
    code_count(coder, sizeof(uint8_t), &reply->id_count, ADMIN_NAMES_MAX);
    for (size_t i = 0; i < reply->id_count; i++)
        code_u64(coder, &reply->ids[i]);
    code_nodes(coder, reply);
    code_moves(coder, reply);
    if (coder_has_more(coder, true))
        code_viewpoint(coder, &reply->viewpoint);
    else /* only a node that hears the manager redirects to it */
        reply->viewpoint.hears_manager = reply->from_manager || reply->outcome == ADMIN_REDIRECT;
    for (size_t i = 0; i < reply->node_count && coder_has_more(coder, true); i++) {
        room_report_code(coder, &reply->nodes[i].room);
        amount_code(coder, &reply->nodes[i].missing);
    }
    for (size_t i = 0; i < reply->node_count && coder_has_more(coder, true); i++)
        code_u8(coder, &reply->nodes[i].release);
    if (coder_has_more(coder, true))
        voter_view_code(coder, &reply->viewpoint.voters);
    if (coder_has_more(coder, true))
        code_u32(coder, &reply->doubtful_ranges);
}

void admin_send_reply(struct link *link, const struct admin_reply *reply)
{
    struct buffer *body = link_begin(link, FRAME_ADMIN_REPLY);
    struct buffer map = {0};

    if (reply->map != NULL)
        map_encode(&map, reply->map);
    encode_u8(body, reply->outcome);
    code_text(ENCODER(body), (char *)reply->text.text, sizeof reply->text.text);
    encode_slice(body, buffer_slice(&map));
    code_reply_rest(ENCODER(body), (struct admin_reply *)reply);
    link_end(link);
    buffer_free(&map);
}

bool admin_receive_reply(uint8_t type, struct decoder *body, struct admin_reply *reply,
                         struct error *error)
{
    *reply = (struct admin_reply){0};
    if (type == FRAME_REFUSAL)
        return hello_read_refusal(body, error);
    reply->outcome = decode_u8(body);
    CODE_TEXT(DECODER(body), reply->text.text);

    struct slice map = decode_slice(body);
    if (map.length > 0) {
        reply->map = map_decode(map, error);
        if (reply->map == NULL)
            return false;
    }
    code_reply_rest(DECODER(body), reply);
    if (type != FRAME_ADMIN_REPLY || body->failed || reply->outcome > ADMIN_REDIRECT ||
        (reply->outcome == ADMIN_DONE && reply->map == NULL))
        return error_set(error, "its reply is malformed");
    return true;
}

void admin_reply_free(struct admin_reply *reply)
{
    map_release(reply->map);
    free(reply->nodes);
    free(reply->moves);
    observations_free(&reply->viewpoint.observations);
    *reply = (struct admin_reply){0};
}

void admin_reply_follow(struct admin_reply *reply, struct admin_reply *next)
{
    struct viewpoint kept = reply->viewpoint;

    reply->viewpoint = next->viewpoint;
    admin_reply_free(reply);
    *reply = *next;
    reply->viewpoint = kept;
    *next = (struct admin_reply){0};
}

bool admin_names(const struct admin_reply *reply, uint64_t id)
{
    for (size_t i = 0; i < reply->id_count; i++)
        if (reply->ids[i] == id)
            return true;
    return false;
}

bool admin_would_lose(const struct admin_reply *reply, const struct map_range *range)
{
    for (size_t i = 0; i < range->synced_count; i++)
        if (!admin_names(reply, map_node_by_number(reply->map, range->members[i])->id))
            return false;
    return range->synced_count > 0;
}

const char *node_condition_name(enum node_condition condition)
{
    static const char *const names[] = {"up", "down", "leaving", "failing", "cut off", "resting"};

    return names[condition];
}
