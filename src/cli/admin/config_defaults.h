/* --config for a subcommand: what the command line leaves out is taken from a server's file. */
#pragma once

#include "cli/options/options.h"
#include "cli/subcommand.h"

/* Owns the strings that it has put in an invocation. */
struct config_defaults {
    struct options options;
    char server[LINK_ADDRESS_BYTES];
    char **words;
};

/* Free `defaults` after the invocation's last use, whatever the result. */
bool config_defaults_apply(struct config_defaults *defaults, const char *path,
                           struct invocation *invocation, struct error *error);
void config_defaults_free(struct config_defaults *defaults);
