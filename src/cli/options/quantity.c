#include "cli/options/quantity.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#define DIGITS "0123456789"

struct unit {
    uint64_t factor;
    const char *names;
};

/* The first letter of each is the suffix that is printed. */
static const struct unit SIZE_UNITS[] = {
    {1, "b|byte|bytes"},
    {UINT64_C(1) << 10, "k|kb|ki|kib"},
    {UINT64_C(1) << 20, "m|mb|mi|mib"},
    {UINT64_C(1) << 30, "g|gb|gi|gib"},
    {UINT64_C(1) << 40, "t|tb|ti|tib"},
    {UINT64_C(1) << 50, "p|pb|pi|pib"},
    {0},
};

static const struct unit TIME_UNITS[] = {
    {1, "ms|msec|millisecond|milliseconds"},
    {QUANTITY_SECOND_MS, "s|sec|secs|second|seconds"},
    {60 * QUANTITY_SECOND_MS, "m|min|mins|minute|minutes"},
    {3600 * QUANTITY_SECOND_MS, "h|hr|hrs|hour|hours"},
    {QUANTITY_DAY_MS, "d|day|days"},
    {7 * QUANTITY_DAY_MS, "w|week|weeks"},
    {0},
};

struct slice choice_at(const char *choices, uint64_t position)
{
    struct slice rest = slice_of_string(choices);

    for (; position > 0 && rest.length > 0; position--)
        slice_take_until(&rest, '|');
    return slice_take_until(&rest, '|');
}

int choice_find(const char *choices, const char *text)
{
    struct slice rest = slice_of_string(choices);

    for (int position = 0; rest.length > 0; position++) {
        struct slice choice = slice_take_until(&rest, '|');
        if (strlen(text) == choice.length && strncasecmp(text, choice.bytes, choice.length) == 0)
            return position;
    }
    return -1;
}

/* Returns the factor that `suffix` names, or 0. */
static uint64_t find_unit(const struct unit *units, const char *suffix)
{
    suffix += strspn(suffix, " \t");
    while (units->names != NULL && choice_find(units->names, suffix) < 0)
        units++;
    return units->factor;
}

/* Moves past a plus sign. Returns whether a number follows. */
static bool find_number(const char **text)
{
    *text += **text == '+';
    return isdigit((unsigned char)(*text)[**text == '.']);
}

bool quantity_parse_size(const char *text, uint64_t unit_bytes, uint64_t *bytes)
{
    if (!find_number(&text))
        return false;

    /* The whole part is read apart from the fraction, since a double would round a large one. */
    errno = 0;
    uint64_t whole = strtoull(text, NULL, 10);
    if (errno == ERANGE)
        return false;
    const char *point = text + strspn(text, DIGITS);
    const char *suffix = *point == '.' ? point + 1 + strspn(point + 1, DIGITS) : point;
    if (*point == '.' && *suffix == '\0')
        return false;
    double fraction = *point == '.' ? strtod(point, NULL) : 0;
    uint64_t factor = *suffix != '\0' ? find_unit(SIZE_UNITS, suffix) : unit_bytes;

    return factor != 0 && !__builtin_mul_overflow(whole, factor, bytes) &&
           !__builtin_add_overflow(*bytes, (uint64_t)(fraction * (double)factor), bytes);
}

bool quantity_parse_duration(const char *text, uint64_t unit_ms, uint64_t *ms)
{
    char *suffix;

    if (!find_number(&text))
        return false;

    double count = strtod(text, &suffix);
    uint64_t factor = *suffix != '\0' ? find_unit(TIME_UNITS, suffix) : unit_ms;
    double exact_ms = count * (double)factor;
    if (factor == 0 || exact_ms >= (double)INT64_MAX)
        return false;
    *ms = max_u64((uint64_t)(exact_ms + 0.5), count > 0);
    return true;
}

struct quantity_text quantity_format_size(uint64_t bytes)
{
    const struct unit *unit = SIZE_UNITS;
    struct quantity_text size;

    while (bytes > 0 && unit[1].names != NULL && bytes % unit[1].factor == 0)
        unit++;
    (void)snprintf(size.text, sizeof size.text, "%" PRIu64 "%.*s", bytes / unit->factor,
                   unit != SIZE_UNITS, unit->names);
    return size;
}
