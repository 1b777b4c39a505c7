#include "cli/admin/moves.h"

#include "cli/print.h"
#include "server/monitor/status_view.h"

bool moves_wait_for_room(const struct admin_reply *status)
{
    for (size_t i = 0; i < status->node_count; i++)
        if (!amount_is_zero(status->nodes[i].missing))
            return true;
    return false;
}

static void explain_wait(struct buffer *text, const struct admin_reply *status,
                         const char *subcommand)
{
    uint64_t missing_bytes = 0;

    for (size_t i = 0; i < status->node_count; i++)
        missing_bytes += status->nodes[i].missing.bytes;
    buffer_printf(
        text, "Copies wait for room (%s is missing): add a node, or see `fawnd %s --help`\n",
        missing_bytes > 0 ? print_size(missing_bytes).text : "memory for keys", subcommand);
}

void moves_print(const struct admin_reply *status, size_t ranges_left, const char *subcommand)
{
    struct status_view view;
    struct buffer text = {0};
    uint64_t copied_bytes = 0;
    uint64_t total_bytes = 0;

    for (size_t i = 0; i < status->move_count; i++) {
        copied_bytes += status->moves[i].copied_bytes;
        total_bytes += status->moves[i].total_bytes;
    }
    buffer_printf(&text, "Ranges left: %zu; copies under way: %zu", ranges_left,
                  status->move_count);
    if (total_bytes > 0)
        buffer_printf(&text, ", at %s of %s", print_size(copied_bytes).text,
                      print_size(total_bytes).text);
    status_view_open(&view, status);
    buffer_printf(&text, "; the cluster is %s\n", cluster_state_name(view.health.state));
    status_view_close(&view);
    if (moves_wait_for_room(status))
        explain_wait(&text, status, subcommand);
    print_and_free(&text);
}
