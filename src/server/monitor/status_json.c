#include "server/monitor/status_json.h"

#include <inttypes.h>

/* JSON has no way to carry bytes that are not UTF-8, so those are spelled out. */
json_t *status_json_text(const char *text)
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
    return text[0] == '\0' ? json_null() : status_json_text(text);
}

json_t *status_json_number(uint64_t number)
{
    return json_integer((json_int_t)min_u64(number, INT64_MAX));
}

json_t *status_json_id(uint64_t id)
{
    return json_sprintf("%016" PRIx64, id);
}

json_t *status_json_object(const struct json_field *fields)
{
    json_t *object = json_object();

    for (; fields->name != NULL; fields++)
        json_object_set_new(object, fields->name, fields->value);
    return object;
}

static json_t *node_value(const struct status_row *row)
{
    const struct map_node *node = row->node;
    const struct admin_node *report = row->report;

    return JSON_OBJECT_OF(
        {"id", status_json_id(node->id)}, {"peer_address", status_json_text(node->peer_address)},
        {"client_address", optional_text(node->client_address)},
        {"role", json_string(role_name(node->role))}, {"zone", optional_text(node->zone)},
        {"durable", json_boolean(node->durable)}, {"health", json_string(row->condition)},
        {"ring_share", json_real(row->share)}, {"ranges", status_json_number(row->ranges)},
        {"heads", status_json_number(row->heads)},
        {"items", report ? status_json_number(report->items) : json_null()},
        {"used_bytes", report ? status_json_number(report->used_bytes) : json_null()},
        {"capacity_bytes", status_json_number(node->capacity_bytes)},
        {"missing_bytes", report ? status_json_number(report->missing.bytes) : json_null()},
        {"missing_keys", report ? status_json_number(report->missing.keys) : json_null()});
}

static json_t *move_value(const struct map *map, const struct admin_move *move)
{
    return JSON_OBJECT_OF(
        {"range", json_sprintf(SPAN_FORMAT, SPAN_ARGUMENTS(move->span))},
        {"from", status_json_text(map_node_by_number(map, move->from)->peer_address)},
        {"to", status_json_text(map_node_by_number(map, move->to)->peer_address)},
        {"copied_bytes", status_json_number(move->copied_bytes)},
        {"total_bytes", status_json_number(move->total_bytes)},
        {"left_ms",
         move->left_ms == ADMIN_TIME_UNKNOWN ? json_null() : status_json_number(move->left_ms)});
}

/* A chain names its nodes by their places in "nodes", since an address may be there twice. */
static json_t *place_value(const struct status_view *view, uint16_t number)
{
    const struct map *map = view->reply->map;

    if (number == MAP_NO_NODE)
        return json_null();
    return status_json_number(view->rows[map_node_by_number(map, number) - map->nodes].place);
}

static json_t *chain_value(const struct status_view *view, size_t place)
{
    const struct map_range *range = &view->reply->map->ranges[place];
    json_t *members = json_array();

    for (size_t i = 0; i < range->member_count; i++)
        json_array_append_new(members, place_value(view, range->members[i]));
    return JSON_OBJECT_OF(
        {"range", json_sprintf(SPAN_FORMAT, SPAN_ARGUMENTS(range->span))},
        {"state", json_string(cluster_state_name(view->judgement.range_states[place]))},
        {"members", members}, {"synced", json_integer(range->synced_count)},
        {"joiner", place_value(view, range->joiner)});
}

static json_t *chains_value(const struct status_view *view)
{
    json_t *chains = json_array();

    for (size_t i = 0; i < view->reply->map->range_count; i++)
        json_array_append_new(chains, chain_value(view, i));
    return chains;
}

static json_t *voter_value(const struct voter_entry *entry)
{
    return JSON_OBJECT_OF(
        {"peer_address", status_json_text(entry->address)},
        {"state", json_string(voter_state_name(entry->state))},
        {"member", json_boolean(entry->is_member)}, {"listed", json_boolean(entry->is_listed)},
        {"leader", json_boolean(entry->leads)}, {"list_differs", json_boolean(entry->list_differs)},
        {"restart_due", json_boolean(entry->wants_restart)},
        {"trouble", optional_text(entry->trouble.text)});
}

static json_t *voters_value(const struct status_view *view)
{
    const struct voter_view *voters = &view->reply->viewpoint.voters;
    const struct voter_tally *tally = &view->judgement.voters;

    if (voters->count == 0)
        return json_null();

    json_t *nodes = json_array();
    for (size_t i = 0; i < voters->count; i++)
        json_array_append_new(nodes, voter_value(&voters->entries[i]));
    return JSON_OBJECT_OF({"members", status_json_number(tally->members)},
                          {"voting", status_json_number(tally->voting)},
                          {"needed", status_json_number(tally->needed)},
                          {"spare", status_json_number(tally->spare)}, {"nodes", nodes});
}

static json_t *summary_value(const struct status_view *view)
{
    const struct map *map = view->reply->map;

    return JSON_OBJECT_OF({"cluster", status_json_id(map->cluster_id)},
                          {"state", json_string(cluster_state_name(view->health.state))},
                          {"epoch", status_json_number(map->epoch)},
                          {"nodes_up", status_json_number(view->health.nodes_up)},
                          {"nodes_down", status_json_number(view->health.nodes_down)},
                          {"ranges", status_json_number(map->range_count)},
                          {"replicas", status_json_number(map->replicas)},
                          {"min_replicas", status_json_number(map->min_replicas)},
                          {"failure_timeout_ms", status_json_number(map->failure_timeout_ms)},
                          {"copies_wanted", status_json_number(map_copies_wanted(map))},
                          {"manager", status_json_text(map_manager(map)->peer_address)},
                          {"manager_answers", json_boolean(view->reply->from_manager)},
                          {"map_store", json_string(map->elected ? "etcd" : "file")},
                          {"waiting_copies", status_json_number(view->waiting_copies)});
}

json_t *status_json(const struct status_view *view)
{
    const struct admin_reply *reply = view->reply;
    json_t *value = summary_value(view);
    json_t *nodes = json_array();
    json_t *moves = json_array();
    json_t *warnings = json_array();

    for (size_t i = 0; i < view->shown_count; i++)
        json_array_append_new(nodes, node_value(view->shown[i]));
    for (size_t i = 0; i < reply->move_count; i++)
        json_array_append_new(moves, move_value(reply->map, &reply->moves[i]));
    for (size_t i = 0; i < view->judgement.warning_count; i++)
        json_array_append_new(warnings, status_json_text(view->judgement.warnings[i].words.text));
    json_object_set_new(value, "nodes", nodes);
    json_object_set_new(value, "voters", voters_value(view));
    json_object_set_new(value, "moves", moves);
    json_object_set_new(value, "warnings", warnings);
    json_object_set_new(value, "chains", chains_value(view));
    return value;
}

static int append(const char *bytes, size_t length, void *text)
{
    buffer_append(text, (struct slice){bytes, length});
    return 0;
}

void status_json_dump(json_t *value, size_t jansson_flags, struct buffer *text)
{
    json_dump_callback(value, append, text, jansson_flags | JSON_ENSURE_ASCII);
    json_decref(value);
    encode_u8(text, '\n');
}

void status_write_json(const struct status_view *view, struct buffer *text)
{
    status_json_dump(status_json(view), JSON_INDENT(2), text);
}
