#include "cli/options/option.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/memory.h"
#include "cli/options/path.h"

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

void option_spell(const struct option_row *row, struct buffer *text)
{
    if (row->letter != 0)
        buffer_printf(text, "-%c", row->letter);
    else
        buffer_printf(text, "%s%s", row->family == OPTION_EXTENDED ? "-o " : "--", row->name);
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
    struct buffer name = {0};

    option_spell(row, &name);
    error_wrap(error, "%.*s", (int)buffer_length(&name), buffer_slice(&name).bytes);
    buffer_free(&name);
    return false;
}
