/* What is common to the protocols: choosing one, batching, skipping, and the server's settings. */
#include "proto/binary.h"
#include "proto/scan.h"

void parser_init(struct parser *parser, const struct parser_settings *settings)
{
    *parser = (struct parser){
        .state = PARSER_READY,
        .wanted_bytes = 1,
        .settings = settings,
        .protocol = settings->protocol,
        .logged_in = settings->login == LOGIN_NONE,
    };
    if (settings->login != LOGIN_NONE)
        parser->protocol = settings->login == LOGIN_TEXT ? PROTOCOL_TEXT : PROTOCOL_BINARY;
}

void parser_finish_login(struct parser *parser, bool logged_in)
{
    assert(parser->state == PARSER_CHECKING_LOGIN);
    parser->state = PARSER_READY;
    parser->logged_in = logged_in;
}

static enum step skip_value(struct parser_scan *scan)
{
    size_t bytes = (size_t)min_u64(scan->parser->skip_bytes, scan->rest.length);

    slice_take(&scan->rest, bytes);
    scan->parser->skip_bytes -= bytes;
    return STEP_SKIPPED;
}

static enum step skip_line(struct parser_scan *scan)
{
    const char *end = memchr(scan->rest.bytes, '\n', scan->rest.length);

    slice_take(&scan->rest, end == NULL ? scan->rest.length : (size_t)(end + 1 - scan->rest.bytes));
    scan->parser->skipping_line = end == NULL;
    return STEP_SKIPPED;
}

/* Field by field, because gcc zeroes a struct of this size with a string instruction, which is
 * slow to start. */
static void clear_request(struct request *request)
{
    request->command = COMMAND_ECHO;
    request->options = 0;
    request->flags = 0;
    request->key = request->value = request->echo = (struct slice){0};
    request->ttl = request->vivify_ttl = request->recache_ttl = 0;
    request->cas = request->new_cas = request->delta = request->initial = 0;
    request->style = 0;
}

static enum step take_step(struct parser_scan *scan)
{
    struct parser *parser = scan->parser;

    if (parser->skip_bytes > 0)
        return skip_value(scan);
    if (parser->skipping_line)
        return skip_line(scan);

    clear_request(scan->request);
    if (parser->protocol == PROTOCOL_BINARY)
        return binary_parse(scan);
    return parser->get.style != 0 ? get_parse_next_key(scan) : text_parse(scan);
}

/* Items keep their CAS under -C, but no client sees one or can match one. */
static void disable_cas(struct request *request)
{
    request->style = (request->style | STYLE_ZERO_CAS) & ~(uint64_t)STYLE_UNLESS_CAS;
    request->cas = 0;
}

static void apply_settings(struct parser_scan *scan)
{
    const struct parser_settings *settings = scan->parser->settings;
    enum command command = scan->request->command;

    if (settings->cas_disabled)
        disable_cas(scan->request);
    if (settings->items_refused && command != COMMAND_ECHO && command != COMMAND_BARRIER)
        scan_refuse(scan, FAULT_ITEMS_REFUSED);
    else if (settings->flush_disabled && command == COMMAND_FLUSH)
        scan_refuse(scan, FAULT_FLUSH_DISABLED);
}

size_t parser_run(struct parser *parser, char *input, size_t input_bytes, size_t *consumed_bytes,
                  struct request *requests, size_t capacity)
{
    struct parser_scan scan = {.parser = parser, .input = input, .rest = {input, input_bytes}};
    size_t count = 0;

    *consumed_bytes = 0;
    if (input_bytes < parser->wanted_bytes)
        return 0;
    parser->wanted_bytes = 1;
    if (parser->protocol == PROTOCOL_ANY)
        parser->protocol =
            (uint8_t)input[0] == BINARY_REQUEST_MAGIC ? PROTOCOL_BINARY : PROTOCOL_TEXT;

    while (count < capacity && scan.rest.length > 0 && parser->state == PARSER_READY) {
        scan.request = &requests[count];
        enum step step = take_step(&scan);
        if (step == STEP_STARVED) {
            parser->wanted_bytes = input_bytes - *consumed_bytes + scan.missing_bytes;
            break;
        }
        *consumed_bytes = input_bytes - scan.rest.length;
        if (step == STEP_SKIPPED)
            continue;
        apply_settings(&scan);
        if (requests[count++].command == COMMAND_BARRIER)
            break;
    }
    return count;
}
