#include "proto/admin.h"

#include <inttypes.h>

#include "proto/base64.h"
#include "proto/format.h"
#include "proto/proto.h"

enum admin_command admin_command_of(const struct request *request)
{
    assert(request->command == COMMAND_BARRIER);
    return style_code(request);
}

static void answer_in_binary(struct buffer *output, const struct request *request,
                             enum answer answer)
{
    enum admin_command command = style_code(request);

    if (answer == ANSWER_UNKNOWN)
        binary_format_status(output, request, BINARY_NOT_FOUND, SLICE("Not found"));
    else if (command == ADMIN_SASL_START || command == ADMIN_SASL_STEP)
        format_data(output, request, SLICE("Authenticated"));
    else if (!style_has(request, STYLE_QUIET))
        format_data(output, request, SLICE(""));
}

static void answer_in_text(struct buffer *output, const struct request *request, enum answer answer)
{
    enum admin_command command = style_code(request);

    if (answer == ANSWER_END)
        text_format_line(output, request, SLICE("END"));
    else if (answer == ANSWER_MGDUMP_END)
        text_format_line(output, request, SLICE("EN"));
    else if (answer == ANSWER_RESET)
        text_format_line(output, request, SLICE("RESET"));
    else if (command != ADMIN_QUIT)
        text_format_line(output, request, command == ADMIN_LOGIN ? SLICE("STORED") : SLICE("OK"));
}

void format_answer(struct buffer *output, const struct request *request, enum answer answer)
{
    bool binary = style_has(request, STYLE_BINARY);

    if (answer == ANSWER_BAD_FORMAT)
        format_fault(output, request, FAULT_BAD_FORMAT);
    else if (answer == ANSWER_LOGIN_REFUSED)
        format_fault(output, request, FAULT_LOGIN_REFUSED);
    else if (answer == ANSWER_UNKNOWN && !(binary && style_code(request) == ADMIN_STATS))
        format_fault(output, request, FAULT_UNKNOWN_COMMAND);
    else if (binary)
        answer_in_binary(output, request, answer);
    else
        answer_in_text(output, request, answer);
}

void format_line(struct buffer *output, const struct request *request, const char *line)
{
    if (style_has(request, STYLE_BINARY))
        binary_format_status(output, request, BINARY_INVALID, slice_of_string(line));
    else
        text_format_line(output, request, slice_of_string(line));
}

void format_version(struct buffer *output, const struct request *request)
{
    if (style_has(request, STYLE_BINARY))
        format_data(output, request, SLICE(PROTO_VERSION));
    else
        text_format_line(output, request, SLICE("VERSION " PROTO_VERSION));
}

void format_stat(struct buffer *output, const struct request *request, const char *name,
                 const char *value)
{
    struct binary_response response = {.key = slice_of_string(name),
                                       .value = slice_of_string(value)};

    if (style_has(request, STYLE_BINARY))
        binary_format_response(output, request, &response);
    else
        buffer_printf(output, "STAT %s %s\r\n", name, value);
}

void format_stat_number(struct buffer *output, const struct request *request, const char *name,
                        uint64_t value)
{
    char digits[DECIMAL_MAX_BYTES + 1];

    *decimal_write(digits, value) = '\0';
    format_stat(output, request, name, digits);
}

void format_data(struct buffer *output, const struct request *request, struct slice data)
{
    binary_format_status(output, request, BINARY_OK, data);
}

void format_sasl_challenge(struct buffer *output, const struct request *request,
                           struct slice challenge)
{
    binary_format_status(output, request, BINARY_LOGIN_CONTINUES, challenge);
}

void format_cluster_config(struct buffer *output, uint64_t version, struct slice nodes)
{
    char digits[DECIMAL_MAX_BYTES];
    size_t version_bytes = (size_t)(decimal_write(digits, version) - digits);

    buffer_printf(output, "CONFIG cluster 0 %zu\r\n%" PRIu64 "\n", version_bytes + nodes.length + 2,
                  version);
    buffer_append(output, nodes);
    buffer_append(output, SLICE("\n\r\nEND\r\n"));
}

static bool is_unreserved(char byte)
{
    return (byte >= 'a' && byte <= 'z') || (byte >= 'A' && byte <= 'Z') ||
           (byte >= '0' && byte <= '9') || byte == '-' || byte == '.' || byte == '_' || byte == '~';
}

void format_escaped_key(struct buffer *output, struct slice key)
{
    static const char hex[] = "0123456789ABCDEF";
    char *at = buffer_reserve(output, 3 * key.length);

    for (size_t i = 0; i < key.length; i++) {
        uint8_t byte = (uint8_t)key.bytes[i];
        if (is_unreserved(key.bytes[i])) {
            *at++ = key.bytes[i];
        } else {
            *at++ = '%';
            *at++ = hex[byte / 16];
            *at++ = hex[byte % 16];
        }
    }
    commit_up_to(output, at);
}

void format_metadump_entry(struct buffer *output, const struct listing_entry *entry)
{
    buffer_append(output, SLICE("key="));
    format_escaped_key(output, entry->key);

    char *at = buffer_reserve(output, FORMAT_OVERHEAD_BYTES);
    at = entry->deadline == 0 ? put(at, SLICE(" exp=-1"))
                              : put_number(at, SLICE(" exp="), entry->deadline);
    at = put_number(at, SLICE(" la="), entry->written_at);
    at = put_number(at, SLICE(" cas="), entry->cas);
    at = put(at, entry->marks & ITEM_FETCHED ? SLICE(" fetch=yes") : SLICE(" fetch=no"));
    at = put_number(at, SLICE(" cls=1 size="), entry->key.length + entry->value_bytes);
    at = put_number(at, SLICE(" flags="), entry->flags);
    commit_up_to(output, put(at, SLICE("\n")));
}

/* Whether the key would not survive as one word of a line. */
static bool breaks_a_line(struct slice key)
{
    for (size_t i = 0; i < key.length; i++) {
        if ((uint8_t)key.bytes[i] <= ' ')
            return true;
    }
    return false;
}

void format_mgdump_entry(struct buffer *output, const struct listing_entry *entry)
{
    char *at =
        put(buffer_reserve(output, FORMAT_OVERHEAD_BYTES + BASE64_KEY_MAX_BYTES), SLICE("mg "));

    if (breaks_a_line(entry->key))
        at = put(base64_write_key(at, entry->key), SLICE(" b"));
    else
        at = put(at, entry->key);
    commit_up_to(output, put_line_end(at));
}

void format_cachedump_entry(struct buffer *output, const struct listing_entry *entry)
{
    buffer_append(output, SLICE("ITEM "));
    if (breaks_a_line(entry->key))
        format_escaped_key(output, entry->key);
    else
        buffer_append(output, entry->key);

    char *at =
        put_number(buffer_reserve(output, FORMAT_OVERHEAD_BYTES), SLICE(" ["), entry->value_bytes);
    at = put_number(at, SLICE(" b; "), entry->deadline);
    commit_up_to(output, put(at, SLICE(" s]\r\n")));
}
