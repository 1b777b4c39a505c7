/* `fawnd status`. */
#include "cli/admin/status.h"

#include <stdlib.h>

#include "cli/admin/console.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"
#include "server/monitor/status_json.h"

static const struct subcommand_option JSON = {"json", NULL, "print JSON in place of a table"};
static const struct subcommand_option PEER = {"peer", "HOST:PORT",
                                              "another way to give the address"};

static const struct subcommand_option CHECK = {"check", NULL,
                                               "exit with 0 only if the state is ok"};

/* The exit statuses of --check, which are those of a Nagios plugin. */
enum {
    CHECK_OK,
    CHECK_WARNING,
    CHECK_CRITICAL,
    CHECK_UNKNOWN,
};

/* A rolling restart waits on this, so a voter that is not back yet counts. Voters that have never
 * all been started do not, or a rolling restart could not bring them in. */
static int check_status(const struct status_view *view)
{
    const struct voter_view *voters = &view->reply->viewpoint.voters;
    const struct voter_tally *tally = &view->judgement.voters;
    bool have_begun = false;

    for (size_t i = 0; i < voters->count; i++)
        have_begun |= voters->entries[i].state >= VOTER_STALLED;
    if (view->health.state == CLUSTER_OK && (!have_begun || tally->voting == tally->members))
        return CHECK_OK;
    return view->health.state == CLUSTER_UNAVAILABLE ? CHECK_CRITICAL : CHECK_WARNING;
}

/* Returns false if it has failed, and said why. */
static bool show(struct console *console, int *verdict)
{
    const struct invocation *invocation = console->invocation;
    struct admin_reply reply;
    struct status_view view;
    struct buffer text = {0};
    struct error error;

    if (!console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &reply, &error)) {
        invocation_say(invocation, "%s", error.text);
        return false;
    }
    status_view_open(&view, &reply);
    *verdict = check_status(&view);
    (invocation_has(invocation, &JSON) ? status_write_json : status_write_table)(&view, &text);
    status_view_close(&view);
    admin_reply_free(&reply);
    if (print_and_free(&text))
        return true;
    invocation_say(invocation, "cannot write to standard output");
    return false;
}

static int run(const struct invocation *invocation)
{
    const char *peers = invocation_value(invocation, &PEER);
    size_t given = invocation->word_count + (peers != NULL);
    bool checks = invocation_has(invocation, &CHECK);
    int verdict = CHECK_UNKNOWN;
    struct console console;

    if (given > 1 || (given == 0 && invocation->configured_peer == NULL))
        return invocation_misuse(invocation,
                                 "give the peer address of one node, or a --config that has "
                                 "peer-listen (ask a lone node with `stats cluster`)");

    bool is_shown = console_open(&console, invocation,
                                 invocation->word_count > 0 ? invocation->words[0] : peers) &&
                    show(&console, &verdict);
    console_close(&console);
    if (!is_shown)
        return checks ? CHECK_UNKNOWN : EXIT_FAILURE;
    return checks ? verdict : EXIT_SUCCESS;
}

const struct subcommand subcommand_status = {
    .name = "status",
    .summary = "show a cluster's health, nodes and moves",
    .usage = "Usage: fawnd status HOST:PORT[,...] [OPTION]...\n"
             "Shows a cluster's health, its nodes and the ranges that are moving.\n"
             "HOST:PORT is the peer address of any node, and the state is what that node can\n"
             "serve. With --check, it exits with 0 for ok, 1 for rebalancing, degraded or a\n"
             "voter that is not voting, 2 for unavailable, and 3 if it cannot tell.\n",
    .options = {&CHECK, &JSON, &PEER, &console_option_secret},
    .examples = "  fawnd status 10.0.0.1:11311 --cluster-secret-file /etc/fawnd/secret\n"
                "  fawnd status --check --config /etc/fawnd.conf\n",
    .run = run,
};
