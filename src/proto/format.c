/* Chooses between an error and an answer, and among the protocols. */
#include "proto/format.h"

#include "proto/proto.h"

void format_fault(struct buffer *output, const struct request *request, enum fault fault)
{
    const struct fault_wording *wording = fault_wording(fault);

    if (style_has(request, STYLE_BINARY))
        binary_format_status(output, request, wording->status, slice_of_string(wording->message));
    else
        text_format_line(output, request, slice_of_string(wording->line));
}

void format_refusal(const struct parser *parser, struct buffer *output, const char *message)
{
    const struct request nobody = {.style = STYLE_BINARY};

    if (parser->protocol == PROTOCOL_BINARY)
        binary_format_status(output, &nobody, BINARY_NO_MEMORY, slice_of_string(message));
    else
        buffer_printf(output, "SERVER_ERROR %s\r\n", message);
}

bool format_reply_head(struct formatter *formatter, struct buffer *output,
                       const struct request *request, const struct reply *reply, struct slice *tail)
{
    assert(request->command != COMMAND_BARRIER);

    /* A client stops reading a get at an error. More values would put it out of step, and an END
     * would pass the failed key off as a miss. */
    if (formatter->get_failed) {
        formatter->get_failed = style_has(request, STYLE_MORE_KEYS);
        return false;
    }

    enum fault fault = reply->status == STATUS_OK ? FAULT_NONE : fault_of_status(reply->status);
    if (fault == FAULT_NONE)
        fault = style_code(request);
    if (fault != FAULT_NONE) {
        format_fault(output, request, fault);
        formatter->get_failed = style_has(request, STYLE_MORE_KEYS);
        return false;
    }

    if (style_has(request, STYLE_TEXT))
        return text_format(output, request, reply, tail);
    if (style_has(request, STYLE_META))
        return meta_format(output, request, reply, tail);
    return binary_format(output, request, reply, tail);
}

void format_reply(struct formatter *formatter, struct buffer *output, const struct request *request,
                  const struct reply *reply)
{
    struct slice tail;

    if (format_reply_head(formatter, output, request, reply, &tail)) {
        char *at = buffer_reserve(output, reply->value.length + tail.length);
        commit_up_to(output, put(put(at, reply->value), tail));
    }
}
