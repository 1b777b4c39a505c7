#include "cli/subcommand.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sysexits.h>

#include "cli/print.h"

enum { LINE_MAX_BYTES = 1024 };

const struct subcommand *subcommand_find(const struct subcommand *const *table, const char *name)
{
    for (size_t i = 0; table[i] != NULL; i++) {
        if (strcmp(table[i]->name, name) == 0)
            return table[i];
    }
    return NULL;
}

bool subcommand_refuse(const struct subcommand *const *table, const char *word, struct error *error)
{
    struct buffer names = {0};

    if (subcommand_find(table, word) != NULL)
        return error_set(error, "a subcommand comes before its options: fawnd %s ...", word);
    for (size_t i = 0; table[i] != NULL; i++)
        buffer_printf(&names, "%s%s", i == 0 ? "" : ", ", table[i]->name);
    error_set(error, "'%s' is not an option or a subcommand (%s); see fawnd --help", word,
              buffer_string(&names));
    buffer_free(&names);
    return false;
}

const char *invocation_value(const struct invocation *invocation,
                             const struct subcommand_option *option)
{
    for (size_t i = 0; i < SUBCOMMAND_OPTIONS_MAX; i++) {
        if (invocation->subcommand->options[i] == option)
            return invocation->values[i];
    }
    return NULL;
}

const char *invocation_file(const struct invocation *invocation, size_t position)
{
    if (position >= invocation->word_count || strcmp(invocation->words[position], "-") == 0)
        return NULL;
    return invocation->words[position];
}

void invocation_say(const struct invocation *invocation, const char *format, ...)
{
    char words[LINE_MAX_BYTES];
    struct buffer line = {0};
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(words, sizeof words, format, arguments);
    va_end(arguments);
    print_quoted(&line, words);
    (void)fprintf(stderr, "fawnd %s: %s\n", invocation->subcommand->name, buffer_string(&line));
    buffer_free(&line);
}

int invocation_fail(const struct invocation *invocation, const struct error *error)
{
    invocation_say(invocation, "%s", error->text);
    return EXIT_FAILURE;
}

int invocation_misuse(const struct invocation *invocation, const char *complaint)
{
    invocation_say(invocation, "%s; see `fawnd %s --help`", complaint,
                   invocation->subcommand->name);
    return EX_USAGE;
}
