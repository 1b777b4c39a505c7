/* Sizes and durations as people write them: "1.5g", "2 GiB", "90s", "10 minutes". */
#pragma once

#include "base/slice.h"

#define QUANTITY_SECOND_MS UINT64_C(1000)
#define QUANTITY_DAY_MS UINT64_C(86400000)

/* In a list such as "s|sec|seconds": the word at `position`, or an empty one; and the position of
 * `text`, in any case, or -1. */
struct slice choice_at(const char *choices, uint64_t position);
int choice_find(const char *choices, const char *text);

/* Suffixes run from "b" to "p", in any case and in powers of 1024. A number without one counts
 * `unit_bytes`, and must be whole: in "1.5" the suffix was forgotten. */
bool quantity_parse_size(const char *text, uint64_t unit_bytes, uint64_t *bytes);

/* Suffixes run from "ms" to "weeks", and a number without one counts `unit_ms`. Only zero gives 0,
 * which often means "off": any other duration is at least 1 ms. */
bool quantity_parse_duration(const char *text, uint64_t unit_ms, uint64_t *ms);

struct quantity_text {
    char text[sizeof "18446744073709551615"];
};

/* With the largest suffix that leaves a whole number, as in "64m". */
struct quantity_text quantity_format_size(uint64_t bytes);
