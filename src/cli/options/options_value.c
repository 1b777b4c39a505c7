/* Gives one option its value. Most values go straight to the option's type. The rest are spellings
 * that memcached starts with, or that pasted text brings along. */
#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>

#include "base/textfile.h"
#include "cli/options/option.h"
#include "cli/options/quantity.h"

/* Whether this is the file, and the command line has set the same member. */
static bool is_overridden(const struct options *options, const struct option_row *row)
{
    for (size_t i = 0; options->line > 0 && i < option_row_count; i++) {
        if (options->given[i] && options->lines[i] == 0 && option_rows[i].width > 0 &&
            option_rows[i].offset == row->offset && row->width > 0)
            return true;
    }
    return false;
}

/* memcached does not look at the value of a switch, so even track_sizes=0 turns that on. */
static bool apply_switch(struct options *options, const struct option_row *row, const char *value,
                         struct error *error)
{
    if (value != NULL && choice_find("|1|yes|true|on", value) < 0 && row->type != TYPE_IGNORED) {
        if (row->family == OPTION_OURS)
            return error_set(error, "takes no value");
        options_warn(options, row, "ignoring '=%s', as memcached does: the option takes effect",
                     value);
    }
    return option_parse(row, NULL, options, error);
}

/* For a value that its type has refused. To memcached, a negative limit is no limit. */
static bool is_past_bound(const struct option_row *row, const char *value, int64_t number)
{
    uint64_t unused;

    if (number < 0)
        return row->least == 0;
    return (uint64_t)number > row->most / max_u64(row->unit, 1) ||
           (row->type == TYPE_SIZE && quantity_parse_size(value, row->unit, &unused)) ||
           (row->type == TYPE_DURATION && quantity_parse_duration(value, row->unit, &unused));
}

/* The integer that memcached finds in `value`: the digits that it starts with, or else 0. */
static const char *read_loosely(struct options *options, const struct option_row *row,
                                const char *value)
{
    bool is_octal = row->type == TYPE_OCTAL;
    int64_t number = strtoll(value, NULL, is_octal ? 8 : 10);

    if (is_octal)
        return options_format(options, "%" PRIo64, (uint64_t)number);
    if (row->reading == OPTION_LOOSE_CAPPED && is_past_bound(row, value, number))
        return options_format(options, "%" PRIu64, row->most / max_u64(row->unit, 1));

    /* In a size in bytes, it takes the last character for the suffix. */
    const char *last = *value != '\0' ? value + strlen(value) - 1 : "";
    bool has_suffix = row->type == TYPE_SIZE && row->unit == 0 && strspn(last, "kKmM") > 0;
    return options_format(options, "%" PRId64 "%s", number, has_suffix ? last : "");
}

/* For a value that its type has refused: how memcached reads it, or NULL if that refuses it too. */
static const char *reread(struct options *options, const struct option_row *row, const char *value)
{
    if (row->reading == OPTION_LOOSE || row->reading == OPTION_LOOSE_CAPPED)
        return read_loosely(options, row, value);
    /* Its other numbers end at a space. */
    if (row->family == OPTION_EXTENDED && row->reading == OPTION_STRICT && *value != '\0')
        return options_format(options, "%.*s", (int)strcspn(value, " \t"), value);
    return NULL;
}

/* If this fails too, the type's error stands. */
static bool apply_as_memcached(struct options *options, const struct option_row *row,
                               const char *value)
{
    const char *reading = reread(options, row, value);
    struct error unused;

    if (reading == NULL)
        return false;
    /* With no TCP port memcached starts, but serves nobody. */
    if (row->letter == 'p' && strcmp(reading, "0") == 0)
        return false;
    if (!option_parse(row, reading, options, &unused))
        return false;
    options->reread[row - option_rows] = true;
    options_warn(options, row, "reading '%s' as %s", value, reading);
    return true;
}

/* Returns what is within curly quotes, or else `value`. */
static const char *without_curly_quotes(struct options *options, const char *value)
{
    struct slice text = slice_of_string(value);
    size_t length = textfile_quote_length(text);

    if (length <= 1 || text.length < 2 * length ||
        textfile_quote_length(slice_of_string(value + text.length - length)) != length)
        return value;
    return options_format(options, "%.*s", (int)(text.length - 2 * length), value + length);
}

static bool apply_value(struct options *options, const struct option_row *row, const char *value,
                        struct error *error)
{
    if (row->type != TYPE_PATH && row->reading != OPTION_VERBATIM)
        value = without_curly_quotes(options, value);
    if (*value == '\0' && row->reading != OPTION_MAY_BE_EMPTY)
        error_set(error, "needs a value: %s", row->argument);
    else if (option_parse(row, value, options, error))
        return true;
    return apply_as_memcached(options, row, value);
}

char *options_copy_trimmed(struct options *options, struct slice text)
{
    while (text.length > 0 && isspace((unsigned char)text.bytes[0]))
        slice_take(&text, 1);
    while (text.length > 0 && isspace((unsigned char)text.bytes[text.length - 1]))
        text.length--;
    return options_format(options, "%.*s", (int)text.length, text.bytes);
}

bool options_apply_value(struct options *options, const struct option_row *row, const char *value,
                         struct error *error)
{
    bool applied;

    if (options->line > 0 && row->is_for_command_line)
        return error_set(error, "it works only on the command line") || option_blame(row, error);
    if (is_overridden(options, row))
        return true;
    options->given[row - option_rows] = true;
    options->reread[row - option_rows] = false;
    options->lines[row - option_rows] = options->line;

    /* Charts pass "-m 128" as one argument, which makes the value " 128". But -D takes a space. */
    if (value != NULL && !(row->type == TYPE_CHARACTER && strlen(value) == 1))
        value = options_copy_trimmed(options, slice_of_string(value));
    if (row->argument == NULL || (row->type == TYPE_IGNORED && row->family == OPTION_EXTENDED))
        applied = apply_switch(options, row, value, error);
    else if (value == NULL)
        applied = error_set(error, "needs a value: %s", row->argument);
    else
        applied = apply_value(options, row, value, error);
    return applied || option_blame(row, error);
}
