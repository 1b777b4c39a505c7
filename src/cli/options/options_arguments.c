/* Walks a list of arguments, and hands each option to its row of the table. */
#include <getopt.h>

#include "cli/options/option.h"

/* What getopt_long() returns, besides letters. */
enum {
    CODE_STRAY = 1,
    CODE_EXTENDED = 'o',
    CODE_FIRST_ROW = 256,
};

struct grammar {
    char letters[2 * OPTIONS_MAX + sizeof "-:o:"];
    struct option names[OPTIONS_MAX + 2];
    struct option memcached_names[OPTIONS_MAX + 2];
};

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
    return last != NULL && last->type == TYPE_LIST && piece[strcspn(piece, ":=")] == ':';
}

static bool apply_extended(struct options *options, const char *list, struct error *error)
{
    const struct option_row *row = NULL;

    for (struct slice rest = slice_of_string(list); rest.length > 0;) {
        char *value = options_copy_trimmed(options, slice_take_until(&rest, ','));

        if (*value == '\0')
            continue;
        if (!continues_list(row, value)) {
            const char *name = strsep(&value, "=");
            row = find_extended(name);
            if (row == NULL)
                return error_set(error, "unknown option '-o %s'; see fawnd --help-all", name);
        }
        if (!options_apply_value(options, row, value, error))
            return false;
    }
    return true;
}

static int arity_of(const struct option_row *row)
{
    if (row->type == TYPE_REPEAT)
        return optional_argument; /* memcached takes --verbose=2 */
    return row->argument != NULL ? required_argument : no_argument;
}

/* Takes a zeroed grammar. */
static void build_grammar(struct grammar *grammar)
{
    char *letters = stpcpy(grammar->letters, "-:o:");
    struct option *names = grammar->names;
    struct option *memcached_names = grammar->memcached_names;

    *names++ = *memcached_names++ =
        (struct option){"extended", required_argument, NULL, CODE_EXTENDED};
    for (size_t i = 0; i < option_row_count; i++) {
        const struct option_row *row = &option_rows[i];
        struct option name = {row->name, arity_of(row), NULL, CODE_FIRST_ROW + (int)i};

        if (row->letter != 0) {
            *letters++ = row->letter;
            letters = stpcpy(letters, row->argument != NULL ? ":" : "");
        }
        if (row->name != NULL && row->family != OPTION_EXTENDED)
            *names++ = name;
        if (row->name != NULL && row->letter != 0)
            *memcached_names++ = name;
    }
}

/* As getopt_long(). An abbreviation that fawnd's own options have made ambiguous, such as --con,
 * keeps the meaning that it has in memcached. */
static int next_code(const struct grammar *grammar, int argc, char **argv)
{
    int code = getopt_long(argc, argv, grammar->letters, grammar->names, NULL);

    if (code != '?' || optopt != 0)
        return code;
    optind--;
    return getopt_long(argc, argv, grammar->letters, grammar->memcached_names, NULL);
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
    return option_blame(row, error);
}

bool options_apply_arguments(struct options *options, int argc, char **argv, struct error *error)
{
    struct grammar grammar = {0};
    bool applied = true;
    int code;

    build_grammar(&grammar);
    optind = 0;
    while (applied && (code = next_code(&grammar, argc, argv)) != -1) {
        if (code == '?' || code == ':')
            applied = refuse(optopt, argv[optind - 1], error);
        else if (code == CODE_EXTENDED)
            applied = apply_extended(options, optarg, error);
        else if (code != CODE_STRAY)
            applied = options_apply_value(options, row_of_code(code), optarg, error);
        else if (options->stray == NULL)
            options->stray = optarg;
    }
    if (options->stray == NULL && optind < argc)
        options->stray = argv[optind];
    return applied;
}
