/* Finds a text line, and the command that it names. */
#include "proto/scan.h"

#define NAME(literal)                                                                              \
    {                                                                                              \
        (literal), sizeof(literal) - 1                                                             \
    }

enum {
    ANY = UINT8_MAX,
    NOREPLY = STYLE_TEXT | STYLE_QUIET,
    GETS = STYLE_TEXT | STYLE_WITH_CAS,
};

/* Searched in order, so the busiest come first. */
static const struct text_command commands[] = {
    {NAME("get"), get_parse, COMMAND_GET, 0, STYLE_TEXT, 1, ANY},
    {NAME("set"), classic_parse, COMMAND_SET, 0, NOREPLY, 4, 5},
    {NAME("mg"), meta_parse, COMMAND_GET, REQUEST_CLAIM | REQUEST_NO_VALUE, STYLE_META, 1, ANY},
    {NAME("ms"), meta_parse_set, COMMAND_SET, 0, STYLE_META, 1, ANY},
    {NAME("gets"), get_parse, COMMAND_GET, 0, GETS, 1, ANY},
    {NAME("mn"), meta_parse_noop, COMMAND_ECHO, 0, STYLE_META, 0, ANY},
    {NAME("md"), meta_parse, COMMAND_DELETE, 0, STYLE_META, 1, ANY},
    {NAME("ma"), meta_parse, COMMAND_INCREMENT, 0, STYLE_META, 1, ANY},
    {NAME("delete"), classic_parse, COMMAND_DELETE, 0, NOREPLY, 1, 3},
    {NAME("add"), classic_parse, COMMAND_ADD, 0, NOREPLY, 4, 5},
    {NAME("cas"), classic_parse, COMMAND_SET, REQUEST_COMPARE, NOREPLY, 5, 6},
    {NAME("incr"), classic_parse, COMMAND_INCREMENT, 0, NOREPLY, 2, 3},
    {NAME("decr"), classic_parse, COMMAND_DECREMENT, 0, NOREPLY, 2, 3},
    {NAME("touch"), classic_parse, COMMAND_GET, REQUEST_TOUCH | REQUEST_NO_VALUE, NOREPLY, 2, 3},
    {NAME("gat"), get_parse, COMMAND_GET, REQUEST_TOUCH, STYLE_TEXT, 1, ANY},
    {NAME("gats"), get_parse, COMMAND_GET, REQUEST_TOUCH, GETS, 1, ANY},
    {NAME("replace"), classic_parse, COMMAND_REPLACE, 0, NOREPLY, 4, 5},
    {NAME("append"), classic_parse, COMMAND_APPEND, 0, NOREPLY, 4, 5},
    {NAME("prepend"), classic_parse, COMMAND_PREPEND, 0, NOREPLY, 4, 5},
    {NAME("me"), meta_parse_debug, COMMAND_GET, REQUEST_NO_BUMP | REQUEST_NO_VALUE,
     STYLE_META | STYLE_DEBUG, 1, ANY},
    {NAME("flush_all"), classic_parse, COMMAND_FLUSH, 0, NOREPLY, 0, 2},
    {NAME("stats"), classic_parse_admin, ADMIN_STATS, 0, STYLE_TEXT, 0, ANY},
    {NAME("version"), classic_parse_admin, ADMIN_VERSION, 0, STYLE_TEXT, 0, ANY},
    {NAME("quit"), classic_parse_admin, ADMIN_QUIT, 0, STYLE_TEXT, 0, ANY},
    {NAME("verbosity"), classic_parse_admin, ADMIN_VERBOSITY, 0, NOREPLY, 1, 2},
    {NAME("shutdown"), classic_parse_admin, ADMIN_SHUTDOWN, 0, STYLE_TEXT, 0, ANY},
    {NAME("cache_memlimit"), classic_parse_admin, ADMIN_CACHE_MEMLIMIT, 0, NOREPLY, 1, 2},
    {NAME("lru_crawler"), classic_parse_admin, ADMIN_LRU_CRAWLER, 0, NOREPLY, 1, ANY},
    {NAME("slabs"), classic_parse_admin, ADMIN_SLABS, 0, NOREPLY, 1, ANY},
    {NAME("lru"), classic_parse_admin, ADMIN_LRU, 0, NOREPLY, 1, ANY},
    {NAME("watch"), classic_parse_admin, ADMIN_WATCH, 0, STYLE_TEXT, 0, ANY},
    {NAME("config"), classic_parse_admin, ADMIN_CONFIG, 0, STYLE_TEXT, 0, ANY},
    {NAME("refresh_certs"), classic_parse_admin, ADMIN_REFRESH_CERTS, 0, NOREPLY, 0, ANY},
    {NAME("extstore"), classic_parse_admin, ADMIN_EXTSTORE, 0, NOREPLY, 1, ANY},
    {NAME("misbehave"), classic_parse_admin, ADMIN_MISBEHAVE, 0, STYLE_TEXT, 0, ANY},
};

/* Names are too short for a call of memcmp() to pay. */
static bool is_named(const struct text_command *command, struct slice name)
{
    if (command->name.length != name.length)
        return false;
    for (size_t i = 0; i < name.length; i++) {
        if (command->name.bytes[i] != name.bytes[i])
            return false;
    }
    return true;
}

static const struct text_command *find_command(struct slice name)
{
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (is_named(&commands[i], name))
            return &commands[i];
    }
    return NULL;
}

/* A web page can make a browser post commands to any port. Its request line gives it away. */
static enum step parse_unknown(struct parser_scan *scan, struct slice arguments)
{
    struct slice last = {0};

    for (struct slice word; (word = word_next(&arguments)).length > 0;)
        last = word;
    last.length = min_size(last.length, SLICE("HTTP/").length);
    if (!slice_equal(last, SLICE("HTTP/")))
        return scan_refuse(scan, FAULT_UNKNOWN_COMMAND);
    scan->parser->state = PARSER_FINISHED;
    return STEP_SKIPPED;
}

static enum step parse_line(struct parser_scan *scan, struct slice line)
{
    struct request *request = scan->request;

    if (!scan->parser->logged_in)
        return classic_parse_login(scan, line);

    const struct text_command *command = find_command(word_next(&line));
    if (command == NULL)
        return parse_unknown(scan, line);
    request->command = command->code;
    request->options = command->options;
    request->style = command->style & ~(uint64_t)STYLE_QUIET;
    scan->command = command;
    return command->parse(scan, line);
}

static enum step parse_long_line(struct parser_scan *scan)
{
    struct slice start = {scan->rest.bytes, PROTO_LINE_MAX_BYTES};
    const struct text_command *command = find_command(word_next(&start));

    if (!scan->parser->logged_in || command == NULL || command->parse != get_parse)
        return scan_refuse_and_finish(scan, FAULT_LINE_TOO_LONG);
    scan->command = command;
    return get_parse_long(scan, start);
}

enum step text_parse(struct parser_scan *scan)
{
    struct parser *parser = scan->parser;
    const char *start = scan->rest.bytes;
    size_t window_bytes = min_size(scan->rest.length, PROTO_LINE_MAX_BYTES);
    const char *end =
        memchr(start + parser->scanned_bytes, '\n', window_bytes - parser->scanned_bytes);

    if (end == NULL && window_bytes < PROTO_LINE_MAX_BYTES) {
        parser->scanned_bytes = window_bytes;
        return scan_starve(scan, 1);
    }
    parser->scanned_bytes = 0;
    scan->request->style = STYLE_TEXT;
    if (end == NULL)
        return parse_long_line(scan);

    struct slice line = {start, (size_t)(end - start)};
    slice_take(&scan->rest, line.length + 1);
    return parse_line(scan, line_without_return(line));
}
