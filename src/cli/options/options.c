#include "cli/options/options.h"

#include "base/memory.h"
#include "cli/options/option.h"

static bool apply_defaults(struct options *options, struct error *error)
{
    for (size_t i = 0; i < option_row_count; i++) {
        const struct option_row *row = &option_rows[i];

        if (row->type == TYPE_OFF)
            *((bool *)options + row->offset) = true;
        if (row->initial != NULL && !option_parse(row, row->initial, options, error))
            return option_blame(row, error);
    }
    return true;
}

static void report_ignored(const struct options *options, struct log *log)
{
    struct buffer names = {0};

    for (size_t i = 0; i < option_row_count; i++) {
        if (options->given[i] && option_rows[i].type == TYPE_IGNORED)
            buffer_printf(&names, "%s%s", buffer_length(&names) > 0 ? ", " : "",
                          option_spell(&option_rows[i]).text);
    }
    if (buffer_length(&names) > 0)
        log_notice(log, "ignoring %s: fawnd has no slabs or LRU to tune", buffer_string(&names));
    if (options->stray != NULL)
        log_notice(log, "ignoring '%s', which is neither an option nor a subcommand%s",
                   options->stray, options_dash_hint(options->stray));
    buffer_free(&names);
}

static void report_warnings(const struct options *options, struct log *log)
{
    for (struct slice rest = buffer_slice(&options->warnings); rest.length > 0;)
        log_warning(log, "%s", slice_take(&rest, strlen(rest.bytes) + 1).bytes);
}

static void list_settings(struct options *options)
{
    struct server_config *server = &options->server;

    server->settings = memory_zeroed(option_row_count, sizeof *server->settings);
    for (const struct option_row *row = option_rows; row < option_rows + option_row_count; row++) {
        if (row->setting != NULL)
            server->settings[server->setting_count++] =
                (struct setting){row->setting, option_show(row, options)};
    }
}

static bool is_memcached(const char *program)
{
    return strcmp(basename(program), "memcached") == 0;
}

/* memcached ignores a stray word, and charts leave its own name among the arguments. But a mistyped
 * subcommand must not start a server. */
static bool check_stray(const struct options *options, char **argv,
                        const struct subcommand *const *subcommands, struct error *error)
{
    const char *stray = options->stray;

    if (stray == NULL || stray[0] == '\0' || options->is_named_memcached || is_memcached(stray))
        return true;
    return (stray != argv[1] && subcommand_find(subcommands, stray) == NULL) ||
           subcommand_refuse(subcommands, stray, error);
}

bool options_parse(struct options *options, int argc, char **argv,
                   const struct subcommand *const *subcommands, struct log *log,
                   struct error *error)
{
    *options = (struct options){.is_named_memcached = argc > 0 && is_memcached(argv[0])};

    bool applied =
        apply_defaults(options, error) && options_apply_arguments(options, argc, argv, error);
    if (!check_stray(options, argv, subcommands, error) || !applied)
        return false;
    if (options_only_print(options))
        return true;
    if (options->config_file != NULL && !options_apply_file(options, error))
        return false;
    if (!options_resolve(options, log, error))
        return options_blame_line(options, error);
    report_warnings(options, log);
    report_ignored(options, log);
    list_settings(options);
    return true;
}

bool options_parse_file(struct options *options, const char *path, struct error *error)
{
    char *argv[] = {"fawnd", "--config", (char *)path, NULL};
    struct log silent = {.verbosity = LOG_SILENT};

    return options_parse(options, COUNT_OF(argv) - 1, argv, NULL, &silent, error);
}

void options_free(struct options *options)
{
    for (struct slice rest = buffer_slice(&options->strings); rest.length > 0;) {
        char *text;
        memcpy((void *)&text, slice_take(&rest, sizeof text).bytes, sizeof text);
        free(text);
    }
    buffer_free(&options->warnings);
    buffer_free(&options->strings);
    free(options->server.settings);
}
