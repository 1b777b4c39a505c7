#include "cli/subcommand.h"

#include <string.h>

#include "cli/check.h"
#include "cli/retire.h"
#include "cli/status.h"

const struct subcommand subcommands[] = {
    {"status", "show a cluster's health, nodes and moves", status_main},
    {"drain", "move a node's data off, then remove it", drain_main},
    {"forget", "remove a dead node or manager", forget_main},
    {"check", "verify a data directory offline, or salvage it", check_main},
    {0},
};

const struct subcommand *subcommand_find(const char *name)
{
    for (const struct subcommand *at = subcommands; at->name != NULL; at++) {
        if (strcmp(at->name, name) == 0)
            return at;
    }
    return NULL;
}
