/* The text commands that have a fixed list of arguments. Where a line has several mistakes, the
 * order of the checks gives the error that memcached gives. */
#include "proto/scan.h"

enum { WORDS_MAX = 6 };

struct words {
    struct slice at[WORDS_MAX]; /* the first few, then empty ones */
    struct slice last;
    size_t count;
};

/* Returns whether the command takes that many words, and if so takes note of noreply. */
static bool split(struct parser_scan *scan, struct slice arguments, struct words *words)
{
    words->count = 0;
    words->last = (struct slice){0};
    for (size_t i = 0; i < WORDS_MAX || arguments.length > 0; i++) {
        struct slice word = word_next(&arguments);
        if (i < WORDS_MAX)
            words->at[i] = word;
        if (word.length > 0) {
            words->last = word;
            words->count++;
        }
    }
    if (words->count < scan->command->min_words ||
        min_size(words->count, UINT8_MAX) > scan->command->max_words)
        return false;
    if ((scan->command->style & STYLE_QUIET) && slice_equal(words->last, SLICE("noreply")))
        scan->request->style |= STYLE_QUIET;
    return true;
}

static size_t count_without_noreply(const struct parser_scan *scan, const struct words *words)
{
    return words->count - (style_has(scan->request, STYLE_QUIET) ? 1 : 0);
}

static bool take_key(struct parser_scan *scan, const struct words *words)
{
    scan->request->key = words->at[0];
    return words->at[0].length <= KEY_MAX_BYTES;
}

static enum step take_ttl(struct parser_scan *scan, struct slice word)
{
    return word_to_ttl(word, &scan->request->ttl) ? STEP_REQUEST : scan_refuse(scan, FAULT_BAD_TTL);
}

static enum step parse_store(struct parser_scan *scan, const struct words *words)
{
    struct request *request = scan->request;
    uint32_t value_bytes;

    if (!take_key(scan, words) || !word_to_u32(words->at[1], &request->flags) ||
        !word_to_ttl(words->at[2], &request->ttl) || !word_to_u32(words->at[3], &value_bytes) ||
        value_bytes > TEXT_LENGTH_MAX_BYTES)
        return scan_refuse(scan, FAULT_BAD_FORMAT);
    if ((request->options & REQUEST_COMPARE) && !decimal_parse(words->at[4], &request->cas))
        return scan_refuse(scan, FAULT_BAD_FORMAT);
    if (value_bytes > scan->parser->settings->value_max_bytes)
        return scan_refuse_too_large(scan, (uint64_t)value_bytes + 2);
    return scan_data_block(scan, value_bytes);
}

static enum step parse_delete(struct parser_scan *scan, const struct words *words)
{
    if (words->count == 1) /* a key can be called noreply */
        scan->request->style &= ~(uint64_t)STYLE_QUIET;

    /* Old clients still send the time for which to block the key, as 0. */
    size_t count = count_without_noreply(scan, words);
    if (count > 2 || (count == 2 && !slice_equal(words->at[1], SLICE("0"))))
        return scan_refuse(scan, FAULT_DELETE_USAGE);
    return take_key(scan, words) ? STEP_REQUEST : scan_refuse(scan, FAULT_BAD_FORMAT);
}

enum step classic_parse(struct parser_scan *scan, struct slice arguments)
{
    struct request *request = scan->request;
    struct words words;

    if (!split(scan, arguments, &words))
        return scan_refuse(scan, FAULT_UNKNOWN_COMMAND);
    if (command_is_storage(request->command))
        return parse_store(scan, &words);
    if (request->command == COMMAND_DELETE)
        return parse_delete(scan, &words);
    if (request->command == COMMAND_FLUSH)
        return count_without_noreply(scan, &words) == 0 ? STEP_REQUEST
                                                        : take_ttl(scan, words.at[0]);

    /* What is left is incr, decr and touch: a key and a number. */
    if (!take_key(scan, &words))
        return scan_refuse(scan, FAULT_BAD_FORMAT);
    if (!command_is_arithmetic(request->command))
        return take_ttl(scan, words.at[1]);
    return decimal_parse(words.at[1], &request->delta) ? STEP_REQUEST
                                                       : scan_refuse(scan, FAULT_BAD_DELTA);
}

enum step classic_parse_admin(struct parser_scan *scan, struct slice arguments)
{
    struct request *request = scan->request;
    struct words words;

    if (!split(scan, arguments, &words))
        return scan_refuse(scan, FAULT_UNKNOWN_COMMAND);
    if (scan->command->code == ADMIN_VERBOSITY && !decimal_parse(words.at[0], &request->delta))
        return scan_refuse(scan, FAULT_BAD_FORMAT);
    if (scan->command->code == ADMIN_CACHE_MEMLIMIT && !decimal_parse(words.at[0], &request->delta))
        return scan_refuse(scan, FAULT_UNKNOWN_COMMAND);

    if (style_has(request, STYLE_QUIET))
        arguments.length = (size_t)(words.last.bytes - arguments.bytes);
    words_skip_spaces(&arguments);
    while (arguments.length > 0 && arguments.bytes[arguments.length - 1] == ' ')
        arguments.length--;
    request->value = arguments;
    return scan_admin(scan, scan->command->code);
}

/* Under -Y the first command must be a set, of any key, whose value is "user password". */
enum step classic_parse_login(struct parser_scan *scan, struct slice line)
{
    struct request *request = scan->request;
    uint32_t value_bytes;

    bool is_set = slice_equal(word_next(&line), SLICE("set"));
    for (int unused = 0; unused < 3; unused++)
        word_next(&line);
    if (!is_set || !word_to_u32(word_next(&line), &value_bytes))
        return scan_refuse(scan, FAULT_NOT_LOGGED_IN);
    if (value_bytes > PROTO_LOGIN_MAX_BYTES)
        return scan_refuse_and_finish(scan, FAULT_LOGIN_REFUSED);

    if (scan_data_block(scan, value_bytes) == STEP_STARVED)
        return STEP_STARVED;
    if (style_code(request) == FAULT_BAD_CHUNK)
        return scan_refuse(scan, FAULT_LOGIN_TERMINATION);
    request->key = word_next(&request->value);
    words_skip_spaces(&request->value);
    if (request->value.length == 0)
        return scan_refuse(scan, FAULT_LOGIN_FORMAT);
    return scan_admin(scan, ADMIN_LOGIN);
}
