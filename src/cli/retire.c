#include "cli/retire.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "cli/console.h"
#include "cli/status.h"

enum {
    PROGRESS_EVERY_MS = 2000,
    SILENCE_MAX_MS = 15000, /* long enough for an election, or a restart of the manager */
};

static const char DRAIN_HELP[] =
    "Usage: fawnd drain NODE... [--peer HOST:PORT] [--no-wait] [--cluster-secret-file FILE]\n"
    "Moves the nodes' data to the others, then removes them from the cluster, and they exit.\n"
    "NODE is a peer address, a client address or an id, as `fawnd status` shows them.\n"
    "\n"
    "  --peer HOST:PORT            the peer address to ask (default: the first NODE)\n"
    "  --no-wait                   return once the drain has begun\n"
    "  --cluster-secret-file FILE  as the nodes have it\n"
    "\n"
    "Example: fawnd drain 10.0.0.4:11311\n";

static const char FORGET_HELP[] =
    "Usage: fawnd forget NODE... --peer HOST:PORT [--dry-run] [--yes]\n"
    "                    [--cluster-secret-file FILE]\n"
    "Removes nodes that are dead for good, after saying what would be lost. If one of them was\n"
    "the manager, the node at --peer becomes the manager.\n"
    "NODE is a peer address, a client address or an id, as `fawnd status` shows them.\n"
    "\n"
    "  --peer HOST:PORT            the peer address of a running node\n"
    "  --dry-run                   only say what would be lost\n"
    "  --yes                       go ahead without asking, even if data is lost\n"
    "  --cluster-secret-file FILE  as the nodes have it\n"
    "\n"
    "Example: fawnd forget 10.0.0.4:11311 --peer 10.0.0.1:11311\n";

static const char *name_nodes(const struct console *console, struct admin_request *request)
{
    if (console->word_count == 0)
        return "name a node";
    if (console->word_count > ADMIN_NAMES_MAX)
        return "that is too many nodes at once";
    for (size_t i = 0; i < console->word_count; i++) {
        if (strlen(console->words[i]) >= LINK_ADDRESS_BYTES)
            return "a node's name is too long";
        (void)snprintf(request->names[i], LINK_ADDRESS_BYTES, "%s", console->words[i]);
    }
    request->name_count = console->word_count;
    return NULL;
}

/* An address may pass to another node; an id never does. */
static void name_by_id(struct admin_request *request, const struct admin_reply *order,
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
    buffer_printf(&text, "Ranges left: %zu; copies under way: %zu, at ", ranges,
                  status->move_count);
    status_write_bytes(&text, copied_bytes);
    buffer_printf(&text, " of ");
    status_write_bytes(&text, total_bytes);
    buffer_printf(&text, "; the cluster is %s\n", cluster_state_name(view.health.state));
    status_view_close(&view);
    console_print(&text);
}

/* Follows the map until the order shows in it. The manager keeps an order only in its memory until
 * then, so the order is repeated in case the manager has changed. */
static bool await_order(struct console *console, struct admin_request *request,
                        const struct admin_reply *order, struct error *error)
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
        name_by_id(request, order, reply.map);
        bool repeats = !draining && reply.from_manager;
        admin_reply_free(&reply);
        if (request->name_count == 0 || (draining && console->flags & CONSOLE_NO_WAIT))
            return true;
        error_set(error, "the manager does not answer, or cannot store the map");
        if (repeats && console_try(console, request, &reply, error))
            admin_reply_free(&reply);
    }
    return error_wrap(error,
                      "the order was given, but its end cannot be seen (try `fawnd status`)");
}

static int carry_out(struct console *console, struct admin_request *request, const char *farewell)
{
    struct admin_reply order;
    struct error error;

    if (!console_ask(console, request, &order, &error))
        return console_fail(console, &error);

    bool done = await_order(console, request, &order, &error);
    for (size_t i = 0; i < order.map->node_count && done; i++) {
        struct buffer text = {0};
        if (!admin_names(&order, order.map->nodes[i].id))
            continue;
        console_quote(&text, order.map->nodes[i].peer_address);
        buffer_printf(&text, " %s\n", farewell);
        console_print(&text);
    }
    admin_reply_free(&order);
    return done ? EXIT_SUCCESS : console_fail(console, &error);
}

static int drain(struct console *console)
{
    struct admin_request request = {.verb = ADMIN_DRAIN};
    const char *complaint = name_nodes(console, &request);

    if (complaint != NULL)
        return console_misuse(console, complaint);
    if (console->peers == NULL)
        console->peers = console->words[0];
    return carry_out(console, &request,
                     console->flags & CONSOLE_NO_WAIT
                         ? "is draining; `fawnd status` shows its progress."
                         : "is drained and removed. Its data directory can be deleted.");
}

/* Returns whether anything would be lost. */
static bool explain_forgetting(const struct admin_reply *preview)
{
    const struct map *map = preview->map;
    struct buffer text = {0};
    size_t lost = 0;
    double share = 0;

    for (size_t i = 0; i < map->range_count; i++) {
        if (!admin_would_lose(preview, &map->ranges[i]))
            continue;
        lost++;
        share += 1.0 / (1 << map->ranges[i].span.depth);
    }
    if (lost == 0)
        buffer_printf(&text, "No data would be lost: every range has another synced copy.\n");
    else
        buffer_printf(&text,
                      "DATA WOULD BE LOST: %zu of %zu ranges (%.1f%% of all keys) have no other "
                      "synced copy.\nEach would start again empty or from a stale copy, in which "
                      "deleted and old values may come back.\n",
                      lost, map->range_count, 100 * share);
    if (admin_names(preview, map->manager_id))
        buffer_printf(&text, "The node that was asked would become the manager. The old one must "
                             "be dead, and not just cut off.\n");
    console_print(&text);
    return lost > 0;
}

static bool is_confirmed(const struct console *console)
{
    char answer[16];

    if (console->flags & CONSOLE_YES)
        return true;
    if (!isatty(STDIN_FILENO))
        return false;
    (void)fputs("Type yes to give that data up: ", stderr);
    return fgets(answer, sizeof answer, stdin) != NULL && strcmp(answer, "yes\n") == 0;
}

static int forget(struct console *console)
{
    struct admin_request request = {.verb = ADMIN_FORGET, .dry_run = true};
    const char *complaint = name_nodes(console, &request);
    struct admin_reply preview;
    struct error error;

    if (complaint != NULL || console->peers == NULL)
        return console_misuse(console,
                              complaint ? complaint : "give --peer, a running node to ask");
    if (!console_ask(console, &request, &preview, &error))
        return console_fail(console, &error);
    request.dry_run = false;
    request.accepts_loss = explain_forgetting(&preview);
    name_by_id(&request, &preview, preview.map);
    admin_reply_free(&preview);

    if (console->flags & CONSOLE_DRY_RUN)
        return EXIT_SUCCESS;
    if (request.accepts_loss && !is_confirmed(console))
        return console_fail(console, &(struct error){"nothing was changed; --yes goes ahead"});
    return carry_out(console, &request, "is forgotten.");
}

int drain_main(int argc, char **argv)
{
    return console_main(&(struct console_command){DRAIN_HELP, CONSOLE_NO_WAIT, drain}, argc, argv);
}

int forget_main(int argc, char **argv)
{
    return console_main(
        &(struct console_command){FORGET_HELP, CONSOLE_YES | CONSOLE_DRY_RUN, forget}, argc, argv);
}
