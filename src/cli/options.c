/* Walks a command line and a config file, and hands each option to its row of the table. */
#include <ctype.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/memory.h"
#include "cli/config_file.h"
#include "cli/option.h"
#include "cli/subcommand_table.h"

/* What getopt_long() returns, besides letters. */
enum {
    CODE_STRAY = 1,
    CODE_EXTENDED = 'o',
    CODE_FIRST_ROW = 256,
};

struct grammar {
    char letters[2 * OPTIONS_MAX + sizeof "-:o:"];
    struct option names[OPTIONS_MAX + 2];
};

char *options_format(struct options *options, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    size_t bytes = (size_t)vsnprintf(NULL, 0, format, arguments) + 1;
    va_end(arguments);

    char *text = memory_zeroed(bytes, 1);
    va_start(arguments, format);
    (void)vsnprintf(text, bytes, format, arguments);
    va_end(arguments);

    buffer_append(&options->strings, (struct slice){(const char *)&text, sizeof text});
    return text;
}

void options_free(struct options *options)
{
    for (struct slice rest = buffer_slice(&options->strings); rest.length > 0;) {
        char *text;
        memcpy((void *)&text, slice_take(&rest, sizeof text).bytes, sizeof text);
        free(text);
    }
    buffer_free(&options->strings);
    free(options->server.settings);
}

bool options_given(const struct options *options, const void *member)
{
    size_t offset = (size_t)((const char *)member - (const char *)options);

    for (size_t i = 0; i < option_row_count; i++) {
        if (options->given[i] && option_rows[i].width > 0 && option_rows[i].offset == offset)
            return true;
    }
    return false;
}

void option_spell(const struct option_row *row, struct buffer *text)
{
    if (row->letter != 0)
        buffer_printf(text, "-%c", row->letter);
    else
        buffer_printf(text, "%s%s", row->family == OPTION_EXTENDED ? "-o " : "--", row->name);
}

static bool blame(const struct option_row *row, struct error *error)
{
    struct buffer name = {0};

    option_spell(row, &name);
    error_wrap(error, "%.*s", (int)buffer_length(&name), buffer_slice(&name).bytes);
    buffer_free(&name);
    return false;
}

/* Charts pass "-m 128" as one argument, which makes the value " 128". */
static char *copy_trimmed(struct options *options, struct slice text)
{
    while (text.length > 0 && isspace((unsigned char)text.bytes[0]))
        slice_take(&text, 1);
    while (text.length > 0 && isspace((unsigned char)text.bytes[text.length - 1]))
        text.length--;
    return options_format(options, "%.*s", (int)text.length, text.bytes);
}

/* The command line is read first, since it names the file. */
static bool is_overridden(const struct options *options, const struct option_row *row)
{
    for (size_t i = 0; options->line > 0 && i < option_row_count; i++) {
        if (options->given[i] && options->lines[i] == 0 && option_rows[i].width > 0 &&
            option_rows[i].offset == row->offset && row->width > 0)
            return true;
    }
    return false;
}

/* `value` may be NULL. */
static bool apply(struct options *options, const struct option_row *row, const char *value,
                  struct error *error)
{
    bool strict = row->type != &option_ignored; /* some of memcached's may go without a value */
    bool applied;

    if (options->line > 0 && row->is_for_command_line)
        return error_set(error, "it works only on the command line") || blame(row, error);
    if (is_overridden(options, row))
        return true;
    if (value != NULL)
        value = copy_trimmed(options, slice_of_string(value));
    if (strict && row->argument != NULL && (value == NULL || *value == '\0'))
        applied = error_set(error, "needs a value: %s", row->argument);
    else if (strict && row->argument == NULL && value != NULL)
        applied = error_set(error, "takes no value");
    else
        applied = row->type->parse(row, value, options, error);

    options->given[row - option_rows] = true;
    options->lines[row - option_rows] = options->line;
    return applied || blame(row, error);
}

static bool names_match(const char *name, const char *given)
{
    for (; *name != '\0'; name++, given++) {
        if (*given != *name && !(*name == '-' && *given == '_'))
            return false;
    }
    return *given == '\0';
}

static const struct option_row *find_extended(const char *name)
{
    for (size_t i = 0; i < option_row_count; i++) {
        const struct option_row *row = &option_rows[i];
        if (row->family != OPTION_FLAG && names_match(row->name, name))
            return row;
    }
    return NULL;
}

/* In "join=a:1,b:2,zone=x", "b:2" belongs to the list: the name of an option has no colon. */
static bool continues_list(const struct option_row *last, const char *piece)
{
    return last != NULL && last->type->is_list && piece[strcspn(piece, ":=")] == ':';
}

static bool apply_extended(struct options *options, const char *list, struct error *error)
{
    const struct option_row *row = NULL;

    while (*list != '\0') {
        size_t length = strcspn(list, ",");
        char *value = copy_trimmed(options, (struct slice){list, length});

        list += length + (list[length] == ',');
        if (*value == '\0')
            continue;
        if (!continues_list(row, value)) {
            const char *name = strsep(&value, "=");
            row = find_extended(name);
            if (row == NULL)
                return error_set(error, "unknown option '-o %s'; see fawnd --help-all", name);
        }
        if (!apply(options, row, value, error))
            return false;
    }
    return true;
}

static void build_grammar(struct grammar *grammar)
{
    char *letters = stpcpy(grammar->letters, "-:o:");
    struct option *names = grammar->names;

    *names++ = (struct option){"extended", required_argument, NULL, CODE_EXTENDED};
    for (size_t i = 0; i < option_row_count; i++) {
        const struct option_row *row = &option_rows[i];
        int arity = row->argument != NULL ? required_argument : no_argument;

        if (row->letter != 0) {
            *letters++ = row->letter;
            letters = stpcpy(letters, row->argument != NULL ? ":" : "");
        }
        if (row->name != NULL && row->family != OPTION_EXTENDED)
            *names++ = (struct option){row->name, arity, NULL, CODE_FIRST_ROW + (int)i};
    }
    *names = (struct option){0};
}

static const struct option_row *row_of_code(int code)
{
    if (code >= CODE_FIRST_ROW)
        return &option_rows[code - CODE_FIRST_ROW];
    for (size_t i = 0; code != 0 && i < option_row_count; i++) {
        if (option_rows[i].letter == code)
            return &option_rows[i];
    }
    return NULL;
}

/* Explains what getopt_long() refused: `code` is its `optopt`, and `word` the last argument. */
static bool refuse(int code, const char *word, struct error *error)
{
    const struct option_row *row = row_of_code(code);

    if (code == CODE_EXTENDED)
        return error_set(error, "-o: needs a value: NAME[=VALUE],...");
    if (code == 0)
        return error_set(error, "unknown option '%.*s'; see fawnd --help-all",
                         (int)strcspn(word, "="), word);
    if (row == NULL)
        return error_set(error, "unknown option '-%c'; see fawnd --help-all", code);
    if (row->argument != NULL)
        error_set(error, "needs a value: %s", row->argument);
    else
        error_set(error, "takes no value");
    return blame(row, error);
}

static bool apply_arguments(struct options *options, int argc, char **argv, struct error *error)
{
    struct grammar grammar;
    bool applied = true;
    int code;

    build_grammar(&grammar);
    optind = 0;
    while (applied &&
           (code = getopt_long(argc, argv, grammar.letters, grammar.names, NULL)) != -1) {
        if (code == '?' || code == ':')
            applied = refuse(optopt, argv[optind - 1], error);
        else if (code == CODE_EXTENDED)
            applied = apply_extended(options, optarg, error);
        else if (code != CODE_STRAY)
            applied = apply(options, row_of_code(code), optarg, error);
        else if (options->stray == NULL)
            options->stray = optarg;
    }
    if (options->stray == NULL && optind < argc)
        options->stray = argv[optind];
    return applied;
}

static bool apply_line(void *context, struct config_line *line, struct error *error)
{
    struct options *options = context;

    options->line = line->number;
    if (!apply_arguments(options, line->argc, line->argv, error))
        return false;
    if (options->stray == line->argv[1])
        return error_set(error,
                         "'%s' is not an option: a line looks like '-m 64' or "
                         "'--data-dir DIR'",
                         options->stray);
    return options->stray == NULL ||
           error_set(error,
                     "'%s' is one word too many: put a value that has spaces in quotes, "
                     "and # before a comment",
                     options->stray);
}

/* As on Debian, whoever starts the server decides whether it is a daemon, and the -d that is in
 * every such file does not. */
static bool apply_config_file(struct options *options, struct error *error)
{
    const char *stray = options->stray;
    bool daemon = options->daemon;

    options->stray = NULL;
    bool applied = config_file_read(options->config_file, apply_line, options, error);
    options->stray = stray;
    options->daemon = daemon;
    return applied;
}

/* A contradiction starts with the name of an option. If that came from the file, says where. */
static bool blame_line(const struct options *options, struct error *error)
{
    struct buffer name = {0};
    unsigned line = 0;

    for (size_t i = 0; line == 0 && i < option_row_count; i++) {
        if (options->lines[i] == 0)
            continue;
        buffer_clear(&name);
        option_spell(&option_rows[i], &name);
        size_t length = buffer_length(&name);
        if (strncmp(error->text, name.memory, length) == 0 && strchr(" :", error->text[length]))
            line = options->lines[i];
    }
    buffer_free(&name);
    return line > 0 && error_wrap(error, "%s:%u", options->config_file, line);
}

static bool apply_defaults(struct options *options, struct error *error)
{
    for (size_t i = 0; i < option_row_count; i++) {
        const struct option_row *row = &option_rows[i];

        if (row->type == &option_off)
            *((bool *)options + row->offset) = true;
        if (row->initial != NULL && !row->type->parse(row, row->initial, options, error))
            return blame(row, error);
    }
    return true;
}

static void report_ignored(const struct options *options, struct log *log)
{
    struct buffer names = {0};

    for (size_t i = 0; i < option_row_count; i++) {
        if (!options->given[i] || option_rows[i].type != &option_ignored)
            continue;
        if (buffer_length(&names) > 0)
            buffer_append(&names, SLICE(", "));
        option_spell(&option_rows[i], &names);
    }
    if (buffer_length(&names) > 0)
        log_notice(log, "ignoring %.*s: fawnd has no slabs or LRU to tune",
                   (int)buffer_length(&names), buffer_slice(&names).bytes);
    if (options->stray != NULL)
        log_notice(log, "ignoring '%s', which is neither an option nor a subcommand",
                   options->stray);
    buffer_free(&names);
}

static void list_settings(struct options *options)
{
    struct server_config *server = &options->server;
    struct buffer word = {0};

    server->settings = memory_zeroed(option_row_count, sizeof *server->settings);
    for (size_t i = 0; i < option_row_count; i++) {
        const struct option_row *row = &option_rows[i];
        if (row->setting == NULL)
            continue;
        buffer_clear(&word);
        row->type->show(row, options, &word);
        server->settings[server->setting_count++] = (struct setting){
            row->setting,
            options_format(options, "%.*s", (int)buffer_length(&word), buffer_slice(&word).bytes),
        };
    }
    buffer_free(&word);
}

/* memcached ignores a stray word, and charts leave its own name among the arguments. But a mistyped
 * subcommand must not start a server. */
static bool check_stray(const char *stray, char **argv, struct error *error)
{
    if (stray == NULL || stray[0] == '\0' || strcmp(basename(stray), "memcached") == 0)
        return true;
    return (stray != argv[1] && subcommand_find(stray) == NULL) || subcommand_refuse(stray, error);
}

bool options_parse(struct options *options, int argc, char **argv, struct log *log,
                   struct error *error)
{
    *options = (struct options){0};

    bool applied = apply_defaults(options, error) && apply_arguments(options, argc, argv, error);
    if (!check_stray(options->stray, argv, error) || !applied)
        return false;
    if (options_only_print(options))
        return true;
    if (options->config_file != NULL && !apply_config_file(options, error))
        return false;
    if (!options_resolve(options, log, error))
        return blame_line(options, error);
    report_ignored(options, log);
    list_settings(options);
    return true;
}
