#include "cli/options/option.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/memory.h"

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

bool option_blame(const struct option_row *row, struct error *error)
{
    struct buffer name = {0};

    option_spell(row, &name);
    error_wrap(error, "%.*s", (int)buffer_length(&name), buffer_slice(&name).bytes);
    buffer_free(&name);
    return false;
}
