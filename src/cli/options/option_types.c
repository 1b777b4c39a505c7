/* How each kind of value is read from the command line, and shown in `stats settings`. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "base/textfile.h"
#include "cli/options/option.h"
#include "cli/options/quantity.h"

static bool store(const struct option_row *row, struct options *options, uint64_t value)
{
    uint8_t narrow = (uint8_t)value;
    uint32_t middle = (uint32_t)value;
    const void *source = &value;

    if (row->width == sizeof narrow)
        source = &narrow;
    else if (row->width == sizeof middle)
        source = &middle;
    memcpy((char *)options + row->offset, source, row->width);
    return true;
}

static uint64_t load(const struct option_row *row, const struct options *options)
{
    const void *member = (const char *)options + row->offset;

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

static bool parse_choice(const struct option_row *row, const char *text, struct options *options,
                         struct error *error)
{
    uint64_t number;
    const char *word =
        read_whole(text, 10, &number) ? options_format(options, "%" PRIu64, number) : text;
    int position = choice_find(row->argument, word);

    if (position < 0 && row->shown != NULL)
        position = choice_find(row->shown, word);
    return position >= 0 ? store(row, options, (uint64_t)position)
                         : error_set(error, "'%s' is not one of %s", text, row->argument);
}

static const char *unit_name(uint64_t unit_ms)
{
    if (unit_ms == 1)
        return "milliseconds";
    return unit_ms == QUANTITY_DAY_MS ? "days" : "seconds";
}

/* For the types that hold a number between bounds. */
static bool read_number(const struct option_row *row, const char *text, uint64_t *value,
                        struct error *error)
{
    switch (row->type) {
    case TYPE_OCTAL:
        return (read_whole(text, 8, value) && within_bounds(row, *value)) ||
               error_set(error, "'%s' is not an octal mode such as 0770", text);
    case TYPE_PORT:
        *value = (uint32_t)CONFIG_PORT_ANY;
        return strcmp(text, "-1") == 0 || (read_whole(text, 10, value) && *value <= UINT16_MAX) ||
               error_set(error, "'%s' is not a port from 0 to 65535", text);
    case TYPE_SIZE:
        return (quantity_parse_size(text, max_u64(row->unit, 1), value) &&
                within_bounds(row, *value)) ||
               error_set(error, "'%s' is not a size from %s to %s", text,
                         quantity_format_size(row->least).text,
                         quantity_format_size(row->most).text);
    case TYPE_DURATION:
        return (quantity_parse_duration(text, row->unit, value) && within_bounds(row, *value)) ||
               error_set(error, "'%s' is not a number of %s from %.10g to %.10g", text,
                         unit_name(row->unit), (double)row->least / (double)row->unit,
                         (double)row->most / (double)row->unit);
    default:
        return (read_whole(text, 10, value) && within_bounds(row, *value)) ||
               error_set(error, "'%s' is not a number from %" PRIu64 " to %" PRIu64, text,
                         row->least, row->most);
    }
}

static bool holds_text(const struct option_row *row)
{
    return row->type >= TYPE_TEXT && row->type <= TYPE_LIST;
}

static const char **text_member(const struct option_row *row, struct options *options)
{
    return (const char **)(void *)((char *)options + row->offset);
}

static bool parse_text(const struct option_row *row, const char *text, struct options *options,
                       struct error *error)
{
    const char **member = text_member(row, options);

    if (row->type == TYPE_NAME && textfile_quote_length(slice_of_string(text)) > 0)
        options_warn(options, row, "the quotes in %s are part of the name", text);
    if (row->type == TYPE_PATH)
        text = options_expand_path(options, row, text, error);
    if (text == NULL)
        return false;
    if (row->most > 0 && strlen(text) > row->most)
        return error_set(error, "the value is longer than %" PRIu64 " bytes", row->most);
    if (row->type == TYPE_LIST && *member != NULL)
        text = options_format(options, "%s,%s", *member, text);
    *member = text;
    return true;
}

bool option_parse(const struct option_row *row, const char *text, struct options *options,
                  struct error *error)
{
    uint64_t number = 0;

    if (holds_text(row))
        return parse_text(row, text, options, error);
    switch (row->type) {
    case TYPE_ON:
    case TYPE_OFF:
        return store(row, options, row->type == TYPE_ON);
    case TYPE_REPEAT:
        return store(row, options, load(row, options) + 1);
    case TYPE_CHOICE:
        return parse_choice(row, text, options, error);
    case TYPE_CHARACTER:
        return store(row, options, (unsigned char)text[0]);
    case TYPE_IGNORED: /* the value does not matter, but "-f -m 64" must not swallow the -m */
        return text == NULL || isdigit((unsigned char)text[strspn(text, "+-.")]) ||
               error_set(error, "'%s' is not a number", text);
    default:
        return read_number(row, text, &number, error) && store(row, options, number);
    }
}

/* A setting with a space in it would make monitoring report the server as down. */
static const char *as_word(struct options *options, struct slice text)
{
    struct buffer word = {0};

    for (size_t i = 0; i < text.length; i++) {
        unsigned char byte = (unsigned char)text.bytes[i];
        buffer_printf(&word, byte <= ' ' || byte == '%' || byte == 0x7f ? "%%%02X" : "%c", byte);
    }

    const char *kept = options_format(options, "%s", buffer_string(&word));
    buffer_free(&word);
    return kept;
}

const char *option_show(const struct option_row *row, struct options *options)
{
    if (row->type == TYPE_IGNORED)
        return row->shown;
    if (holds_text(row)) {
        const char *text = *text_member(row, options);

        return as_word(options, row->shown != NULL ? choice_at(row->shown, text != NULL)
                                                   : slice_of_string(text != NULL ? text : "NULL"));
    }

    uint64_t value = load(row, options);
    switch (row->type) {
    case TYPE_ON:
    case TYPE_OFF:
        return as_word(options, choice_at(row->shown != NULL ? row->shown : "no|yes", value));
    case TYPE_CHOICE:
        return as_word(options, choice_at(row->shown != NULL ? row->shown : row->argument, value));
    case TYPE_CHARACTER:
        return as_word(options, (struct slice){&(char){(char)value}, 1});
    case TYPE_OCTAL:
        return options_format(options, "%" PRIo64, value);
    case TYPE_PORT:
        return options_format(options, "%" PRId32, (int32_t)value);
    case TYPE_DURATION:
        return options_format(options, "%.10g", (double)value / (double)row->unit);
    default:
        return options_format(options, "%" PRIu64, value);
    }
}
