/* What the parsers share. Private to this module. */
#pragma once

#include "proto/admin.h"
#include "proto/fault.h"
#include "proto/proto.h"
#include "proto/style.h"

enum {
    /* A longer length is a malformed line, and not a value to be skipped. */
    TEXT_LENGTH_MAX_BYTES = INT32_MAX - 2,
};

/* One call of parser_run(). */
struct parser_scan {
    struct parser *parser;
    char *input;
    struct slice rest;
    struct request *request;            /* being filled in; blank when a step begins */
    const struct text_command *command; /* of the text line that is being parsed */
    size_t missing_bytes;               /* after STEP_STARVED */
};

enum step {
    STEP_REQUEST,
    STEP_SKIPPED, /* consumed some input, or finished the parser, without a request */
    STEP_STARVED, /* what the step took from `rest` is put back, to be parsed again */
};

/* Takes the arguments of a line that has been consumed. */
typedef enum step line_parser(struct parser_scan *scan, struct slice arguments);

/* A row of the table of text commands. */
struct text_command {
    struct slice name;
    line_parser *parse;
    uint8_t code;     /* enum command, or enum admin_command */
    uint16_t options; /* enum request_option */
    uint16_t style;   /* enum style_bit; STYLE_QUIET says that it takes noreply */
    uint8_t min_words;
    uint8_t max_words;
};

/* Each takes the next request from `rest`, which is not empty. */
enum step binary_parse(struct parser_scan *scan);
enum step text_parse(struct parser_scan *scan);
enum step get_parse_next_key(struct parser_scan *scan);

line_parser get_parse;
line_parser classic_parse;
line_parser classic_parse_admin;
line_parser meta_parse;
line_parser meta_parse_set;
line_parser meta_parse_debug;
line_parser meta_parse_noop;

enum step classic_parse_login(struct parser_scan *scan, struct slice line);

/* Starts a get whose line is too long to wait for, from as much of it as a line may hold. */
enum step get_parse_long(struct parser_scan *scan, struct slice arguments);

/* Takes the data block that follows a text line into the request's `value`. */
enum step scan_data_block(struct parser_scan *scan, size_t value_bytes);

/* Refuses the request's value, of which `skip_bytes` are still to come. */
enum step scan_refuse_too_large(struct parser_scan *scan, uint64_t skip_bytes);

/* Makes the request a barrier, and stops the parser if the command calls for that. */
enum step scan_admin(struct parser_scan *scan, enum admin_command command);

static inline enum step scan_starve(struct parser_scan *scan, size_t missing_bytes)
{
    scan->missing_bytes = missing_bytes;
    return STEP_STARVED;
}

/* Turns the request into one that does nothing but answer with an error. */
static inline enum step scan_refuse(struct parser_scan *scan, enum fault fault)
{
    struct request *request = scan->request;

    request->command = COMMAND_ECHO;
    request->key = request->value = request->echo = (struct slice){0};
    style_set_code(request, fault);
    return STEP_REQUEST;
}

/* For input after which the start of the next request cannot be found. */
static inline enum step scan_refuse_and_finish(struct parser_scan *scan, enum fault fault)
{
    scan->parser->state = PARSER_FINISHED;
    return scan_refuse(scan, fault);
}

static inline struct slice line_without_return(struct slice line)
{
    if (line.length > 0 && line.bytes[line.length - 1] == '\r')
        line.length--;
    return line;
}
