/* The tools that share the binary: `fawnd status` and the like. */
#ifndef FAWND_CLI_SUBCOMMAND_H
#define FAWND_CLI_SUBCOMMAND_H

struct subcommand {
    const char *name;
    const char *summary;
    /* `argv[0]` is the name. Returns the exit status. */
    int (*run)(int argc, char **argv);
};

/* Ends with one that has no name. */
extern const struct subcommand subcommands[];

/* Returns NULL if there is none. */
const struct subcommand *subcommand_find(const char *name);

#endif
