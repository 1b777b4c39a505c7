/* What the lines of a config file mean. */
#include "base/memory.h"
#include "base/textfile.h"
#include "cli/options/config_file.h"
#include "cli/options/option.h"

static bool apply_line(struct options *options, struct config_line *line, unsigned number,
                       struct error *error)
{
    options->line = number;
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

static bool apply_lines(struct options *options, struct error *error)
{
    const char *path = options->config_file;
    struct textfile file;
    struct config_line line = {0};
    bool is_good = textfile_read(&file, path, CONFIG_FILE_MAX_BYTES, error) ||
                   error_wrap(error, "cannot read the config file %s", path);
    char *room = memory_zeroed(file.text.length + 1, 1);

    for (unsigned number = 1; is_good && file.text.length > 0; number++)
        is_good = (config_split_line(&line, textfile_take_line(&file.text), room, error) &&
                   (line.argc == 1 || apply_line(options, &line, number, error))) ||
                  error_wrap(error, "%s:%u", path, number);
    free(room);
    textfile_free(&file);
    return is_good;
}

/* As on Debian, whoever starts the server decides whether it is a daemon, and the -d that is in
 * every such file does not. */
bool options_apply_file(struct options *options, struct error *error)
{
    const char *stray = options->stray;
    bool daemon = options->daemon;

    options->stray = NULL;
    bool applied = apply_lines(options, error);
    if (applied && options->line == 0)
        options_warn(options, options_row_of(options, (const void *)&options->config_file),
                     "%s has no option in it", options->config_file);
    options->stray = stray;
    options->daemon = daemon;
    return applied;
}

bool options_blame_line(const struct options *options, struct error *error)
{
    for (size_t i = 0; i < option_row_count; i++) {
        if (options->lines[i] == 0)
            continue;

        struct option_spelling name = option_spell(&option_rows[i]);
        size_t length = strlen(name.text);
        if (strncmp(error->text, name.text, length) == 0 && strchr(" :", error->text[length]))
            return error_wrap(error, "%s:%u", options->config_file, options->lines[i]);
    }
    return false;
}
