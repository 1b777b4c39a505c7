/* memcached's text, meta and binary protocols: bytes to requests, and replies to bytes.
 *
 *     input --parser_run()--> requests --(a session)--> replies --format_reply()--> output
 *
 * Nothing here knows of a socket. Whatever a client sends becomes requests, mistakes included
 * (COMMAND_ECHO), so every answer keeps its place. What the server must answer itself is a
 * COMMAND_BARRIER: see proto/admin.h. */
#pragma once

#include "base/buffer.h"
#include "item/request.h"

/* The memcached release whose protocols these are. */
#define PROTO_VERSION "1.6.45"

/* For a connection past -c, before it is closed. */
#define PROTO_TOO_MANY_CONNECTIONS "ERROR Too many open connections\r\n"

enum {
    PROTO_LINE_MAX_BYTES = 8192,  /* of any command line but a get, which is read as a stream */
    PROTO_GET_MAX_KEYS = 1 << 20, /* in one get, gets, gat or gats */
    PROTO_LOGIN_MAX_BYTES =
        16384, /* of credentials, which is all that a stranger can make us hold */
};

enum protocol {
    PROTOCOL_ANY, /* the first byte decides */
    PROTOCOL_TEXT,
    PROTOCOL_BINARY,
};

enum login {
    LOGIN_NONE,
    LOGIN_TEXT, /* -Y, which implies the text protocol */
    LOGIN_SASL, /* -S, which implies the binary protocol */
};

/* Shared by many parsers, and outlives them. */
struct parser_settings {
    enum protocol protocol; /* -B */
    enum login login;
    size_t value_max_bytes; /* -I */
    bool flush_disabled;    /* -F */
    bool cas_disabled;      /* -C */
    bool items_refused;     /* a back node: requests on items get SERVER_ERROR */
};

enum parser_state {
    PARSER_READY,
    PARSER_CHECKING_LOGIN, /* yields nothing until parser_finish_login() */
    PARSER_FINISHED,       /* after quit or a fatal error: deliver the open replies, then close */
};

/* One for each connection or datagram. It owns no memory. Private, but for the first two. */
struct parser {
    enum parser_state state;
    size_t wanted_bytes; /* see parser_run() */

    const struct parser_settings *settings;
    enum protocol protocol;
    bool logged_in;
    bool skipping_line;
    uint64_t skip_bytes;  /* of a refused value */
    size_t scanned_bytes; /* at the start of the input, known to hold no line end */
    struct {
        uint16_t style; /* 0 unless the input starts amid the keys of a get */
        uint16_t options;
        uint32_t key_count;
        int64_t ttl;
    } get;
};

void parser_init(struct parser *parser, const struct parser_settings *settings);

/* Parses up to `capacity` requests from the start of `input`, and returns how many. The caller
 * drops `*consumed_bytes` (which may be positive with no request) once it is done with the
 * requests, for they point into the input. Consumed bytes may have been overwritten.
 *
 * A COMMAND_BARRIER is always the last of its batch. Call again until no request comes back. Then,
 * if the state is PARSER_READY, more input is needed: `wanted_bytes` is the least length of
 * unconsumed input that can yield a request. It is exact when a value is awaited, and never above
 * the largest value plus PROTO_LINE_MAX_BYTES plus 2, or PROTO_LOGIN_MAX_BYTES in its place. */
size_t parser_run(struct parser *parser, char *input, size_t input_bytes, size_t *consumed_bytes,
                  struct request *requests, size_t capacity);

/* Must follow each ADMIN_LOGIN, ADMIN_SASL_START and ADMIN_SASL_STEP. Until it is called with
 * true, a parser that needs a login refuses everything else in memcached's words. */
void parser_finish_login(struct parser *parser, bool logged_in);

/* One for each connection or datagram, zeroed at first. */
struct formatter {
    bool get_failed; /* an error has ended the reply to a get whose other keys are still to come */
};

/* Appends the answer, if there is one, to any request but a COMMAND_BARRIER. Call it for every
 * such request, in order. */
void format_reply(struct formatter *formatter, struct buffer *output, const struct request *request,
                  const struct reply *reply);

/* For a caller that sends a large value without copying it. Like format_reply(), but if the answer
 * carries the reply's value it stops short of that, sets `tail` to the constant bytes that must
 * follow the value, and returns true. */
bool format_reply_head(struct formatter *formatter, struct buffer *output,
                       const struct request *request, const struct reply *reply,
                       struct slice *tail);

/* A last word that answers no request, for a connection that has passed a limit on memory. */
void format_refusal(const struct parser *parser, struct buffer *output, const char *message);
