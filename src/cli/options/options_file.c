/* What the lines of a config file mean. */
#include "cli/options/config_file.h"
#include "cli/options/option.h"

static bool apply_line(void *context, struct config_line *line, struct error *error)
{
    struct options *options = context;

    options->line = line->number;
    if (!options_apply_arguments(options, line->argc, line->argv, error))
        return false;
    if (options->stray == line->argv[1])
        return error_set(error,
                         "'%s' is not an option: a line looks like '-m 64' or "
                         "'--data-dir DIR'%s",
                         options->stray, options_dash_hint(options->stray));
    return options->stray == NULL ||
           error_set(error,
                     "'%s' is one word too many: put a value that has spaces in quotes, "
                     "and # before a comment",
                     options->stray);
}

/* As on Debian, whoever starts the server decides whether it is a daemon, and the -d that is in
 * every such file does not. */
bool options_apply_file(struct options *options, struct error *error)
{
    const char *stray = options->stray;
    bool daemon = options->daemon;

    options->stray = NULL;
    bool applied = config_file_read(options->config_file, apply_line, options, error);
    if (applied && options->line == 0)
        options_warn(options, options_row_of(options, (const void *)&options->config_file),
                     "%s has no option in it", options->config_file);
    options->stray = stray;
    options->daemon = daemon;
    return applied;
}

bool options_blame_line(const struct options *options, struct error *error)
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
