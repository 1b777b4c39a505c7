#include "cli/options/option.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/memory.h"
#include "cli/options/path.h"

char *options_format(struct options *options, const char *format, ...)
{
    va_list arguments;
    char *text;

    va_start(arguments, format);
    if (vasprintf(&text, format, arguments) < 0)
        memory_exhausted();
    va_end(arguments);
    buffer_append(&options->strings, (struct slice){(const char *)&text, sizeof text});
    return text;
}

void options_warn(struct options *options, const struct option_row *row, const char *format, ...)
{
    unsigned line = options->lines[row - option_rows];
    struct error warning;
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(warning.text, sizeof warning.text, format, arguments);
    va_end(arguments);
    (void)option_blame(row, &warning);
    if (line > 0)
        error_wrap(&warning, "%s:%u", options->config_file, line);
    buffer_printf(&options->warnings, "%s%c", warning.text, '\0');
}

const char *options_expand_path(struct options *options, const struct option_row *row,
                                const char *name, struct error *error)
{
    char *path = path_expand(name, error);

    if (path == NULL)
        return NULL;
    if (error->text[0] != '\0')
        options_warn(options, row, "%s", error->text);

    const char *kept = options_format(options, "%s", path);
    free(path);
    return kept;
}

const struct option_row *options_row_of(const struct options *options, const void *member)
{
    size_t offset = (size_t)((const char *)member - (const char *)options);
    const struct option_row *row = option_rows;

    while (row->width == 0 || row->offset != offset) {
        row++;
        assert(row < option_rows + option_row_count);
    }
    return row;
}

bool options_given(const struct options *options, const void *member)
{
    return options->given[options_row_of(options, member) - option_rows];
}

struct option_spelling option_spell(const struct option_row *row)
{
    struct option_spelling name = {{'-', row->letter}};

    if (row->letter == 0)
        (void)snprintf(name.text, sizeof name.text, "%s%s",
                       row->family == OPTION_EXTENDED ? "-o " : "--", row->name);
    return name;
}

const char *options_dash_hint(const char *word)
{
    static const char *const dashes[] = {"\u2010", "\u2011", "\u2013", "\u2014", "\u2212"};

    for (size_t i = 0; i < COUNT_OF(dashes); i++) {
        if (strncmp(word, dashes[i], strlen(dashes[i])) == 0)
            return "; it starts with a typographic dash, so type its - or -- again";
    }
    return "";
}

bool option_blame(const struct option_row *row, struct error *error)
{
    return error_wrap(error, "%s", option_spell(row).text);
}
