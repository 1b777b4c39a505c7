/* `fawnd drain`. */
#include <stdlib.h>
#include <unistd.h>

#include "cli/admin/forecast.h"
#include "cli/admin/retire.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"

static const struct subcommand_option PEER = {"peer", "HOST:PORT",
                                              "the peer address to ask (default: the first NODE)"};
static const struct subcommand_option DRY_RUN = {"dry-run", NULL, "only say what would be left"};
static const struct subcommand_option NO_WAIT = {"no-wait", NULL,
                                                 "return once the drain has begun"};
static const struct subcommand_option YES = {"yes", NULL,
                                             "evict if the data does not fit, without asking"};
static const struct subcommand_option CANCEL = {"cancel", NULL,
                                                "call a drain off, and keep the nodes"};

/* Returns whether the drain would have to evict. */
static bool explain(const struct invocation *invocation, const struct admin_reply *preview,
                    const struct admin_reply *status)
{
    struct forecast rest = forecast_room(preview, status, status->map->replicas);
    struct buffer text = {0};

    buffer_printf(&text, "That leaves %zu data node%s, with room for %s, to hold up to %s.\n",
                  rest.nodes, print_plural(rest.nodes), print_size(rest.capacity_bytes).text,
                  print_size(rest.data.bytes * rest.copies).text);
    print_and_free(&text);
    if (rest.copies < map_copies_wanted(status->map))
        invocation_say(invocation,
                       "warning: that is fewer copies of each item: %zu in place of %zu",
                       rest.copies, map_copies_wanted(status->map));
    if (rest.fits)
        return false;
    invocation_say(invocation, "warning: the data may not fit: %s",
                   !rest.evicts       ? "under -M the drain then waits until a node is added"
                   : rest.is_evicting ? "the cache is full already, and would evict the rest"
                                      : "the drain then waits until a node is added or, with "
                                        "--yes, evicts the rest");
    return rest.evicts;
}

/* Fails if the manager would refuse the drain. */
static bool look_ahead(struct console *console, const struct admin_request *request,
                       bool *would_evict, struct error *error)
{
    struct admin_reply preview;
    struct admin_reply status;

    if (!console_ask(console, request, &preview, error))
        return false;

    bool may_go_on =
        console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &status, error);
    if (may_go_on) {
        *would_evict = status.from_manager && explain(console->invocation, &preview, &status);
        may_go_on = retire_explain_voters(&preview, &status, true, error);
        admin_reply_free(&status);
    }
    admin_reply_free(&preview);
    return may_go_on;
}

static int drain(struct console *console, struct admin_request *request)
{
    const struct invocation *invocation = console->invocation;
    bool waits = !invocation_has(invocation, &NO_WAIT);
    bool would_evict = false;
    struct error error;

    if (!look_ahead(console, request, &would_evict, &error))
        return invocation_fail(invocation, &error);
    if (invocation_has(invocation, &DRY_RUN))
        return EXIT_SUCCESS;
    request->dry_run = false;
    request->accepts_loss = invocation_has(invocation, &YES);
    if (would_evict && !request->accepts_loss && isatty(STDIN_FILENO)) {
        request->accepts_loss = console_confirm("Type yes to evict what does not fit: ");
        if (!request->accepts_loss)
            return invocation_fail(invocation,
                                   &(struct error){"nothing was changed; --yes goes ahead"});
    }
    return retire_carry_out(console, request, waits,
                            waits ? "is drained and removed. Its data directory can be deleted."
                                  : "is draining; `fawnd status` shows its progress.");
}

/* An older release hangs up on a cancellation, so first look for such a node in the status. */
static int cancel(struct console *console, struct admin_request *request)
{
    struct admin_reply reply;
    struct error error;

    if (!console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &reply, &error))
        return invocation_fail(console->invocation, &error);

    bool is_old = false;
    for (size_t i = 0; i < reply.node_count; i++)
        is_old |= reply.nodes[i].used_bytes > 0 && !room_is_known(&reply.nodes[i].room);
    admin_reply_free(&reply);
    if (is_old)
        return invocation_fail(console->invocation,
                               &(struct error){"some nodes run a release that cannot cancel a "
                                               "drain; upgrade them first"});
    request->verb = ADMIN_CANCEL_DRAIN;
    request->dry_run = false;
    return retire_carry_out(console, request, false, "is not draining, and stays in the cluster.");
}

static int send_request(struct console *console)
{
    const struct invocation *invocation = console->invocation;
    struct admin_request request = {.verb = ADMIN_DRAIN, .dry_run = true};
    const char *complaint = retire_name_nodes(invocation, &request);
    bool cancels = invocation_has(invocation, &CANCEL);

    if (cancels && invocation_has(invocation, &DRY_RUN))
        complaint = "--cancel cannot be tried with --dry-run";
    if (complaint != NULL)
        return invocation_misuse(invocation, complaint);
    if (console->peers == NULL)
        console->peers = invocation->words[0];
    return cancels ? cancel(console, &request) : drain(console, &request);
}

static int run(const struct invocation *invocation)
{
    return console_run(invocation, invocation_value(invocation, &PEER), send_request);
}

const struct subcommand subcommand_drain = {
    .name = "drain",
    .summary = "move a node's data off, then remove it",
    .usage =
        "Usage: fawnd drain NODE... [OPTION]...\n"
        "Moves the nodes' data to the others, then removes them, and they exit. If the others\n"
        "lack room, it asks at a terminal before it evicts. Otherwise, without --yes, only a\n"
        "cache that is already evicting does so; any other waits for a node to be "
        "added.\n" RETIRE_NODE_HELP,
    .options = {&PEER, &DRY_RUN, &NO_WAIT, &YES, &CANCEL, &console_option_secret},
    .examples = "  fawnd drain 10.0.0.4:11311 --dry-run\n"
                "  fawnd drain 10.0.0.4:11311\n"
                "  fawnd drain 10.0.0.4:11311 --cancel\n",
    .run = run,
};
