/* --config for a subcommand: what the command line leaves out is taken from a server's file. */
#pragma once

#include "cli/options/options.h"
#include "cli/subcommand.h"

/* `options` owns the strings that are put in the invocation, so call options_free() after its last
 * use, whatever the result. */
bool config_defaults_apply(struct options *options, const char *path, struct invocation *invocation,
                           struct error *error);
