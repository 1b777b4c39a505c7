/* Every subcommand. */
#pragma once

#include "cli/subcommand.h"

extern const struct subcommand subcommand_status;
extern const struct subcommand subcommand_set;
extern const struct subcommand subcommand_drain;
extern const struct subcommand subcommand_forget;
extern const struct subcommand subcommand_dump;
extern const struct subcommand subcommand_load;
extern const struct subcommand subcommand_check;

/* Ends with NULL. */
extern const struct subcommand *const subcommands[];
