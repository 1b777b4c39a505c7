/* What `fawnd status`, `drain` and `forget` share: their options, and a way to ask the cluster. */
#ifndef FAWND_CLI_CONSOLE_H
#define FAWND_CLI_CONSOLE_H

#include "cluster/admin.h"
#include "server/transport.h"

enum { CONSOLE_POLL_MS = 100 };

/* The options that only some subcommands take, as bits. */
enum console_flag {
    CONSOLE_JSON = 1 << 0,
    CONSOLE_YES = 1 << 1,
    CONSOLE_DRY_RUN = 1 << 2,
    CONSOLE_NO_WAIT = 1 << 3,
};

struct console {
    const char *name;  /* of the subcommand */
    const char *peers; /* --peer: comma-separated addresses, or NULL */
    unsigned flags;
    char **words; /* the arguments that are not options */
    size_t word_count;

    /* Private. */
    struct event_base *base;
    struct secret *secret;
    struct transport *transport;
    const struct map *map; /* from the last reply */
};

struct console_command {
    const char *help;
    unsigned flags;
    /* Returns the exit status. */
    int (*run)(struct console *console);
};

/* Reads the command line, and runs the command. Returns the exit status. */
int console_main(const struct console_command *command, int argc, char **argv);

/* Asks the first of `peers` that answers, follows it to the manager, and asks again for a few
 * seconds while the reply is ADMIN_BUSY. On ADMIN_DONE the caller frees the reply; anything else is
 * an error. */
bool console_ask(struct console *console, const struct admin_request *request,
                 struct admin_reply *reply, struct error *error);

/* The same, once, of any node in the last reply's map: the one that was asked may be gone. */
bool console_try(struct console *console, const struct admin_request *request,
                 struct admin_reply *reply, struct error *error);

void console_pause(struct console *console, uint32_t duration_ms);

/* Both print one line to standard error, and return the exit status. */
int console_fail(const struct console *console, const struct error *error);
int console_misuse(const struct console *console, const char *complaint);

/* Writes and empties `text`. Returns whether it could. */
bool console_print(struct buffer *text);

/* Appends text from a user or a peer with its control bytes escaped. */
void console_quote(struct buffer *text, const char *words);

#endif
