#include "proto/big_endian.h"
#include "proto/binary.h"
#include "proto/scan.h"

/* What a packet's body holds. */
enum shape {
    SHAPE_UNKNOWN,
    SHAPE_EMPTY,
    SHAPE_KEY,
    SHAPE_TTL_KEY,
    SHAPE_STORE, /* flags and TTL, key, value */
    SHAPE_KEY_VALUE,
    SHAPE_COUNTER, /* delta, initial value and TTL, key */
    SHAPE_OPTIONAL_TTL,
    SHAPE_OPTIONAL_KEY,
};

enum {
    TTL_BYTES = 4,
    STORE_EXTRAS_BYTES = 8,
    COUNTER_EXTRAS_BYTES = 20,
};

#define COUNTER_MUST_EXIST UINT32_MAX /* in place of a TTL */

struct opcode {
    uint8_t shape;
    uint8_t command;  /* enum command */
    uint16_t style;   /* enum style_bit */
    uint16_t options; /* enum request_option */
    uint8_t admin;    /* enum admin_command, for a barrier */
};

#define ITEM(shape, command, style, options)                                                       \
    {                                                                                              \
        (shape), (command), (style), (options), 0                                                  \
    }
#define ADMIN(shape, admin, style)                                                                 \
    {                                                                                              \
        (shape), COMMAND_BARRIER, (style), 0, (admin)                                              \
    }

static const struct opcode opcodes[] = {
    [0x00] = ITEM(SHAPE_KEY, COMMAND_GET, 0, 0),
    [0x01] = ITEM(SHAPE_STORE, COMMAND_SET, 0, 0),
    [0x02] = ITEM(SHAPE_STORE, COMMAND_ADD, 0, 0),
    [0x03] = ITEM(SHAPE_STORE, COMMAND_REPLACE, 0, 0),
    [0x04] = ITEM(SHAPE_KEY, COMMAND_DELETE, 0, 0),
    [0x05] = ITEM(SHAPE_COUNTER, COMMAND_INCREMENT, 0, 0),
    [0x06] = ITEM(SHAPE_COUNTER, COMMAND_DECREMENT, 0, 0),
    [0x07] = ADMIN(SHAPE_EMPTY, ADMIN_QUIT, 0),
    [0x08] = ITEM(SHAPE_OPTIONAL_TTL, COMMAND_FLUSH, 0, 0),
    [0x09] = ITEM(SHAPE_KEY, COMMAND_GET, STYLE_QUIET, 0),
    [0x0a] = ITEM(SHAPE_EMPTY, COMMAND_ECHO, 0, 0),
    [0x0b] = ADMIN(SHAPE_EMPTY, ADMIN_VERSION, 0),
    [0x0c] = ITEM(SHAPE_KEY, COMMAND_GET, STYLE_WITH_KEY, 0),
    [0x0d] = ITEM(SHAPE_KEY, COMMAND_GET, STYLE_WITH_KEY | STYLE_QUIET, 0),
    [0x0e] = ITEM(SHAPE_KEY_VALUE, COMMAND_APPEND, 0, 0),
    [0x0f] = ITEM(SHAPE_KEY_VALUE, COMMAND_PREPEND, 0, 0),
    [0x10] = ADMIN(SHAPE_OPTIONAL_KEY, ADMIN_STATS, 0),
    [0x11] = ITEM(SHAPE_STORE, COMMAND_SET, STYLE_QUIET, 0),
    [0x12] = ITEM(SHAPE_STORE, COMMAND_ADD, STYLE_QUIET, 0),
    [0x13] = ITEM(SHAPE_STORE, COMMAND_REPLACE, STYLE_QUIET, 0),
    [0x14] = ITEM(SHAPE_KEY, COMMAND_DELETE, STYLE_QUIET, 0),
    [0x15] = ITEM(SHAPE_COUNTER, COMMAND_INCREMENT, STYLE_QUIET, 0),
    [0x16] = ITEM(SHAPE_COUNTER, COMMAND_DECREMENT, STYLE_QUIET, 0),
    [0x17] = ADMIN(SHAPE_EMPTY, ADMIN_QUIT, STYLE_QUIET),
    [0x18] = ITEM(SHAPE_OPTIONAL_TTL, COMMAND_FLUSH, STYLE_QUIET, 0),
    [0x19] = ITEM(SHAPE_KEY_VALUE, COMMAND_APPEND, STYLE_QUIET, 0),
    [0x1a] = ITEM(SHAPE_KEY_VALUE, COMMAND_PREPEND, STYLE_QUIET, 0),
    [0x1c] = ITEM(SHAPE_TTL_KEY, COMMAND_GET, 0, REQUEST_TOUCH | REQUEST_NO_VALUE),
    [0x1d] = ITEM(SHAPE_TTL_KEY, COMMAND_GET, 0, REQUEST_TOUCH),
    [0x1e] = ITEM(SHAPE_TTL_KEY, COMMAND_GET, STYLE_QUIET, REQUEST_TOUCH),
    [0x20] = ADMIN(SHAPE_EMPTY, ADMIN_SASL_LIST, 0),
    [0x21] = ADMIN(SHAPE_KEY_VALUE, ADMIN_SASL_START, 0),
    [0x22] = ADMIN(SHAPE_KEY_VALUE, ADMIN_SASL_STEP, 0),
    [0x23] = ITEM(SHAPE_TTL_KEY, COMMAND_GET, STYLE_WITH_KEY, REQUEST_TOUCH),
    [0x24] = ITEM(SHAPE_TTL_KEY, COMMAND_GET, STYLE_WITH_KEY | STYLE_QUIET, REQUEST_TOUCH),
    [BINARY_SWITCH_TO_TEXT] = ITEM(SHAPE_EMPTY, COMMAND_ECHO, 0, 0),
};

struct packet {
    const struct opcode *opcode;
    size_t extras_bytes;
    size_t key_bytes;
    uint32_t body_bytes;
    uint32_t value_bytes;
    uint64_t cas;
};

static const struct opcode *find_opcode(uint8_t number)
{
    static const struct opcode unknown = {.shape = SHAPE_UNKNOWN};

    return number < COUNT_OF(opcodes) ? &opcodes[number] : &unknown;
}

static bool is_sasl(const struct opcode *opcode)
{
    return opcode->admin == ADMIN_SASL_LIST || opcode->admin == ADMIN_SASL_START ||
           opcode->admin == ADMIN_SASL_STEP;
}

static bool has_its_shape(const struct packet *packet)
{
    bool key_alone = packet->key_bytes > 0 && packet->value_bytes == 0;

    switch (packet->opcode->shape) {
    case SHAPE_EMPTY:
        return packet->body_bytes == 0;
    case SHAPE_KEY:
        return packet->extras_bytes == 0 && key_alone;
    case SHAPE_TTL_KEY:
        return packet->extras_bytes == TTL_BYTES && key_alone;
    case SHAPE_STORE:
        return packet->extras_bytes == STORE_EXTRAS_BYTES && packet->key_bytes > 0;
    case SHAPE_KEY_VALUE:
        return packet->extras_bytes == 0 && packet->key_bytes > 0;
    case SHAPE_COUNTER:
        return packet->extras_bytes == COUNTER_EXTRAS_BYTES && key_alone;
    case SHAPE_OPTIONAL_TTL:
        return packet->body_bytes == packet->extras_bytes &&
               (packet->extras_bytes == 0 || packet->extras_bytes == TTL_BYTES);
    case SHAPE_OPTIONAL_KEY:
        return packet->body_bytes == packet->key_bytes;
    default:
        return true;
    }
}

/* Returns a fault that ends the connection, or FAULT_NONE. */
static enum fault read_header(struct parser_scan *scan, const char *header, struct packet *packet)
{
    uint8_t number = load_u8(header + BINARY_OPCODE_AT);
    const struct opcode *opcode = find_opcode(number);

    packet->opcode = opcode;
    packet->extras_bytes = load_u8(header + BINARY_EXTRAS_LENGTH_AT);
    packet->key_bytes = load_be16(header + BINARY_KEY_LENGTH_AT);
    packet->body_bytes = load_be32(header + BINARY_BODY_LENGTH_AT);
    packet->cas = load_be64(header + BINARY_CAS_AT);
    scan->request->style = (uint64_t)load_be32(header + BINARY_OPAQUE_AT) << STYLE_DETAIL_SHIFT |
                           (uint64_t)number << STYLE_OPCODE_SHIFT | STYLE_BINARY | opcode->style;

    if (packet->extras_bytes + packet->key_bytes > packet->body_bytes)
        return FAULT_UNKNOWN_COMMAND;
    packet->value_bytes = packet->body_bytes - (uint32_t)(packet->extras_bytes + packet->key_bytes);
    if (!scan->parser->logged_in && !is_sasl(opcode) && opcode->admin != ADMIN_VERSION)
        return FAULT_NOT_LOGGED_IN;
    if (packet->key_bytes > KEY_MAX_BYTES || !has_its_shape(packet))
        return FAULT_BAD_FORMAT;
    return FAULT_NONE;
}

static void read_extras(struct request *request, struct slice extras)
{
    if (extras.length == TTL_BYTES) {
        request->ttl = load_be32(extras.bytes);
    } else if (extras.length == STORE_EXTRAS_BYTES) {
        request->flags = load_be32(extras.bytes);
        request->ttl = load_be32(extras.bytes + 4);
    } else if (extras.length == COUNTER_EXTRAS_BYTES) {
        request->delta = load_be64(extras.bytes);
        request->initial = load_be64(extras.bytes + 8);
        request->vivify_ttl = load_be32(extras.bytes + 16);
        if (request->vivify_ttl != COUNTER_MUST_EXIST)
            request->options |= REQUEST_VIVIFY;
    }
}

/* A CAS guards any write, and makes an add or a replace a plain compare-and-swap. */
static void guard(struct request *request, uint64_t cas)
{
    if (cas == 0 || request->command == COMMAND_GET || !command_has_key(request->command))
        return;
    request->options |= REQUEST_COMPARE;
    request->cas = cas;
    if (request->command == COMMAND_ADD || request->command == COMMAND_REPLACE)
        request->command = COMMAND_SET;
}

static enum step read_body(struct parser_scan *scan, const struct packet *packet)
{
    struct request *request = scan->request;
    const struct opcode *opcode = packet->opcode;
    size_t value_max_bytes =
        is_sasl(opcode) ? PROTO_LOGIN_MAX_BYTES : scan->parser->settings->value_max_bytes;
    bool too_large = packet->value_bytes > value_max_bytes;
    size_t needed_bytes = packet->body_bytes - (too_large ? packet->value_bytes : 0);

    if (scan->rest.length < needed_bytes)
        return scan_starve(scan, needed_bytes - scan->rest.length);

    request->command = opcode->command;
    request->options = opcode->options;
    read_extras(request, slice_take(&scan->rest, packet->extras_bytes));
    request->key = slice_take(&scan->rest, packet->key_bytes);
    guard(request, packet->cas);
    if (too_large)
        return scan_refuse_too_large(scan, packet->value_bytes);
    request->value = slice_take(&scan->rest, packet->value_bytes);
    if (opcode->command != COMMAND_BARRIER)
        return STEP_REQUEST;

    if (opcode->admin == ADMIN_STATS)
        request->value = request->key;
    return scan_admin(scan, opcode->admin);
}

enum step binary_parse(struct parser_scan *scan)
{
    struct parser *parser = scan->parser;
    struct packet packet;

    if (load_u8(scan->rest.bytes + BINARY_MAGIC_AT) != BINARY_REQUEST_MAGIC) {
        parser->state = PARSER_FINISHED;
        return STEP_SKIPPED;
    }
    if (scan->rest.length < BINARY_HEADER_BYTES)
        return scan_starve(scan, BINARY_HEADER_BYTES - scan->rest.length);

    enum fault fault =
        read_header(scan, slice_take(&scan->rest, BINARY_HEADER_BYTES).bytes, &packet);
    if (fault != FAULT_NONE)
        return scan_refuse_and_finish(scan, fault);

    bool switches_to_text = packet.opcode == &opcodes[BINARY_SWITCH_TO_TEXT];
    if (packet.opcode->shape == SHAPE_UNKNOWN ||
        ((is_sasl(packet.opcode) || switches_to_text) && parser->settings->login != LOGIN_SASL)) {
        parser->skip_bytes = packet.body_bytes;
        return scan_refuse(scan, FAULT_UNKNOWN_COMMAND);
    }
    if (switches_to_text)
        parser->protocol = PROTOCOL_TEXT;
    return read_body(scan, &packet);
}
