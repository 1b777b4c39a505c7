#include "cli/status.h"

#include <stdlib.h>

#include "cli/console.h"
#include "server/status_json.h"

static const char HELP[] =
    "Usage: fawnd status HOST:PORT[,...] [--json] [--cluster-secret-file FILE]\n"
    "Shows a cluster's health, its nodes and the ranges that are moving.\n"
    "HOST:PORT is the peer address of any node.\n"
    "\n"
    "  --json                      print JSON in place of a table\n"
    "  --cluster-secret-file FILE  as the nodes have it\n"
    "\n"
    "Example: fawnd status 10.0.0.1:11311 --cluster-secret-file /etc/fawnd/secret\n";

static int run(struct console *console)
{
    struct admin_reply reply;
    struct status_view view;
    struct buffer text = {0};
    struct error error;

    if (console->word_count + (console->peers != NULL) != 1)
        return console_misuse(console, "give the peer address of one node");
    if (console->peers == NULL)
        console->peers = console->words[0];
    if (!console_ask(console, &(struct admin_request){.verb = ADMIN_STATUS}, &reply, &error))
        return console_fail(console, &error);

    status_view_open(&view, &reply);
    (console->flags & CONSOLE_JSON ? status_write_json : status_write_table)(&view, &text);
    status_view_close(&view);
    admin_reply_free(&reply);
    if (console_print(&text))
        return EXIT_SUCCESS;
    error_set(&error, "cannot write to standard output");
    return console_fail(console, &error);
}

int status_main(int argc, char **argv)
{
    return console_main(&(struct console_command){HELP, CONSOLE_JSON, run}, argc, argv);
}
