#include "cli/help.h"

#include "cli/options/option.h"
#include "cli/subcommand_table.h"
#include "proto/proto.h"

enum {
    HELP_COLUMN = 36,
    SUBCOMMAND_HELP_COLUMN = 30,
};

static const char INTRODUCTION[] =
    "Usage: fawnd [OPTION]...\n"
    "       fawnd SUBCOMMAND [ARGUMENT]...\n"
    "A memcached server that can keep its data on disk and replicate it.\n"
    "\n"
    "Examples:\n"
    "  fawnd -m 1024                     a cache in 1 GB of memory\n"
    "  fawnd --data-dir /var/lib/fawnd   a store that survives restarts\n"
    "  fawnd -p 11211 --data-dir a --peer-listen 127.0.0.1:11311\n"
    "  fawnd -p 11212 --data-dir b --peer-listen 127.0.0.1:11312 --join 127.0.0.1:11311\n"
    "                                    a cluster of two\n";

static void pad(struct buffer *text, size_t line_start, size_t column)
{
    size_t length = buffer_length(text) - line_start;

    buffer_printf(text, "%*s", length + 2 > column ? 2 : (int)(column - length), "");
}

static void describe_effect(struct buffer *text, size_t line_start, const struct option_row *row)
{
    pad(text, line_start, HELP_COLUMN);
    buffer_printf(text, "%s", row->help != NULL ? row->help : "accepted and ignored");
    if (row->initial != NULL)
        buffer_printf(text, " (default: %s)", row->initial);
    buffer_append(text, SLICE("\n"));
}

static void describe_option(struct buffer *text, const struct option_row *row)
{
    size_t line_start = buffer_length(text);

    buffer_printf(text, "  %s", option_spell(row).text);
    if (row->letter != 0 && row->name != NULL)
        buffer_printf(text, ", --%s", row->name);
    if (row->argument != NULL)
        buffer_printf(text, "%c%s", row->family == OPTION_EXTENDED ? '=' : ' ', row->argument);
    describe_effect(text, line_start, row);
}

static void describe_family(struct buffer *text, enum option_family family, const char *heading)
{
    buffer_printf(text, "\n%s\n", heading);
    for (size_t i = 0; i < option_row_count; i++) {
        if (option_rows[i].family == family && option_rows[i].help != NULL)
            describe_option(text, &option_rows[i]);
    }
}

static void describe_subcommands(struct buffer *text)
{
    buffer_printf(text, "\nSubcommands, each with its own --help:\n");
    for (size_t i = 0; subcommands[i] != NULL; i++)
        buffer_printf(text, "  %-*s%s\n", HELP_COLUMN - 2, subcommands[i]->name,
                      subcommands[i]->summary);
}

static void help_usage(struct buffer *text)
{
    buffer_append(text, slice_of_string(INTRODUCTION));
    describe_subcommands(text);
    buffer_printf(text, "\nCommon options:\n");
    for (size_t i = 0; i < option_row_count; i++) {
        if (option_rows[i].is_common)
            describe_option(text, &option_rows[i]);
    }
}

void help_all_options(struct buffer *text)
{
    buffer_append(text, slice_of_string(INTRODUCTION));
    describe_subcommands(text);
    describe_family(text, OPTION_OURS, "fawnd's own options (also as -o data_dir=DIR, and so on):");
    describe_family(text, OPTION_FLAG, "memcached's flags:");
    describe_family(text, OPTION_EXTENDED,
                    "memcached's extended options (-o or --extended, separated by commas):");
    buffer_printf(text, "\nmemcached's slab, LRU and extstore tuning is accepted and ignored.\n");
}

void help_subcommand(struct buffer *text, const struct subcommand *subcommand)
{
    buffer_printf(text, "%s\n", subcommand->usage);
    for (size_t i = 0; subcommand->options[i] != NULL; i++) {
        const struct subcommand_option *option = subcommand->options[i];

        size_t line_start = buffer_length(text);
        buffer_printf(text, "  --%s %s", option->name, option->argument ? option->argument : "");
        pad(text, line_start, SUBCOMMAND_HELP_COLUMN);
        buffer_printf(text, "%s\n", option->help);
    }
    buffer_printf(text, "\nExamples:\n%s", subcommand->examples);
}

static void help_version(struct buffer *text)
{
    buffer_printf(text, "fawnd %s (protocol of memcached %s)\n", PACKAGE_VERSION, PROTO_VERSION);
}

static void help_license(struct buffer *text)
{
    help_version(text);
    buffer_printf(text, "fawnd is free software under the BSD 3-Clause License, and comes with no\n"
                        "warranty. The file COPYING has the terms. The libraries that it links to\n"
                        "have their own licenses.\n");
}

/* A script takes an option that is listed for a feature that works. */
static bool is_available(const struct option_row *row)
{
#ifndef HAVE_SASL
    if (row->letter == 'S')
        return false;
#endif
    return row->help != NULL || row->type == TYPE_IGNORED;
}

static void describe_as_memcached(struct buffer *text, const struct option_row *row)
{
    size_t line_start = buffer_length(text);

    if (row->family == OPTION_EXTENDED)
        buffer_printf(text, "   - %s:", row->name);
    else if (row->letter == 0)
        buffer_printf(text, "    --%s", row->name);
    else if (row->name == NULL)
        buffer_printf(text, "-%c", row->letter);
    else
        buffer_printf(text, "-%c, --%s", row->letter, row->name);
    if (row->family == OPTION_FLAG && row->argument != NULL)
        buffer_printf(text, "%c<%s>", row->name != NULL ? '=' : ' ', row->argument);
    describe_effect(text, line_start, row);
}

static void describe_family_as_memcached(struct buffer *text, enum option_family family)
{
    for (const struct option_row *row = option_rows; row < option_rows + option_row_count; row++) {
        if (row->family == family && (row->letter != 0 || row->name != NULL) && is_available(row))
            describe_as_memcached(text, row);
    }
}

static void help_memcached_options(struct buffer *text)
{
    describe_family_as_memcached(text, OPTION_FLAG);
    buffer_printf(text, "%-*s%s\n", HELP_COLUMN, "-o, --extended",
                  "options from this list, with commas between");
    describe_family_as_memcached(text, OPTION_EXTENDED);
    buffer_printf(text, "\nThis is fawnd, under another name. --help-all has its own options.\n");
}

void help_about(struct buffer *text, const struct options *options)
{
    if (options->is_named_memcached)
        buffer_printf(text, "memcached %s\n", PROTO_VERSION);
    if (options->shows_all_help)
        help_all_options(text);
    else if (options->shows_help && options->is_named_memcached)
        help_memcached_options(text);
    else if (options->shows_help)
        help_usage(text);
    else if (!options->shows_version)
        help_license(text);
    else if (!options->is_named_memcached)
        help_version(text);
}
