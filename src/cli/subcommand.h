/* The tools that share the binary, `fawnd status` and the like: how one is declared and run. */
#pragma once

#include "base/error.h"

enum { SUBCOMMAND_OPTIONS_MAX = 16 };

struct subcommand_option {
    const char *name;
    const char *argument; /* as --help shows it; NULL if it takes none */
    const char *help;
};

/* What a subcommand works on, and so what --config can stand in for. */
enum subcommand_subject {
    SUBJECT_CLUSTER,  /* through a peer address */
    SUBJECT_SERVER,   /* its first word is a client address or a unix socket */
    SUBJECT_DATA_DIR, /* its first word is one */
};

struct invocation;

struct subcommand {
    const char *name;
    const char *summary;
    const char *usage;    /* what --help says before the options */
    const char *examples; /* and after them */
    enum subcommand_subject subject;
    /* Without --help and --config, which all have. */
    const struct subcommand_option *options[SUBCOMMAND_OPTIONS_MAX + 1];
    /* Returns the exit status. */
    int (*run)(const struct invocation *invocation);
};

struct invocation {
    const struct subcommand *subcommand;
    const char *values[SUBCOMMAND_OPTIONS_MAX];
    char **words; /* the arguments that are not options */
    size_t word_count;
    const char *configured_peer; /* the peer address in the file of --config, or NULL */
};

/* `table` ends with NULL. Returns NULL if it has no such subcommand. */
const struct subcommand *subcommand_find(const struct subcommand *const *table, const char *name);

/* Says why `word` cannot start a command line, and what may have been meant. Returns false. */
bool subcommand_refuse(const struct subcommand *const *table, const char *word,
                       struct error *error);

/* Reads the command line, whose `argv[0]` is the name, and runs it. Returns the exit status. */
int subcommand_main(const struct subcommand *subcommand, int argc, char **argv);

/* NULL if the option was not given, and empty if it was and takes no value. */
const char *invocation_value(const struct invocation *invocation,
                             const struct subcommand_option *option);

static inline bool invocation_has(const struct invocation *invocation,
                                  const struct subcommand_option *option)
{
    return invocation_value(invocation, option) != NULL;
}

/* The word at this position as a path: NULL if it is missing or is "-". */
const char *invocation_file(const struct invocation *invocation, size_t position);

/* Each prints one line to standard error. The last two return the exit status. */
void invocation_say(const struct invocation *invocation, const char *format, ...) PRINTF_LIKE(2, 3);
int invocation_fail(const struct invocation *invocation, const struct error *error);
int invocation_misuse(const struct invocation *invocation, const char *complaint);
