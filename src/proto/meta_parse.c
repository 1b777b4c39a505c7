/* The meta commands: a key, then flags of one letter, some with a token. As in memcached, every
 * command accepts every flag, and ignores those that mean nothing to it. */
#include "proto/base64.h"
#include "proto/scan.h"

enum { OPAQUE_MAX_BYTES = 31 };

/* What the flags of one line have said so far, besides what goes straight into the request. */
struct meta_line {
    struct request *request;
    uint64_t letters_seen;
    unsigned field_count;
    char mode;
    struct decoded_key key; /* with STYLE_BASE64 */
};

static bool has(const struct request *request, enum request_option option)
{
    return (request->options & option) != 0;
}

static void set_option(struct request *request, unsigned option, bool on)
{
    request->options = (uint16_t)(on ? request->options | option : request->options & ~option);
}

static enum fault add_option(struct meta_line *line, enum request_option option)
{
    set_option(line->request, option, true);
    return FAULT_NONE;
}

static enum fault add_style(struct meta_line *line, enum style_bit bit)
{
    line->request->style |= bit;
    return FAULT_NONE;
}

static enum fault add_field(struct meta_line *line, enum meta_field field)
{
    unsigned shift = STYLE_DETAIL_SHIFT + line->field_count++ * META_FIELD_BITS;

    line->request->style |= (uint64_t)field << shift;
    return FAULT_NONE;
}

static uint64_t letter_bit(char letter)
{
    return (uint64_t)1 << (letter - 'A');
}

static enum fault take_ttl(struct meta_line *line, struct slice token, enum request_option option,
                           int64_t *ttl)
{
    return word_to_ttl(token, ttl) ? add_option(line, option) : FAULT_META_BAD_TOKEN;
}

static enum fault take_cas(struct meta_line *line, struct slice token, enum request_option option,
                           uint64_t *cas)
{
    return decimal_parse(token, cas) ? add_option(line, option) : FAULT_META_BAD_TOKEN;
}

/* memcached acts on flags from left to right, so those before T see the old TTL, and a T after N
 * overrides it. */
static enum fault take_touch(struct meta_line *line, struct slice token)
{
    struct request *request = line->request;
    enum fault fault = take_ttl(line, token, REQUEST_TOUCH, &request->ttl);

    set_option(request, REQUEST_OLD_TTL, line->letters_seen & letter_bit('t'));
    set_option(request, REQUEST_RECACHE_FIRST, has(request, REQUEST_RECACHE));
    if (has(request, REQUEST_VIVIFY) && request->command != COMMAND_SET)
        request->vivify_ttl = request->ttl;
    return fault;
}

static enum fault take_flag_with_token(struct meta_line *line, char letter, struct slice token)
{
    struct request *request = line->request;

    switch (letter) {
    case 'C':
        return take_cas(line, token, REQUEST_COMPARE, &request->cas);
    case 'D':
        return decimal_parse(token, &request->delta) ? FAULT_NONE : FAULT_META_BAD_DELTA;
    case 'E':
        return take_cas(line, token, REQUEST_SET_CAS, &request->new_cas);
    case 'F':
        return word_to_u32(token, &request->flags) ? FAULT_NONE : FAULT_BAD_FORMAT;
    case 'J':
        return decimal_parse(token, &request->initial) ? FAULT_NONE : FAULT_META_BAD_INITIAL;
    case 'L':
    case 'P':
        return FAULT_NONE; /* hints for a proxy */
    case 'M':
        if (token.length != 1)
            return FAULT_META_MODE_LENGTH;
        line->mode = token.bytes[0];
        return FAULT_NONE;
    case 'N':
        return take_ttl(line, token, REQUEST_VIVIFY, &request->vivify_ttl);
    case 'O':
        request->echo = token;
        return add_field(line, FIELD_OPAQUE);
    case 'R':
        return take_ttl(line, token, REQUEST_RECACHE, &request->recache_ttl);
    case 'T':
        return take_touch(line, token);
    default:
        return FAULT_META_UNKNOWN_FLAG;
    }
}

static enum fault take_flag(struct meta_line *line, char letter, struct slice token)
{
    switch (letter) {
    case 'I':
        return add_option(line, REQUEST_INVALIDATE);
    case 'b':
        return add_style(line, STYLE_BASE64);
    case 'c':
        return add_field(line, FIELD_CAS);
    case 'f':
        return add_field(line, FIELD_FLAGS);
    case 'h':
        return add_field(line, FIELD_FETCHED);
    case 'k':
        return add_field(line, FIELD_KEY);
    case 'l':
        return add_field(line, FIELD_IDLE);
    case 'q':
        return add_style(line, STYLE_QUIET);
    case 's':
        return add_field(line, FIELD_SIZE);
    case 't':
        return add_field(
            line, has(line->request, REQUEST_TOUCH | REQUEST_VIVIFY) ? FIELD_TTL : FIELD_EARLY_TTL);
    case 'u':
        return add_option(line, REQUEST_NO_BUMP);
    case 'v':
        set_option(line->request, REQUEST_NO_VALUE, false);
        return add_style(line, STYLE_WITH_VALUE);
    case 'x':
        return add_option(line, REQUEST_EMPTY);
    default:
        return take_flag_with_token(line, letter, token);
    }
}

static enum fault take_flags(struct meta_line *line, struct slice flags)
{
    for (struct slice word; (word = word_next(&flags)).length > 0;) {
        char letter = slice_take(&word, 1).bytes[0];

        if (letter < 'A' || letter > 'z')
            return FAULT_META_UNKNOWN_FLAG;
        if (line->letters_seen & letter_bit(letter))
            return FAULT_META_DUPLICATE_FLAG;
        line->letters_seen |= letter_bit(letter);

        enum fault fault = take_flag(line, letter, word);
        if (fault != FAULT_NONE)
            return fault;
    }
    if (style_has(line->request, STYLE_BASE64) &&
        !base64_decode_key(line->request->key, &line->key))
        return FAULT_META_BAD_KEY;
    return FAULT_NONE;
}

/* A CAS of 0 guards a set or a delete, which then always fails, but nothing else. */
static void ignore_zero_cas(struct request *request)
{
    if (request->cas == 0)
        set_option(request, REQUEST_COMPARE, false);
}

static enum fault choose_set_mode(struct request *request, char mode)
{
    switch (mode) {
    case 'S':
        return FAULT_NONE;
    case 'E':
        request->command = COMMAND_ADD;
        set_option(request, REQUEST_COMPARE, false);
        return FAULT_NONE;
    case 'R':
        request->command = has(request, REQUEST_COMPARE) ? COMMAND_SET : COMMAND_REPLACE;
        return FAULT_NONE;
    case 'A':
    case 'P':
        request->command = mode == 'A' ? COMMAND_APPEND : COMMAND_PREPEND;
        ignore_zero_cas(request);
        return FAULT_NONE;
    default:
        return FAULT_META_SET_MODE;
    }
}

static enum fault choose_arithmetic_mode(struct request *request, char mode)
{
    ignore_zero_cas(request);
    if (mode == 'D' || mode == '-')
        request->command = COMMAND_DECREMENT;
    else if (mode != 'I' && mode != '+')
        return FAULT_META_ARITHMETIC_MODE;
    return FAULT_NONE;
}

static enum fault interpret(struct meta_line *line, struct request *request, struct slice flags)
{
    enum command command = request->command;

    line->request = request;
    line->letters_seen = 0;
    line->field_count = 0;
    line->key.length = 0;
    line->mode = command == COMMAND_SET ? 'S' : 'I';
    request->delta = command == COMMAND_INCREMENT ? 1 : 0;

    enum fault fault = take_flags(line, flags);
    if (fault != FAULT_NONE)
        return command == COMMAND_GET || command == COMMAND_SET ? fault : FAULT_META_BAD_FLAG;

    if (command == COMMAND_SET) {
        fault = choose_set_mode(request, line->mode);
    } else if (command == COMMAND_INCREMENT) {
        fault = choose_arithmetic_mode(request, line->mode);
    } else if (command == COMMAND_GET && has(request, REQUEST_COMPARE)) {
        set_option(request, REQUEST_COMPARE, false);
        request->style |= STYLE_UNLESS_CAS;
    }
    if (fault == FAULT_NONE && request->echo.length > OPAQUE_MAX_BYTES)
        return FAULT_META_OPAQUE_TOO_LONG;
    return fault;
}

/* Only once the request is whole: until then its line may be parsed again. */
static void overwrite_key(struct parser_scan *scan, const struct decoded_key *key)
{
    struct request *request = scan->request;

    if (request->command == COMMAND_ECHO || !style_has(request, STYLE_BASE64))
        return;
    memcpy(scan->input + (request->key.bytes - scan->input), key->bytes, key->length);
    request->key.length = key->length;
}

static bool asks_for_base64(struct slice flags)
{
    for (struct slice word; (word = word_next(&flags)).length > 0;) {
        if (word.bytes[0] == 'b')
            return true;
    }
    return false;
}

static enum fault take_key(struct request *request, struct slice *arguments)
{
    request->key = word_next(arguments);
    if (request->key.length == 0)
        return FAULT_UNKNOWN_COMMAND;
    if (request->key.length > KEY_MAX_BYTES && !asks_for_base64(*arguments))
        return FAULT_BAD_FORMAT;
    return FAULT_NONE;
}

enum step meta_parse(struct parser_scan *scan, struct slice arguments)
{
    struct meta_line line;
    enum fault fault = take_key(scan->request, &arguments);

    if (fault == FAULT_NONE)
        fault = interpret(&line, scan->request, arguments);
    if (fault != FAULT_NONE)
        return scan_refuse(scan, fault);
    overwrite_key(scan, &line.key);
    return STEP_REQUEST;
}

enum step meta_parse_set(struct parser_scan *scan, struct slice arguments)
{
    struct meta_line line;
    uint32_t value_bytes;
    enum fault fault = take_key(scan->request, &arguments);

    if (fault != FAULT_NONE)
        return scan_refuse(scan, fault);
    if (!word_to_u32(word_next(&arguments), &value_bytes) || value_bytes > TEXT_LENGTH_MAX_BYTES)
        return scan_refuse(scan, FAULT_BAD_FORMAT);

    fault = interpret(&line, scan->request, arguments);
    if (fault != FAULT_NONE) {
        scan->parser->skip_bytes = (uint64_t)value_bytes + 2;
        return scan_refuse(scan, fault);
    }
    if (value_bytes > scan->parser->settings->value_max_bytes)
        scan_refuse_too_large(scan, (uint64_t)value_bytes + 2);
    else if (scan_data_block(scan, value_bytes) == STEP_STARVED)
        return STEP_STARVED;
    overwrite_key(scan, &line.key);
    return STEP_REQUEST;
}

enum step meta_parse_debug(struct parser_scan *scan, struct slice arguments)
{
    struct request *request = scan->request;
    struct decoded_key key;

    if (take_key(request, &arguments) != FAULT_NONE)
        return scan_refuse(scan, FAULT_BAD_FORMAT);
    if (!asks_for_base64(arguments))
        return STEP_REQUEST;
    if (!base64_decode_key(request->key, &key))
        return scan_refuse(scan, FAULT_BAD_FORMAT);
    request->style |= STYLE_BASE64;
    overwrite_key(scan, &key);
    return STEP_REQUEST;
}

enum step meta_parse_noop(struct parser_scan *scan, struct slice arguments)
{
    (void)scan;
    (void)arguments;
    return STEP_REQUEST;
}
