#include "server/monitor/status_view.h"

#include "base/memory.h"

static struct status_row *row_of(const struct status_view *view, uint16_t number)
{
    const struct map *map = view->reply->map;

    return &view->rows[map_node_by_number(map, number) - map->nodes];
}

static void count_range(struct status_view *view, const struct map_range *range)
{
    for (size_t i = 0; i < range->synced_count; i++) {
        struct status_row *row = row_of(view, range->members[i]);
        row->ranges++;
        row->heads += i == 0;
        row->stuck += row->node->down;
        row->share += 1.0 / (1 << range->span.depth);
    }
    for (size_t i = 0; i < range->target_count; i++)
        view->waiting_copies += map_range_position(range, range->targets[i]) < 0 &&
                                range->targets[i] != range->joiner &&
                                !row_of(view, range->targets[i])->node->down;
}

static void make_rows(struct status_view *view)
{
    const struct admin_reply *reply = view->reply;
    const struct map *map = reply->map;

    view->rows = memory_zeroed(map->node_count, sizeof *view->rows);
    for (size_t i = 0; i < map->node_count; i++)
        view->rows[i] = (struct status_row){.node = &map->nodes[i],
                                            .condition = map->nodes[i].down ? "down" : "unknown"};
    for (size_t i = 0; i < reply->node_count; i++) {
        struct status_row *row = row_of(view, reply->nodes[i].number);
        bool draining = row->node->draining && reply->nodes[i].condition == NODE_UP;

        row->condition = draining ? "draining" : node_condition_name(reply->nodes[i].condition);
        row->report = row->node->down ? NULL : &reply->nodes[i];
    }
    for (size_t i = 0; i < map->range_count; i++)
        count_range(view, &map->ranges[i]);
}

static struct error *add_warning(struct status_view *view)
{
    view->warnings = memory_resize(view->warnings, view->warning_count + 1, sizeof *view->warnings);
    return &view->warnings[view->warning_count++];
}

static void warn_of_node(struct status_view *view, const struct status_row *row)
{
    const char *address = row->node->peer_address;
    enum node_condition condition = row->report != NULL ? row->report->condition : NODE_UP;

    if (row->stuck > 0)
        error_set(add_warning(view),
                  "%s%s is down, and %zu of %zu ranges wait for it; start it with its data, or use "
                  "`fawnd forget`",
                  row->node->replaced ? "the earlier node at " : "", address, row->stuck,
                  view->reply->map->range_count);
    else if (row->node->down && map_node_is_holder(row->node))
        error_set(add_warning(view),
                  "%s is down; restart it, or remove it for good with `fawnd forget`", address);
    else if (condition == NODE_FAILING)
        error_set(add_warning(view), "%s is loading, or its disk fails or hangs; see its log",
                  address);
    else if (condition == NODE_CUT_OFF)
        error_set(add_warning(view),
                  "%s and another node cannot reach each other; see the manager's log", address);
}

static void warn_of_cluster(struct status_view *view)
{
    const struct map *map = view->reply->map;
    const char *manager = map_manager(map)->peer_address;
    size_t copies = map_copies_wanted(map);

    if (manager[0] == '\0')
        return; /* a lone node */
    if (!view->reply->from_manager)
        error_set(add_warning(view),
                  "the manager at %s does not answer, so this may be out of date; %s", manager,
                  map->elected ? "check etcd" : "start it, or replace it with `fawnd forget`");
    else if (!map->elected)
        error_set(add_warning(view),
                  "the manager at %s is a single point of failure: while it is down no other "
                  "failure is repaired%s; use --etcd",
                  manager,
                  map_manager(map)->role == ROLE_FRONT ? ""
                                                       : ", and the ranges that it holds wait");
    if (copies < map->min_replicas)
        error_set(add_warning(view), "writes need %u nodes that hold data, and there are %zu",
                  map->min_replicas, copies);
}

void status_view_open(struct status_view *view, const struct admin_reply *reply)
{
    *view = (struct status_view){.reply = reply, .health = map_health(reply->map)};
    make_rows(view);
    for (size_t i = 0; i < reply->map->node_count; i++)
        warn_of_node(view, &view->rows[i]);
    warn_of_cluster(view);
}

void status_view_close(struct status_view *view)
{
    free(view->rows);
    free(view->warnings);
}
