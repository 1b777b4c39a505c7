/* The command line of a server, and its config file. */
#pragma once

#include "cli/subcommand.h"
#include "server/config.h"

enum {
    OPTIONS_MAX = 160 /* rows of the table */
};

struct options {
    struct server_config server;

    bool is_named_memcached; /* by argv[0], as through a symbolic link */

    /* Instead of serving. */
    bool shows_help;
    bool shows_all_help;
    bool shows_version;
    bool shows_license;

    /* The process. */
    bool daemon;
    bool allows_core_dumps;
    bool locks_memory;
    const char *user;
    const char *pid_file;
    const char *log_file;
    const char *config_file;

    /* As given: options_resolve() works these into `server`. */
    int32_t tcp_port;
    int32_t udp_port;
    const char *listen;
    const char *voters;
    const char *peer_advertise;
    const char *memory_file;
    const char *ext_path;
    bool skips_seccomp;

    bool given[OPTIONS_MAX];     /* by row */
    bool reread[OPTIONS_MAX];    /* by row: its value was malformed, and read as memcached would */
    unsigned lines[OPTIONS_MAX]; /* by row: where the config file gave it, or 0 */
    unsigned line;               /* of the config file, while that is being read */
    const char *stray;           /* the first argument that is no option */
    struct buffer warnings;      /* for the log, each ending in a NUL */
    struct buffer strings;       /* pointers to the strings that these options own */
};

/* Fills in all of `options`, which needs options_free() whatever the outcome. What is accepted but
 * has no effect is reported to `log`, and only on success. One thread at a time may call it.
 * `subcommands` is read only to explain a word that is not an option. */
bool options_parse(struct options *options, int argc, char **argv,
                   const struct subcommand *const *subcommands, struct log *log,
                   struct error *error);

/* As options_parse() of `fawnd --config PATH`, but silent: for a tool that needs to know where the
 * server of that file listens. It opens no other file. `options` needs options_free() whatever the
 * outcome. It uses getopt_long(), so finish with the tool's own arguments first. */
bool options_parse_file(struct options *options, const char *path, struct error *error);

/* Whether they ask for some text in place of a server. */
static inline bool options_only_print(const struct options *options)
{
    return options->shows_help || options->shows_all_help || options->shows_version ||
           options->shows_license;
}

void options_free(struct options *options);
