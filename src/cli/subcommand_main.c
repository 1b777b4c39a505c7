/* Reads a subcommand's command line and config file, and runs it. */
#include <getopt.h>
#include <stdlib.h>
#include <sysexits.h>

#include "cli/admin/config_defaults.h"
#include "cli/help.h"
#include "cli/options/path.h"
#include "cli/print.h"

enum {
    CODE_HELP = 'h',
    CODE_FIRST_OPTION = 256,
};

static const struct subcommand_option CONFIG = {
    "config", "FILE", "take what is not given from a server's config file"};

/* Explains what getopt_long() refused with `code`. `word` is the last argument that it read. */
static int refuse(const struct invocation *invocation, int code, const char *word)
{
    struct error complaint;
    int length = (int)strcspn(word, "="); /* the rest could be a secret */

    if (code == ':')
        error_set(&complaint, "%s needs a value", word);
    else if (optopt >= CODE_FIRST_OPTION)
        error_set(&complaint, "%.*s takes no value", length, word);
    else if (optopt != 0)
        error_set(&complaint, "-%c is not one of its options", optopt);
    else
        error_set(&complaint, "%.*s is not one of its options", length, word);
    return invocation_misuse(invocation, complaint.text);
}

static int print_help(const struct subcommand *subcommand)
{
    struct buffer text = {0};

    help_subcommand(&text, subcommand);
    return print_and_free(&text) ? EXIT_SUCCESS : EX_IOERR;
}

static bool takes_path(const struct subcommand_option *option)
{
    return option->argument != NULL && strcmp(option->argument, "FILE") == 0;
}

/* No shell expands the ~ in --option=~/file. The caller frees `paths`. */
static bool expand_paths(struct invocation *invocation, char *paths[SUBCOMMAND_OPTIONS_MAX])
{
    const struct subcommand_option *const *options = invocation->subcommand->options;
    struct error remark;

    for (size_t i = 0; options[i] != NULL; i++) {
        if (invocation->values[i] == NULL || !takes_path(options[i]))
            continue;
        invocation->values[i] = paths[i] = path_expand(invocation->values[i], &remark);
        if (remark.text[0] != '\0')
            invocation_say(invocation, "--%s: %s", options[i]->name, remark.text);
        if (paths[i] == NULL)
            return false;
    }
    return true;
}

static bool apply_config(struct invocation *invocation, struct options *configured)
{
    const char *path = invocation_value(invocation, &CONFIG);
    struct error error;

    if (path == NULL || config_defaults_apply(configured, path, invocation, &error))
        return true;
    invocation_say(invocation, "%s", error.text);
    return false;
}

static int run(struct invocation *invocation)
{
    char *paths[SUBCOMMAND_OPTIONS_MAX] = {0};
    struct options configured = {0};
    int status = expand_paths(invocation, paths) && apply_config(invocation, &configured)
                     ? invocation->subcommand->run(invocation)
                     : EX_USAGE;

    options_free(&configured);
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        free(paths[i]);
    return status;
}

static int parse_and_run(const struct subcommand *subcommand, int argc, char **argv)
{
    struct option names[SUBCOMMAND_OPTIONS_MAX + 2] = {{"help", no_argument, NULL, CODE_HELP}};
    struct invocation invocation = {.subcommand = subcommand};

    for (int i = 0; subcommand->options[i] != NULL; i++) {
        const struct subcommand_option *option = subcommand->options[i];
        int arity = option->argument != NULL ? required_argument : no_argument;

        names[i + 1] = (struct option){option->name, arity, NULL, CODE_FIRST_OPTION + i};
    }
    for (int code; (code = getopt_long(argc, argv, ":h", names, NULL)) != -1;) {
        if (code == CODE_HELP)
            return print_help(subcommand);
        if (code < CODE_FIRST_OPTION)
            return refuse(&invocation, code, argv[optind - 1]);
        invocation.values[code - CODE_FIRST_OPTION] = optarg != NULL ? optarg : "";
    }
    invocation.words = argv + optind;
    invocation.word_count = (size_t)(argc - optind);
    return run(&invocation);
}

int subcommand_main(const struct subcommand *subcommand, int argc, char **argv)
{
    struct subcommand with_config = *subcommand;
    size_t count = 0;

    while (with_config.options[count] != NULL)
        count++;
    assert(count < SUBCOMMAND_OPTIONS_MAX);
    with_config.options[count] = &CONFIG;
    return parse_and_run(&with_config, argc, argv);
}
