#include "cli/admin/retire.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "cli/print.h"
#include "server/monitor/status_view.h"

enum {
    PROGRESS_EVERY_MS = 2000,
    SILENCE_MAX_MS = 15000, /* long enough for an election, or a restart of the manager */
};

const char *retire_name_nodes(const struct invocation *invocation, struct admin_request *request)
{
    if (invocation->word_count == 0)
        return "name a node";
    if (invocation->word_count > ADMIN_NAMES_MAX)
        return "that is too many nodes: name them in several commands";
    for (size_t i = 0; i < invocation->word_count; i++) {
        if (strlen(invocation->words[i]) >= LINK_ADDRESS_BYTES)
            return "a node's name is too long";
        (void)snprintf(request->names[i], LINK_ADDRESS_BYTES, "%s", invocation->words[i]);
    }
    request->name_count = invocation->word_count;
    return NULL;
}

void retire_name_by_id(struct admin_request *request, const struct admin_reply *order,
                       const struct map *map)
{
    request->name_count = 0;
    for (size_t i = 0; i < order->id_count; i++)
        if (map_node_by_id(map, order->ids[i]) != NULL)
            (void)snprintf(request->names[request->name_count++], LINK_ADDRESS_BYTES, "%016" PRIx64,
                           order->ids[i]);
}

static bool shows_drain(const struct admin_reply *order, const struct map *map)
{
    for (size_t i = 0; i < order->id_count; i++) {
        const struct map_node *node = map_node_by_id(map, order->ids[i]);
        if (node != NULL && !node->draining)
            return false;
    }
    return true;
}

static void print_progress(const struct admin_reply *order, const struct admin_reply *status)
{
    struct status_view view;
    struct buffer text = {0};
    size_t ranges = 0;
    uint64_t copied_bytes = 0;
    uint64_t total_bytes = 0;

    status_view_open(&view, status);
    for (size_t i = 0; i < status->map->node_count; i++)
        ranges += admin_names(order, view.rows[i].node->id) ? view.rows[i].ranges : 0;
    for (size_t i = 0; i < status->move_count; i++) {
        copied_bytes += status->moves[i].copied_bytes;
        total_bytes += status->moves[i].total_bytes;
    }
    buffer_printf(&text,
                  "Ranges left: %zu; copies under way: %zu, at %s of %s; the cluster is %s\n",
                  ranges, status->move_count, print_size(copied_bytes).text,
                  print_size(total_bytes).text, cluster_state_name(view.health.state));
    status_view_close(&view);
    print_and_free(&text);
}

/* Follows the map until the order shows in it. The manager keeps an order only in its memory until
 * then, so the order is repeated in case the manager has changed. */
static bool await_order(struct console *console, struct admin_request *request,
                        const struct admin_reply *order, bool waits, struct error *error)
{
    uint64_t heard_ms = clock_steady_ms(&clock_system);
    uint64_t printed_ms = heard_ms;
    struct admin_reply reply;

    for (uint64_t now_ms = heard_ms; now_ms - heard_ms < SILENCE_MAX_MS;) {
        console_pause(console, CONSOLE_POLL_MS);
        now_ms = clock_steady_ms(&clock_system);
        if (!console_try(console, &(struct admin_request){.verb = ADMIN_STATUS}, &reply, error))
            continue;

        bool draining = request->verb == ADMIN_DRAIN && shows_drain(order, reply.map);
        if (draining && reply.from_manager)
            heard_ms = now_ms;
        if (draining && now_ms - printed_ms >= PROGRESS_EVERY_MS) {
            print_progress(order, &reply);
            printed_ms = now_ms;
        }
        retire_name_by_id(request, order, reply.map);
        bool repeats = !draining && reply.from_manager;
        admin_reply_free(&reply);
        if (request->name_count == 0 || (draining && !waits))
            return true;
        error_set(error, "the manager does not answer, or cannot store the map");
        if (repeats && console_try(console, request, &reply, error))
            admin_reply_free(&reply);
    }
    return error_wrap(error,
                      "the order was given, but its end cannot be seen (try `fawnd status`)");
}

int retire_carry_out(struct console *console, struct admin_request *request, bool waits,
                     const char *farewell)
{
    struct admin_reply order;
    struct error error;

    if (!console_ask(console, request, &order, &error))
        return invocation_fail(console->invocation, &error);

    bool done = await_order(console, request, &order, waits, &error);
    for (size_t i = 0; i < order.map->node_count && done; i++) {
        struct buffer text = {0};
        if (!admin_names(&order, order.map->nodes[i].id))
            continue;
        print_quoted(&text, order.map->nodes[i].peer_address);
        buffer_printf(&text, " %s\n", farewell);
        print_and_free(&text);
    }
    admin_reply_free(&order);
    return done ? EXIT_SUCCESS : invocation_fail(console->invocation, &error);
}
