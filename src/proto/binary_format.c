#include "proto/big_endian.h"
#include "proto/binary.h"
#include "proto/format.h"

/* All but the value. */
static void format_head(struct buffer *output, const struct request *request,
                        const struct binary_response *response)
{
    size_t body_bytes = response->extras.length + response->key.length + response->value.length;
    char *header =
        buffer_reserve(output, BINARY_HEADER_BYTES + body_bytes - response->value.length);

    store_u8(header + BINARY_MAGIC_AT, BINARY_RESPONSE_MAGIC);
    store_u8(header + BINARY_OPCODE_AT, style_opcode(request));
    store_be16(header + BINARY_KEY_LENGTH_AT, (uint16_t)response->key.length);
    store_u8(header + BINARY_EXTRAS_LENGTH_AT, (uint8_t)response->extras.length);
    store_u8(header + BINARY_DATA_TYPE_AT, 0);
    store_be16(header + BINARY_STATUS_AT, (uint16_t)response->status);
    store_be32(header + BINARY_BODY_LENGTH_AT, (uint32_t)body_bytes);
    store_be32(header + BINARY_OPAQUE_AT, style_detail(request));
    store_be64(header + BINARY_CAS_AT, response->cas);

    char *at = put(header + BINARY_HEADER_BYTES, response->extras);
    commit_up_to(output, put(at, response->key));
}

void binary_format_response(struct buffer *output, const struct request *request,
                            const struct binary_response *response)
{
    format_head(output, request, response);
    buffer_append(output, response->value);
}

void binary_format_status(struct buffer *output, const struct request *request,
                          enum binary_status status, struct slice message)
{
    binary_format_response(output, request,
                           &(struct binary_response){.status = status, .value = message});
}

static void format_unmet(struct buffer *output, const struct request *request, enum status status)
{
    if (status == STATUS_NOT_STORED && request->command == COMMAND_ADD)
        status = STATUS_EXISTS;
    if (status == STATUS_NOT_STORED && request->command == COMMAND_REPLACE)
        status = STATUS_NOT_FOUND;

    if (status == STATUS_EXISTS)
        binary_format_status(output, request, BINARY_EXISTS, SLICE("Data exists for key."));
    else if (status == STATUS_NOT_STORED)
        binary_format_status(output, request, BINARY_NOT_STORED, SLICE("Not stored."));
    else if (style_has(request, STYLE_WITH_KEY))
        binary_format_response(
            output, request,
            &(struct binary_response){.status = BINARY_NOT_FOUND, .key = request->key});
    else
        binary_format_status(output, request, BINARY_NOT_FOUND, SLICE("Not found"));
}

static bool format_hit(struct buffer *output, const struct request *request,
                       const struct reply *reply)
{
    char flags[sizeof reply->flags];
    bool with_value = !(request->options & REQUEST_NO_VALUE);
    const struct binary_response response = {
        .cas = shown_cas(request, reply),
        .extras = {flags, sizeof flags},
        .key = style_has(request, STYLE_WITH_KEY) ? request->key : SLICE(""),
        .value = with_value ? reply->value : SLICE(""),
    };

    store_be32(flags, reply->flags);
    format_head(output, request, &response);
    return with_value;
}

static void format_done(struct buffer *output, const struct request *request,
                        const struct reply *reply)
{
    enum command command = request->command;
    struct binary_response response = {.status = BINARY_OK};
    char number[sizeof reply->number];

    if (command_has_key(command) && command != COMMAND_DELETE)
        response.cas = shown_cas(request, reply);
    if (command_is_arithmetic(command)) {
        store_be64(number, reply->number);
        response.value = (struct slice){number, sizeof number};
    }
    binary_format_response(output, request, &response);
}

bool binary_format(struct buffer *output, const struct request *request, const struct reply *reply,
                   struct slice *tail)
{
    *tail = SLICE("");
    if (is_hushed(request, reply))
        return false;
    if (reply->status != STATUS_OK)
        format_unmet(output, request, reply->status);
    else if (request->command == COMMAND_GET)
        return format_hit(output, request, reply);
    else
        format_done(output, request, reply);
    return false;
}
