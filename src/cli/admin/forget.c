/* `fawnd forget`. */
#include <stdlib.h>
#include <unistd.h>

#include "cli/admin/retire.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"

static const struct subcommand_option PEER = {"peer", "HOST:PORT",
                                              "the peer address of a running node"};
static const struct subcommand_option DRY_RUN = {"dry-run", NULL, "only say what would be lost"};
static const struct subcommand_option YES = {"yes", NULL,
                                             "go ahead without asking, even if data is lost"};

/* Returns whether anything would or might be lost. */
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
    if (lost == 0 && preview->doubtful_ranges == 0)
        buffer_printf(&text, "No data would be lost: every range has another synced copy.\n");
    if (lost > 0)
        buffer_printf(&text,
                      "DATA WOULD BE LOST: %zu of %zu ranges (%.1f%% of all keys) have no other "
                      "synced copy.\nEach would start again empty or from a stale copy, in which "
                      "deleted and old values may come back.\n",
                      lost, map->range_count, 100 * share);
    if (preview->doubtful_ranges > 0)
        buffer_printf(
            &text,
            "DATA MAY BE LOST: %u of %zu ranges are left only on nodes that have heard no "
            "manager since they started.\nIf the cluster went on while those were down, "
            "its later writes are gone, and deleted and old values come back.\n",
            preview->doubtful_ranges, map->range_count);
    if (admin_names(preview, map->manager_id) && !map->elected)
        buffer_printf(&text, "The node that was asked would become the manager. The old one must "
                             "be dead, and not just cut off.\n");
    print_and_free(&text);
    return lost > 0 || preview->doubtful_ranges > 0;
}

static void explain_voters(struct console *console, const struct admin_reply *preview)
{
    struct admin_reply status;
    struct error ignored;

    if (!preview->map->elected ||
        !console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &status, &ignored))
        return;
    (void)retire_explain_voters(preview, &status, false, &ignored);
    admin_reply_free(&status);
}

static bool is_confirmed(const struct invocation *invocation)
{
    return invocation_has(invocation, &YES) ||
           (isatty(STDIN_FILENO) && console_confirm("Type yes to give that data up: "));
}

static int forget(struct console *console)
{
    const struct invocation *invocation = console->invocation;
    struct admin_request request = {.verb = ADMIN_FORGET, .dry_run = true};
    const char *complaint = retire_name_nodes(invocation, &request);
    struct admin_reply preview;
    struct error error;

    if (complaint != NULL || console->peers == NULL)
        return invocation_misuse(invocation,
                                 complaint ? complaint : "give --peer, a running node to ask");
    if (!console_ask(console, &request, &preview, &error))
        return invocation_fail(invocation, &error);
    request.dry_run = false;
    request.accepts_loss = explain_forgetting(&preview);
    explain_voters(console, &preview);
    retire_name_by_id(&request, &preview, preview.map);
    admin_reply_free(&preview);

    if (invocation_has(invocation, &DRY_RUN))
        return EXIT_SUCCESS;
    if (request.accepts_loss && !is_confirmed(invocation))
        return invocation_fail(invocation,
                               &(struct error){"nothing was changed; --yes goes ahead"});
    return retire_carry_out(console, &request, true, "is forgotten.");
}

static int run(const struct invocation *invocation)
{
    return console_run(invocation, invocation_value(invocation, &PEER), forget);
}

const struct subcommand subcommand_forget = {
    .name = "forget",
    .summary = "remove a dead node or manager",
    .usage = "Usage: fawnd forget NODE... --peer HOST:PORT [OPTION]...\n"
             "Removes nodes that are dead for good, after saying what would be lost. If one of\n"
             "them was the manager, the node at --peer becomes the manager.\n" RETIRE_NODE_HELP,
    .options = {&PEER, &DRY_RUN, &YES, &console_option_secret},
    .examples = "  fawnd forget 10.0.0.4:11311 --peer 10.0.0.1:11311\n",
    .run = run,
};
