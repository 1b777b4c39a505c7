#include "proto/format.h"

void text_format_line(struct buffer *output, const struct request *request, struct slice line)
{
    if (style_has(request, STYLE_TEXT) && style_has(request, STYLE_QUIET))
        return;
    commit_up_to(output, put_line_end(put(buffer_reserve(output, line.length + 2), line)));
}

static void format_value_line(struct buffer *output, const struct request *request,
                              const struct reply *reply)
{
    char *at = buffer_reserve(output, FORMAT_OVERHEAD_BYTES + request->key.length);

    at = put(put(at, SLICE("VALUE ")), request->key);
    at = put_number(at, SLICE(" "), reply->flags);
    at = put_number(at, SLICE(" "), reply->value.length);
    if (style_has(request, STYLE_WITH_CAS))
        at = put_number(at, SLICE(" "), shown_cas(request, reply));
    commit_up_to(output, put_line_end(at));
}

static void format_number(struct buffer *output, const struct request *request, uint64_t number)
{
    char digits[DECIMAL_MAX_BYTES];

    text_format_line(output, request,
                     (struct slice){digits, (size_t)(decimal_write(digits, number) - digits)});
}

static struct slice outcome(enum command command, enum status status)
{
    if (status == STATUS_NOT_FOUND)
        return SLICE("NOT_FOUND");
    if (status == STATUS_NOT_STORED)
        return SLICE("NOT_STORED");
    if (status == STATUS_EXISTS)
        return SLICE("EXISTS");

    switch (command) {
    case COMMAND_GET:
        return SLICE("TOUCHED");
    case COMMAND_DELETE:
        return SLICE("DELETED");
    case COMMAND_FLUSH:
        return SLICE("OK");
    default:
        return SLICE("STORED");
    }
}

bool text_format(struct buffer *output, const struct request *request, const struct reply *reply,
                 struct slice *tail)
{
    enum command command = request->command;
    bool succeeded = reply->status == STATUS_OK;
    bool is_get = command == COMMAND_GET && !(request->options & REQUEST_NO_VALUE);
    bool ends_get = !style_has(request, STYLE_MORE_KEYS);

    if (is_get && succeeded) {
        format_value_line(output, request, reply);
        *tail = ends_get ? SLICE("\r\nEND\r\n") : SLICE("\r\n");
        return true;
    }
    if (is_get || command == COMMAND_ECHO) {
        if (ends_get)
            buffer_append(output, SLICE("END\r\n"));
    } else if (succeeded && command_is_arithmetic(command)) {
        format_number(output, request, reply->number);
    } else {
        text_format_line(output, request, outcome(command, reply->status));
    }
    return false;
}
