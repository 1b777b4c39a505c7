#include <inttypes.h>
#include <jansson.h>

#include "cli/status.h"

/* JSON has no way to carry bytes that are not UTF-8, so those are spelled out. */
static json_t *text_value(const char *text)
{
    json_t *value = json_string(text);
    struct buffer spelled = {0};

    if (value != NULL)
        return value;
    for (const unsigned char *at = (const unsigned char *)text; *at != '\0'; at++)
        buffer_printf(&spelled, *at < 0x80 ? "%c" : "\\x%02x", *at);
    value = json_stringn(spelled.memory, buffer_length(&spelled));
    buffer_free(&spelled);
    return value;
}

static json_t *optional_text(const char *text)
{
    return text[0] == '\0' ? json_null() : text_value(text);
}

static json_t *number_value(uint64_t number)
{
    return json_integer((json_int_t)min_u64(number, INT64_MAX));
}

static json_t *id_value(uint64_t id)
{
    return json_sprintf("%016" PRIx64, id);
}

static json_t *node_value(const struct status_row *row)
{
    const struct map_node *node = row->node;
    const struct admin_node *report = row->report;
    json_t *value = json_object();

    json_object_set_new(value, "id", id_value(node->id));
    json_object_set_new(value, "peer_address", text_value(node->peer_address));
    json_object_set_new(value, "client_address", optional_text(node->client_address));
    json_object_set_new(value, "role", json_string(role_name(node->role)));
    json_object_set_new(value, "zone", optional_text(node->zone));
    json_object_set_new(value, "durable", json_boolean(node->durable));
    json_object_set_new(value, "health", json_string(row->condition));
    json_object_set_new(value, "ring_share", json_real(row->share));
    json_object_set_new(value, "ranges", number_value(row->ranges));
    json_object_set_new(value, "heads", number_value(row->heads));
    json_object_set_new(value, "items", report ? number_value(report->items) : json_null());
    json_object_set_new(value, "used_bytes",
                        report ? number_value(report->used_bytes) : json_null());
    json_object_set_new(value, "capacity_bytes", number_value(node->capacity_bytes));
    return value;
}

static json_t *move_value(const struct map *map, const struct admin_move *move)
{
    json_t *value = json_object();

    json_object_set_new(value, "range", json_sprintf(SPAN_FORMAT, SPAN_ARGUMENTS(move->span)));
    json_object_set_new(value, "from",
                        text_value(map_node_by_number(map, move->from)->peer_address));
    json_object_set_new(value, "to", text_value(map_node_by_number(map, move->to)->peer_address));
    json_object_set_new(value, "copied_bytes", number_value(move->copied_bytes));
    json_object_set_new(value, "total_bytes", number_value(move->total_bytes));
    json_object_set_new(value, "left_ms",
                        move->left_ms == ADMIN_TIME_UNKNOWN ? json_null()
                                                            : number_value(move->left_ms));
    return value;
}

static json_t *summary_value(const struct status_view *view)
{
    const struct map *map = view->reply->map;
    json_t *value = json_object();

    json_object_set_new(value, "cluster", id_value(map->cluster_id));
    json_object_set_new(value, "state", json_string(cluster_state_name(view->health.state)));
    json_object_set_new(value, "epoch", number_value(map->epoch));
    json_object_set_new(value, "nodes_up", number_value(view->health.nodes_up));
    json_object_set_new(value, "nodes_down", number_value(view->health.nodes_down));
    json_object_set_new(value, "ranges", number_value(map->range_count));
    json_object_set_new(value, "replicas", number_value(map->replicas));
    json_object_set_new(value, "min_replicas", number_value(map->min_replicas));
    json_object_set_new(value, "manager", text_value(map_manager(map)->peer_address));
    json_object_set_new(value, "manager_answers", json_boolean(view->reply->from_manager));
    json_object_set_new(value, "map_store", json_string(map->elected ? "etcd" : "file"));
    json_object_set_new(value, "waiting_copies", number_value(view->waiting_copies));
    return value;
}

static int append(const char *bytes, size_t length, void *text)
{
    buffer_append(text, (struct slice){bytes, length});
    return 0;
}

void status_write_json(const struct status_view *view, struct buffer *text)
{
    const struct admin_reply *reply = view->reply;
    json_t *value = summary_value(view);
    json_t *nodes = json_array();
    json_t *moves = json_array();
    json_t *warnings = json_array();

    for (size_t i = 0; i < reply->map->node_count; i++)
        json_array_append_new(nodes, node_value(&view->rows[i]));
    for (size_t i = 0; i < reply->move_count; i++)
        json_array_append_new(moves, move_value(reply->map, &reply->moves[i]));
    for (size_t i = 0; i < view->warning_count; i++)
        json_array_append_new(warnings, text_value(view->warnings[i].text));
    json_object_set_new(value, "nodes", nodes);
    json_object_set_new(value, "moves", moves);
    json_object_set_new(value, "warnings", warnings);
    json_dump_callback(value, append, text, JSON_INDENT(2) | JSON_ENSURE_ASCII);
    json_decref(value);
    encode_u8(text, '\n');
}
