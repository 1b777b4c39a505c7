#include "cli/subcommand.h"

#include <string.h>

const struct subcommand subcommands[] = {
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
