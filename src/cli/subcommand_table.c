#include "cli/subcommand_table.h"

const struct subcommand *const subcommands[] = {
    &subcommand_status, &subcommand_set,  &subcommand_drain, &subcommand_forget,
    &subcommand_dump,   &subcommand_load, &subcommand_check, NULL,
};
