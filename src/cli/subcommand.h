/* The tools that share the binary, `fawnd status` and the like: how one is declared and run. */
#ifndef FAWND_CLI_SUBCOMMAND_H
#define FAWND_CLI_SUBCOMMAND_H

#include "base/error.h"

enum { SUBCOMMAND_OPTIONS_MAX = 12 };

struct subcommand_option {
    const char *name;
    const char *argument; /* as --help shows it; NULL if it takes none */
    const char *help;
};

struct invocation;

struct subcommand {
    const char *name;
    const char *summary;
    const char *usage;    /* what --help says before the options */
    const char *examples; /* and after them */
    const struct subcommand_option *options[SUBCOMMAND_OPTIONS_MAX + 1];
    /* Returns the exit status. */
    int (*run)(const struct invocation *invocation);
};

struct invocation {
    const struct subcommand *subcommand;
    const char *values[SUBCOMMAND_OPTIONS_MAX];
    char **words; /* the arguments that are not options */
    size_t word_count;
};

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

#endif
