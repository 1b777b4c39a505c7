/* `fawnd drain`. */
#include <stdlib.h>

#include "cli/admin/retire.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"

static const struct subcommand_option PEER = {"peer", "HOST:PORT",
                                              "the peer address to ask (default: the first NODE)"};
static const struct subcommand_option DRY_RUN = {"dry-run", NULL, "only say what would be left"};
static const struct subcommand_option NO_WAIT = {"no-wait", NULL,
                                                 "return once the drain has begun"};

/* The nodes that hold data, after the drain. */
struct remainder {
    size_t nodes;
    size_t copies;
    uint64_t capacity_bytes;
    uint64_t needed_bytes; /* an upper bound, since logs also hold garbage */
};

static struct remainder reckon(const struct admin_reply *preview, const struct admin_reply *status)
{
    const struct map *map = status->map;
    struct remainder rest = {0};
    uint64_t used_bytes = 0;

    for (size_t i = 0; i < status->node_count; i++)
        used_bytes += status->nodes[i].used_bytes;
    for (size_t i = 0; i < map->node_count; i++) {
        const struct map_node *node = &map->nodes[i];

        if (node->role == ROLE_FRONT || node->down || node->draining ||
            admin_names(preview, node->id))
            continue;
        rest.nodes++;
        rest.capacity_bytes += node->capacity_bytes;
    }
    rest.copies = min_size(map->replicas, rest.nodes);
    rest.needed_bytes = used_bytes / max_size(map_copies_wanted(map), 1) * rest.copies;
    return rest;
}

static void explain(const struct invocation *invocation, const struct admin_reply *preview,
                    const struct admin_reply *status)
{
    struct remainder rest = reckon(preview, status);
    struct buffer text = {0};

    buffer_printf(&text, "That leaves %zu data node%s, with room for %s, to hold up to %s.\n",
                  rest.nodes, print_plural(rest.nodes), print_size(rest.capacity_bytes).text,
                  print_size(rest.needed_bytes).text);
    print_and_free(&text);
    if (rest.copies < map_copies_wanted(status->map))
        invocation_say(invocation,
                       "warning: that is fewer copies of each item: %zu in place of %zu",
                       rest.copies, map_copies_wanted(status->map));
    if (rest.needed_bytes > rest.capacity_bytes)
        invocation_say(invocation, "warning: the data may not fit: full nodes evict or, under -M, "
                                   "stall the drain until they get a larger --store-size");
}

/* Fails if the manager would refuse the drain. */
static bool look_ahead(struct console *console, const struct admin_request *request,
                       struct error *error)
{
    struct admin_reply preview;
    struct admin_reply status;

    if (!console_ask(console, request, &preview, error))
        return false;

    bool answered =
        console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &status, error);
    if (answered) {
        if (status.from_manager)
            explain(console->invocation, &preview, &status);
        admin_reply_free(&status);
    }
    admin_reply_free(&preview);
    return answered;
}

static int drain(struct console *console)
{
    const struct invocation *invocation = console->invocation;
    struct admin_request request = {.verb = ADMIN_DRAIN, .dry_run = true};
    const char *complaint = retire_name_nodes(invocation, &request);
    bool waits = !invocation_has(invocation, &NO_WAIT);
    struct error error;

    if (complaint != NULL)
        return invocation_misuse(invocation, complaint);
    if (console->peers == NULL)
        console->peers = invocation->words[0];
    if (!look_ahead(console, &request, &error))
        return invocation_fail(invocation, &error);
    if (invocation_has(invocation, &DRY_RUN))
        return EXIT_SUCCESS;
    request.dry_run = false;
    return retire_carry_out(console, &request, waits,
                            waits ? "is drained and removed. Its data directory can be deleted."
                                  : "is draining; `fawnd status` shows its progress.");
}

static int run(const struct invocation *invocation)
{
    return console_run(invocation, invocation_value(invocation, &PEER), drain);
}

const struct subcommand subcommand_drain = {
    .name = "drain",
    .summary = "move a node's data off, then remove it",
    .usage =
        "Usage: fawnd drain NODE... [OPTION]...\n"
        "Moves the nodes' data to the others, then removes them, and they exit. A drain cannot\n"
        "be called off, so see with --dry-run whether the others have room.\n" RETIRE_NODE_HELP,
    .options = {&PEER, &DRY_RUN, &NO_WAIT, &console_option_secret},
    .examples = "  fawnd drain 10.0.0.4:11311 --dry-run\n"
                "  fawnd drain 10.0.0.4:11311\n",
    .run = run,
};
