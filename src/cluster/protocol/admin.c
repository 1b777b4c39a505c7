#include "cluster/protocol/admin.h"

#include "base/memory.h"
#include "cluster/map/map_codec.h"
#include "cluster/protocol/message.h"

enum {
    NODE_BYTES = 19,
    MOVE_BYTES = 31,
    OBSERVATIONS_MAX = 4 * MAP_NODES_MAX, /* more than a failure detector can have */
};

void admin_send_request(struct link *link, const struct admin_request *request)
{
    struct buffer *body = link_begin(link, FRAME_ADMIN_REQUEST);

    encode_u8(body, request->verb);
    encode_u8(body, request->dry_run);
    encode_u8(body, request->accepts_loss);
    encode_u8(body, (uint8_t)request->name_count);
    for (size_t i = 0; i < request->name_count; i++)
        encode_text(body, request->names[i]);
    if (request->verb == ADMIN_SET) {
        encode_u8(body, request->setting);
        encode_u32(body, request->value);
    }
    link->frame_max_bytes = ADMIN_REPLY_MAX_BYTES;
    link_end(link);
}

bool admin_decode_request(struct decoder *body, struct admin_request *request)
{
    request->verb = decode_u8(body);
    request->dry_run = decode_u8(body) != 0;
    request->accepts_loss = decode_u8(body) != 0;
    request->name_count = decode_u8(body);
    if (request->verb > ADMIN_SET || request->name_count > ADMIN_NAMES_MAX)
        return false;
    for (size_t i = 0; i < request->name_count; i++)
        decode_text(body, request->names[i], sizeof request->names[i]);
    request->setting = request->verb == ADMIN_SET ? decode_u8(body) : 0;
    request->value = request->verb == ADMIN_SET ? decode_u32(body) : 0;
    return !body->failed;
}

static void encode_nodes(struct buffer *body, const struct admin_reply *reply)
{
    encode_u32(body, (uint32_t)reply->node_count);
    for (size_t i = 0; i < reply->node_count; i++) {
        encode_u16(body, reply->nodes[i].number);
        encode_u8(body, reply->nodes[i].condition);
        encode_u64(body, reply->nodes[i].used_bytes);
        encode_u64(body, reply->nodes[i].items);
    }
}

static void encode_moves(struct buffer *body, const struct admin_reply *reply)
{
    encode_u32(body, (uint32_t)reply->move_count);
    for (size_t i = 0; i < reply->move_count; i++) {
        encode_span(body, reply->moves[i].span);
        encode_u16(body, reply->moves[i].from);
        encode_u16(body, reply->moves[i].to);
        encode_u64(body, reply->moves[i].copied_bytes);
        encode_u64(body, reply->moves[i].total_bytes);
        encode_u64(body, reply->moves[i].left_ms);
    }
}

static void encode_viewpoint(struct buffer *body, const struct viewpoint *viewpoint)
{
    encode_u64(body, viewpoint->node_id);
    encode_u8(body, viewpoint->is_joining);
    encode_u8(body, viewpoint->hears_manager);
    encode_text(body, viewpoint->etcd_trouble.text);
    observations_encode(body, viewpoint->observations.entries, viewpoint->observations.count);
}

/* They follow the rest, where an older release does not look. */
static void encode_rooms_and_releases(struct buffer *body, const struct admin_reply *reply)
{
    for (size_t i = 0; i < reply->node_count; i++) {
        room_report_encode(body, &reply->nodes[i].room);
        amount_encode(body, reply->nodes[i].missing);
    }
    for (size_t i = 0; i < reply->node_count; i++)
        encode_u8(body, reply->nodes[i].release);
}

void admin_send_reply(struct link *link, const struct admin_reply *reply)
{
    struct buffer *body = link_begin(link, FRAME_ADMIN_REPLY);
    struct buffer map = {0};

    if (reply->map != NULL)
        map_encode(&map, reply->map);
    encode_u8(body, reply->outcome);
    encode_text(body, reply->text.text);
    encode_slice(body, buffer_slice(&map));
    encode_u8(body, reply->from_manager);
    encode_u8(body, (uint8_t)reply->id_count);
    for (size_t i = 0; i < reply->id_count; i++)
        encode_u64(body, reply->ids[i]);
    encode_nodes(body, reply);
    encode_moves(body, reply);
    encode_viewpoint(body, &reply->viewpoint);
    encode_rooms_and_releases(body, reply);
    voter_view_encode(body, &reply->viewpoint.voters);
    encode_u32(body, reply->doubtful_ranges);
    link_end(link);
    buffer_free(&map);
}

static size_t decode_count(struct decoder *body, size_t element_bytes)
{
    size_t count = decode_u32(body);

    return decoder_require(body, count <= body->rest.length / element_bytes) ? count : 0;
}

static uint16_t decode_number(struct decoder *body, const struct map *map)
{
    uint16_t number = decode_u16(body);

    decoder_require(body, map != NULL && map_node_by_number(map, number) != NULL);
    return number;
}

static void decode_nodes(struct decoder *body, struct admin_reply *reply)
{
    reply->node_count = decode_count(body, NODE_BYTES);
    reply->nodes = memory_zeroed(reply->node_count, sizeof *reply->nodes);
    for (size_t i = 0; i < reply->node_count; i++) {
        reply->nodes[i].number = decode_number(body, reply->map);
        reply->nodes[i].condition = decode_u8(body);
        reply->nodes[i].used_bytes = decode_u64(body);
        reply->nodes[i].items = decode_u64(body);
        decoder_require(body, reply->nodes[i].condition <= NODE_RESTING);
    }
}

static void decode_moves(struct decoder *body, struct admin_reply *reply)
{
    reply->move_count = decode_count(body, MOVE_BYTES);
    reply->moves = memory_zeroed(reply->move_count, sizeof *reply->moves);
    for (size_t i = 0; i < reply->move_count; i++) {
        reply->moves[i].span = decode_span(body);
        reply->moves[i].from = decode_number(body, reply->map);
        reply->moves[i].to = decode_number(body, reply->map);
        reply->moves[i].copied_bytes = decode_u64(body);
        reply->moves[i].total_bytes = decode_u64(body);
        reply->moves[i].left_ms = decode_u64(body);
    }
}

/* An older release sends none, but only a node that hears the manager redirects to it. */
static void decode_viewpoint(struct decoder *body, struct admin_reply *reply)
{
    struct viewpoint *viewpoint = &reply->viewpoint;

    viewpoint->hears_manager = reply->from_manager || reply->outcome == ADMIN_REDIRECT;
    if (!decoder_has_more(body))
        return;
    viewpoint->node_id = decode_u64(body);
    viewpoint->is_joining = decode_u8(body) != 0;
    viewpoint->hears_manager = decode_u8(body) != 0;
    decode_text(body, viewpoint->etcd_trouble.text, sizeof viewpoint->etcd_trouble.text);
    observations_decode(body, OBSERVATIONS_MAX, &viewpoint->observations);
}

static void decode_rooms_and_releases(struct decoder *body, struct admin_reply *reply)
{
    for (size_t i = 0; i < reply->node_count && decoder_has_more(body); i++) {
        reply->nodes[i].room = room_report_decode(body);
        reply->nodes[i].missing = amount_decode(body);
    }
    for (size_t i = 0; i < reply->node_count && decoder_has_more(body); i++)
        reply->nodes[i].release = decode_u8(body);
}

bool admin_receive_reply(uint8_t type, struct decoder *body, struct admin_reply *reply,
                         struct error *error)
{
    *reply = (struct admin_reply){0};
    if (type == FRAME_REFUSAL)
        return hello_read_refusal(body, error);
    reply->outcome = decode_u8(body);
    decode_text(body, reply->text.text, sizeof reply->text.text);

    struct slice map = decode_slice(body);
    if (map.length > 0) {
        reply->map = map_decode(map, error);
        if (reply->map == NULL)
            return false;
    }
    reply->from_manager = decode_u8(body) != 0;
    reply->id_count = min_size(decode_u8(body), ADMIN_NAMES_MAX);
    for (size_t i = 0; i < reply->id_count; i++)
        reply->ids[i] = decode_u64(body);
    decode_nodes(body, reply);
    decode_moves(body, reply);
    decode_viewpoint(body, reply);
    decode_rooms_and_releases(body, reply);
    if (decoder_has_more(body))
        voter_view_decode(body, &reply->viewpoint.voters);
    if (decoder_has_more(body))
        reply->doubtful_ranges = decode_u32(body);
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
