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

static int show(struct console *console)
{
    const struct invocation *invocation = console->invocation;
    struct admin_reply reply;
    struct status_view view;
    struct buffer text = {0};
    struct error error;

    if (!console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &reply, &error))
        return invocation_fail(invocation, &error);

    status_view_open(&view, &reply);
    (invocation_has(invocation, &JSON) ? status_write_json : status_write_table)(&view, &text);
    status_view_close(&view);
    admin_reply_free(&reply);
    if (print_and_free(&text))
        return EXIT_SUCCESS;
    return invocation_fail(invocation, &(struct error){"cannot write to standard output"});
}

static int run(const struct invocation *invocation)
{
    const char *peers = invocation_value(invocation, &PEER);

    if (invocation->word_count + (peers != NULL) != 1)
        return invocation_misuse(invocation, "give the peer address of one node");
    return console_run(invocation, peers != NULL ? peers : invocation->words[0], show);
}

const struct subcommand subcommand_status = {
    .name = "status",
    .summary = "show a cluster's health, nodes and moves",
    .usage = "Usage: fawnd status HOST:PORT[,...] [OPTION]...\n"
             "Shows a cluster's health, its nodes and the ranges that are moving.\n"
             "HOST:PORT is the peer address of any node.\n",
    .options = {&JSON, &PEER, &console_option_secret},
    .examples = "  fawnd status 10.0.0.1:11311 --cluster-secret-file /etc/fawnd/secret\n",
    .run = run,
};
