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
        row->share += 1.0 / (1 << range->span.depth);
    }
    for (size_t i = 0; i < range->target_count; i++)
        view->waiting_copies += map_range_position(range, range->targets[i]) < 0 &&
                                range->targets[i] != range->joiner &&
                                !row_of(view, range->targets[i])->node->down;
}

static bool is_unreachable(const struct status_view *view, size_t place)
{
    const struct admin_reply *reply = view->reply;

    if (view->judgement.nodes[place].has[OBSERVED_UP])
        return false;
    return view->judgement.nodes[place].has[OBSERVED_SILENT] ||
           (reply->map->nodes[place].id == reply->map->manager_id &&
            !reply->viewpoint.hears_manager);
}

/* The manager's report, unless there is none or the node that was asked has seen worse. */
static const char *condition_of(const struct status_view *view, size_t place,
                                const struct admin_node *report)
{
    const struct map_node *node = &view->reply->map->nodes[place];
    const struct node_health *found = &view->judgement.nodes[place];

    if (!node->down && is_unreachable(view, place))
        return found->has[OBSERVED_WIPED] ? "wiped" : "unreachable";
    if (report != NULL && report->condition != NODE_UP)
        return node_condition_name(report->condition);
    if (node->down)
        return node_condition_name(NODE_DOWN);
    if (node_health_is_failing(found))
        return node_condition_name(NODE_FAILING);
    if (report == NULL && !found->has[OBSERVED_UP])
        return "unknown";
    return node->draining ? "draining" : node_condition_name(NODE_UP);
}

static void make_rows(struct status_view *view)
{
    const struct admin_reply *reply = view->reply;
    const struct map *map = reply->map;

    view->rows = memory_zeroed(map->node_count, sizeof *view->rows);
    for (size_t i = 0; i < reply->node_count; i++)
        row_of(view, reply->nodes[i].number)->report = &reply->nodes[i];
    for (size_t i = 0; i < map->node_count; i++) {
        struct status_row *row = &view->rows[i];

        row->node = &map->nodes[i];
        row->condition = condition_of(view, i, row->report);
        row->report = row->node->down ? NULL : row->report;
    }
    for (size_t i = 0; i < map->range_count; i++)
        count_range(view, &map->ranges[i]);
}

static void choose_rows(struct status_view *view)
{
    const struct map *map = view->reply->map;

    view->shown = memory_zeroed(map->node_count, sizeof(void *));
    for (size_t i = 0; i < map->node_count; i++) {
        view->rows[i].place = view->shown_count;
        if (!map_node_is_tombstone(map, &map->nodes[i]))
            view->shown[view->shown_count++] = &view->rows[i];
    }
}

void status_view_open(struct status_view *view, const struct admin_reply *reply)
{
    *view = (struct status_view){.reply = reply};
    health_judge(&view->judgement, reply);
    view->health = view->judgement.summary;
    if (!reply->from_manager && reply->viewpoint.hears_manager)
        health_warn(
            &view->judgement, WARNING_NO_MANAGER,
            "the manager at %s does not answer this query, so figures and moves are missing",
            map_manager(reply->map)->peer_address);
    make_rows(view);
    choose_rows(view);
}

void status_view_close(struct status_view *view)
{
    free(view->rows);
    free(view->shown);
    health_free(&view->judgement);
}
