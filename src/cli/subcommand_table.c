#include "cli/subcommand_table.h"

#include "base/buffer.h"

const struct subcommand *const subcommands[] = {
    &subcommand_status,
    &subcommand_drain,
    &subcommand_forget,
    &subcommand_dump,
    &subcommand_load,
    &subcommand_check,
    NULL,
};

const struct subcommand *subcommand_find(const char *name)
{
    for (size_t i = 0; subcommands[i] != NULL; i++) {
        if (strcmp(subcommands[i]->name, name) == 0)
            return subcommands[i];
    }
    return NULL;
}

bool subcommand_refuse(const char *word, struct error *error)
{
    struct buffer names = {0};

    if (subcommand_find(word) != NULL)
        return error_set(error, "a subcommand comes before its options: fawnd %s ...", word);
    for (size_t i = 0; subcommands[i] != NULL; i++)
        buffer_printf(&names, "%s%s", i == 0 ? "" : ", ", subcommands[i]->name);
    error_set(error, "'%s' is not an option or a subcommand (%.*s); see fawnd --help", word,
              (int)buffer_length(&names), names.memory);
    buffer_free(&names);
    return false;
}
