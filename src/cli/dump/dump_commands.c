/* What `memcached-tool HOST:PORT dump` prints: for each item,
 *
 *     add KEY FLAGS DEADLINE LENGTH \r\n VALUE \r\n
 *
 * There is no checksum and no trailer. */
#include "cli/dump/dump_format.h"
#include "item/item.h"
#include "proto/words.h"

enum { LINE_MAX_BYTES = 512 };

static bool parse_line(struct slice line, uint32_t now, struct item *item)
{
    struct slice verb = word_next(&line);
    uint32_t value_bytes;
    int64_t ttl;

    *item = (struct item){.key = word_next(&line)};
    if (!slice_equal(verb, SLICE("add")) && !slice_equal(verb, SLICE("set")))
        return false;
    if (item->key.length > KEY_MAX_BYTES || !word_to_u32(word_next(&line), &item->flags) ||
        !word_to_ttl(word_next(&line), &ttl) || !word_to_u32(word_next(&line), &value_bytes))
        return false;
    item->deadline = item_deadline(ttl, now);
    item->value.length = value_bytes;
    return value_bytes <= TRANSFER_VALUE_MAX_BYTES && word_next(&line).length == 0;
}

/* The tool says this on standard error, which may have been captured too. */
static bool is_chatter(struct slice line)
{
    return slice_equal(word_next(&line), SLICE("Dumping"));
}

enum dump_step dump_parse_command(struct slice *input, uint32_t now, struct item *item,
                                  struct error *error)
{
    const char *end = memchr(input->bytes, '\n', min_size(input->length, LINE_MAX_BYTES));

    if (end == NULL && input->length < LINE_MAX_BYTES)
        return DUMP_NEEDS_MORE;

    struct slice line = slice_take(input, end == NULL ? 0 : (size_t)(end - input->bytes));
    bool has_return = line.length > 0 && line.bytes[line.length - 1] == '\r';
    slice_take(input, 1);
    line.length -= has_return;
    if (is_chatter(line))
        return DUMP_SKIPPED;
    if (!parse_line(line, now, item)) {
        error_set(error, "the dump is damaged: a line is not `add KEY FLAGS DEADLINE LENGTH`");
        return DUMP_BAD;
    }
    if (!has_return) {
        error_set(error, "the dump's line ends are not CRLF: converting them changes values too, "
                         "so make it again");
        return DUMP_BAD;
    }
    if (input->length < item->value.length + 2)
        return DUMP_NEEDS_MORE;
    item->value = slice_take(input, item->value.length);
    if (slice_equal(slice_take(input, 2), SLICE("\r\n")))
        return DUMP_ITEM;
    error_set(error, "the dump is damaged: a value is not as long as its line says");
    return DUMP_BAD;
}
