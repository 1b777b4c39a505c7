/* How each kind of value is read from the command line, and shown in `stats settings`. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <strings.h>

#include "base/textfile.h"
#include "cli/options/option.h"
#include "cli/options/quantity.h"

static void *member_of(const struct option_row *row, struct options *options)
{
    return (char *)options + row->offset;
}

static const void *const_member_of(const struct option_row *row, const struct options *options)
{
    return (const char *)options + row->offset;
}

static bool store(const struct option_row *row, struct options *options, uint64_t value)
{
    uint8_t narrow = (uint8_t)value;
    uint32_t middle = (uint32_t)value;
    const void *source = &value;

    if (row->width == sizeof narrow)
        source = &narrow;
    else if (row->width == sizeof middle)
        source = &middle;
    memcpy(member_of(row, options), source, row->width);
    return true;
}

static uint64_t load(const struct option_row *row, const struct options *options)
{
    const void *member = const_member_of(row, options);

    if (row->width == sizeof(uint8_t))
        return *(const uint8_t *)member;
    if (row->width == sizeof(uint32_t))
        return *(const uint32_t *)member;
    return *(const uint64_t *)member;
}

static bool within_bounds(const struct option_row *row, uint64_t value)
{
    return value >= row->least && value <= row->most;
}

/* Unlike strtoull(), takes no minus sign and no space. */
static bool read_whole(const char *text, int base, uint64_t *value)
{
    char *end;

    if (!isdigit((unsigned char)text[*text == '+']))
        return false;
    errno = 0;
    *value = strtoull(text, &end, base);
    return errno == 0 && *end == '\0';
}

/* The word at `position` in "a|b|c", or an empty one. */
static struct slice choice_at(const char *choices, uint64_t position)
{
    for (; position > 0 && *choices != '\0'; position--) {
        choices += strcspn(choices, "|");
        choices += *choices == '|';
    }
    return (struct slice){choices, strcspn(choices, "|")};
}

static bool find_choice(const char *choices, const char *text, uint64_t *position)
{
    for (*position = 0; choice_at(choices, *position).length > 0; ++*position) {
        struct slice choice = choice_at(choices, *position);
        if (strlen(text) == choice.length && strncasecmp(text, choice.bytes, choice.length) == 0)
            return true;
    }
    return false;
}

/* A setting with a space in it would make monitoring report the server as down. */
static void append_as_word(struct buffer *word, struct slice text)
{
    for (size_t i = 0; i < text.length; i++) {
        unsigned char byte = (unsigned char)text.bytes[i];
        buffer_printf(word, byte <= ' ' || byte == '%' || byte == 0x7f ? "%%%02X" : "%c", byte);
    }
}

static bool parse_switch(const struct option_row *row, const char *text, struct options *options,
                         struct error *error)
{
    (void)text;
    (void)error;
    return store(row, options,
                 row->type == &option_repeat ? load(row, options) + 1 : row->type == &option_on);
}

static void show_switch(const struct option_row *row, const struct options *options,
                        struct buffer *word)
{
    buffer_append(word, choice_at(row->shown != NULL ? row->shown : "no|yes", load(row, options)));
}

static bool parse_number(const struct option_row *row, const char *text, struct options *options,
                         struct error *error)
{
    uint64_t value;

    if (!read_whole(text, 10, &value) || !within_bounds(row, value))
        return error_set(error, "'%s' is not a number from %" PRIu64 " to %" PRIu64, text,
                         row->least, row->most);
    return store(row, options, value);
}

static void show_number(const struct option_row *row, const struct options *options,
                        struct buffer *word)
{
    buffer_printf(word, "%" PRIu64, load(row, options));
}

static bool parse_octal(const struct option_row *row, const char *text, struct options *options,
                        struct error *error)
{
    uint64_t value;

    if (!read_whole(text, 8, &value) || !within_bounds(row, value))
        return error_set(error, "'%s' is not an octal mode such as 0770", text);
    return store(row, options, value);
}

static void show_octal(const struct option_row *row, const struct options *options,
                       struct buffer *word)
{
    buffer_printf(word, "%" PRIo64, load(row, options));
}

static bool parse_port(const struct option_row *row, const char *text, struct options *options,
                       struct error *error)
{
    uint64_t value;

    if (strcmp(text, "-1") == 0)
        return store(row, options, (uint32_t)CONFIG_PORT_ANY);
    if (!read_whole(text, 10, &value) || value > UINT16_MAX)
        return error_set(error, "'%s' is not a port from 0 to 65535", text);
    return store(row, options, value);
}

static void show_port(const struct option_row *row, const struct options *options,
                      struct buffer *word)
{
    buffer_printf(word, "%" PRId32, (int32_t)load(row, options));
}

static bool parse_size(const struct option_row *row, const char *text, struct options *options,
                       struct error *error)
{
    uint64_t bytes;

    if (!quantity_parse_size(text, max_u64(row->unit, 1), &bytes) || !within_bounds(row, bytes))
        return error_set(error, "'%s' is not a size from %s to %s", text,
                         quantity_format_size(row->least).text,
                         quantity_format_size(row->most).text);
    return store(row, options, bytes);
}

static const char *unit_name(uint64_t unit_ms)
{
    if (unit_ms == 1)
        return "milliseconds";
    return unit_ms == QUANTITY_DAY_MS ? "days" : "seconds";
}

static bool parse_duration(const struct option_row *row, const char *text, struct options *options,
                           struct error *error)
{
    uint64_t ms;

    if (!quantity_parse_duration(text, row->unit, &ms) || !within_bounds(row, ms))
        return error_set(error, "'%s' is not a number of %s from %.10g to %.10g", text,
                         unit_name(row->unit), (double)row->least / (double)row->unit,
                         (double)row->most / (double)row->unit);
    return store(row, options, ms);
}

static void show_duration(const struct option_row *row, const struct options *options,
                          struct buffer *word)
{
    buffer_printf(word, "%.10g", (double)load(row, options) / (double)row->unit);
}

static bool parse_choice(const struct option_row *row, const char *text, struct options *options,
                         struct error *error)
{
    uint64_t position;
    uint64_t number;
    const char *word =
        read_whole(text, 10, &number) ? options_format(options, "%" PRIu64, number) : text;

    if (find_choice(row->argument, word, &position) ||
        (row->shown != NULL && find_choice(row->shown, word, &position)))
        return store(row, options, position);
    return error_set(error, "'%s' is not one of %s", text, row->argument);
}

static void show_choice(const struct option_row *row, const struct options *options,
                        struct buffer *word)
{
    const char *choices = row->shown != NULL ? row->shown : row->argument;

    buffer_append(word, choice_at(choices, load(row, options)));
}

static bool parse_character(const struct option_row *row, const char *text, struct options *options,
                            struct error *error)
{
    (void)error;
    return store(row, options, (unsigned char)text[0]);
}

static void show_character(const struct option_row *row, const struct options *options,
                           struct buffer *word)
{
    append_as_word(word, (struct slice){const_member_of(row, options), 1});
}

static bool parse_text(const struct option_row *row, const char *text, struct options *options,
                       struct error *error)
{
    const char **member = member_of(row, options);

    if (row->most > 0 && strlen(text) > row->most)
        return error_set(error, "the value is longer than %" PRIu64 " bytes", row->most);
    if (row->type->is_list && *member != NULL)
        text = options_format(options, "%s,%s", *member, text);
    *member = text;
    return true;
}

static bool parse_name(const struct option_row *row, const char *text, struct options *options,
                       struct error *error)
{
    if (textfile_quote_length(slice_of_string(text)) > 0)
        options_warn(options, row, "the quotes in %s are part of the name", text);
    return parse_text(row, text, options, error);
}

static bool parse_path(const struct option_row *row, const char *text, struct options *options,
                       struct error *error)
{
    const char *path = options_expand_path(options, row, text, error);

    return path != NULL && parse_text(row, path, options, error);
}

static void show_text(const struct option_row *row, const struct options *options,
                      struct buffer *word)
{
    const char *text = *(const char *const *)const_member_of(row, options);

    if (row->shown != NULL)
        buffer_append(word, choice_at(row->shown, text != NULL));
    else
        append_as_word(word, slice_of_string(text != NULL ? text : "NULL"));
}

/* The value does not matter, but "-f -m 64" must not swallow the -m. */
static bool parse_ignored(const struct option_row *row, const char *text, struct options *options,
                          struct error *error)
{
    (void)row;
    (void)options;
    return text == NULL || isdigit((unsigned char)text[strspn(text, "+-.")]) ||
           error_set(error, "'%s' is not a number", text);
}

static void show_ignored(const struct option_row *row, const struct options *options,
                         struct buffer *word)
{
    (void)options;
    buffer_append(word, slice_of_string(row->shown));
}

const struct option_type option_on = {.parse = parse_switch, .show = show_switch};
const struct option_type option_off = {.parse = parse_switch, .show = show_switch};
const struct option_type option_repeat = {.parse = parse_switch, .show = show_number};
const struct option_type option_number = {.parse = parse_number, .show = show_number};
const struct option_type option_octal = {.parse = parse_octal, .show = show_octal};
const struct option_type option_port = {.parse = parse_port, .show = show_port};
const struct option_type option_size = {.parse = parse_size, .show = show_number};
const struct option_type option_duration = {.parse = parse_duration, .show = show_duration};
const struct option_type option_choice = {.parse = parse_choice, .show = show_choice};
const struct option_type option_character = {.parse = parse_character, .show = show_character};
const struct option_type option_text = {.parse = parse_text, .show = show_text};
const struct option_type option_name = {.parse = parse_name, .show = show_text};
const struct option_type option_path = {.parse = parse_path, .show = show_text};
const struct option_type option_list = {.parse = parse_text, .show = show_text, .is_list = true};
const struct option_type option_ignored = {.parse = parse_ignored, .show = show_ignored};
