/* What `fawnd status`, `set`, `drain` and `forget` share: a way to ask the cluster. */
#pragma once

#include "cli/subcommand.h"
#include "cluster/protocol/admin.h"
#include "peer/transport.h"

enum {
    CONSOLE_POLL_MS = 100,
    /* How long a command that waits goes on without a manager: enough for an election, or for a
     * restart. */
    CONSOLE_SILENCE_MAX_MS = 15000,
};

extern const struct subcommand_option console_option_secret;

struct console {
    const struct invocation *invocation;
    const char *peers;     /* comma-separated addresses */
    const struct map *map; /* from the last reply, or NULL */

    /* Private. */
    struct event_base *base;
    struct secret *secret;
    struct transport *transport;
};

/* Its first question goes to `peers`, or with NULL to the node of --config, if there is one. Says
 * why if it fails. Close it whatever the result. */
bool console_open(struct console *console, const struct invocation *invocation, const char *peers);
void console_close(struct console *console);

/* Calls `run` between those two. Both return the exit status. */
int console_run(const struct invocation *invocation, const char *peers,
                int (*run)(struct console *console));

/* Asks the first of `peers` that answers, follows it to the manager, and asks again for a few
 * seconds while the reply is ADMIN_BUSY. On ADMIN_DONE the caller frees the reply; anything else is
 * an error. */
bool console_ask(struct console *console, const struct admin_request *request,
                 struct admin_reply *reply, struct error *error);

/* The same, once, of any node in the last reply's map: the one that was asked may be gone. */
bool console_try(struct console *console, const struct admin_request *request,
                 struct admin_reply *reply, struct error *error);

/* As console_ask(), but of the manager in the last reply's map. A node of an older release would
 * hang up on a request that it does not know, and not pass it on. */
bool console_ask_manager(struct console *console, const struct admin_request *request,
                         struct admin_reply *reply, struct error *error);

void console_pause(struct console *console, uint32_t duration_ms);

/* Asks on standard error, and returns whether the answer is "yes". */
bool console_confirm(const char *question);
