/* get, gets, gat and gats. Their keys are taken one at a time, so a line of any length needs no
 * more memory than one key does. */
#include "proto/scan.h"

enum {
    KEY_WINDOW_BYTES = KEY_MAX_BYTES + 2 /* the longest key, and the end of the line */
};

static bool has_long_key(struct slice keys)
{
    while (keys.length > KEY_MAX_BYTES) {
        if (word_next(&keys).length > KEY_MAX_BYTES)
            return true;
    }
    return false;
}

/* Moves the input back or forth to `keys`, for get_parse_next_key() to take them from there. */
static enum step start_keys(struct parser_scan *scan, struct slice keys)
{
    struct parser *parser = scan->parser;
    const char *end = scan->rest.bytes + scan->rest.length;

    scan->rest = (struct slice){keys.bytes, (size_t)(end - keys.bytes)};
    parser->get.style = scan->command->style;
    parser->get.options = scan->command->options;
    parser->get.ttl = scan->request->ttl;
    parser->get.key_count = 0;
    return STEP_SKIPPED;
}

static bool take_ttl(struct parser_scan *scan, struct slice *arguments)
{
    return !(scan->command->options & REQUEST_TOUCH) ||
           word_to_ttl(word_next(arguments), &scan->request->ttl);
}

enum step get_parse(struct parser_scan *scan, struct slice arguments)
{
    words_skip_spaces(&arguments);
    if (arguments.length == 0)
        return scan_refuse(scan, FAULT_UNKNOWN_COMMAND);
    if (!take_ttl(scan, &arguments))
        return scan_refuse(scan, FAULT_BAD_TTL);
    if (has_long_key(arguments))
        return scan_refuse(scan, FAULT_BAD_FORMAT);
    if (arguments.length == 0 || memchr(arguments.bytes, ' ', arguments.length) != NULL)
        return start_keys(scan, arguments);
    scan->request->key = arguments;
    return STEP_REQUEST;
}

enum step get_parse_long(struct parser_scan *scan, struct slice arguments)
{
    bool has_ttl = take_ttl(scan, &arguments);

    /* The last word read may go on beyond what was looked at. */
    if (arguments.length == 0)
        return scan_refuse_and_finish(scan, FAULT_LINE_TOO_LONG);
    if (has_ttl)
        return start_keys(scan, arguments);
    scan->parser->skipping_line = true;
    return scan_refuse(scan, FAULT_BAD_TTL);
}

/* The error takes the place of END. */
static enum step abandon_keys(struct parser_scan *scan, enum fault fault)
{
    scan->parser->get.style = 0;
    scan->parser->skipping_line = true;
    return scan_refuse(scan, fault);
}

/* Returns the space or line feed that ends the first key, or NULL. */
static const char *find_key_end(const char *start, size_t length)
{
    const char *space = memchr(start, ' ', length);
    const char *line_end = memchr(start, '\n', space == NULL ? length : (size_t)(space - start));

    return line_end != NULL ? line_end : space;
}

static enum step take_key(struct parser_scan *scan, const char *end)
{
    struct parser *parser = scan->parser;
    struct request *request = scan->request;
    struct slice key = {scan->rest.bytes, (size_t)(end - scan->rest.bytes)};
    size_t taken_bytes = key.length + 1;
    bool last = *end == '\n';

    if (last)
        key = line_without_return(key);
    if (key.length > KEY_MAX_BYTES)
        return abandon_keys(scan, FAULT_BAD_FORMAT);
    if (key.length > 0 && ++parser->get.key_count > PROTO_GET_MAX_KEYS)
        return abandon_keys(scan, FAULT_TOO_MANY_KEYS);

    slice_take(&scan->rest, taken_bytes);
    request->command = key.length > 0 ? COMMAND_GET : COMMAND_ECHO;
    request->options = parser->get.options;
    request->key = key;
    request->ttl = parser->get.ttl;
    if (last)
        parser->get.style = 0;
    else
        request->style |= STYLE_MORE_KEYS;
    return STEP_REQUEST;
}

enum step get_parse_next_key(struct parser_scan *scan)
{
    struct parser *parser = scan->parser;

    if (scan->rest.bytes[0] == ' ') {
        words_skip_spaces(&scan->rest);
        return STEP_SKIPPED;
    }

    size_t window_bytes = min_size(scan->rest.length, KEY_WINDOW_BYTES);
    const char *end = find_key_end(scan->rest.bytes + parser->scanned_bytes,
                                   window_bytes - parser->scanned_bytes);
    if (end == NULL && window_bytes < KEY_WINDOW_BYTES) {
        parser->scanned_bytes = window_bytes;
        return scan_starve(scan, 1);
    }
    parser->scanned_bytes = 0;
    scan->request->style = parser->get.style;
    return end == NULL ? abandon_keys(scan, FAULT_BAD_FORMAT) : take_key(scan, end);
}
