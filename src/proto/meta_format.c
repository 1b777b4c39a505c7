#include "proto/base64.h"
#include "proto/format.h"

#define FIELD_BIT(field) (1U << (field))

/* The fields that each kind of reply has. Others that were asked for are left out. */
enum {
    FIELDS_OF_ANY = FIELD_BIT(FIELD_KEY) | FIELD_BIT(FIELD_OPAQUE),
    FIELDS_OF_SET = FIELDS_OF_ANY | FIELD_BIT(FIELD_CAS) | FIELD_BIT(FIELD_SIZE),
    FIELDS_OF_COUNTER =
        FIELDS_OF_ANY | FIELD_BIT(FIELD_CAS) | FIELD_BIT(FIELD_TTL) | FIELD_BIT(FIELD_EARLY_TTL),
    FIELDS_OF_HIT = UINT16_MAX,
};

static char *put_key(char *at, const struct request *request)
{
    return style_has(request, STYLE_BASE64) ? base64_write_key(at, request->key)
                                            : put(at, request->key);
}

static char *put_ttl(char *at, uint32_t ttl_seconds)
{
    return ttl_seconds == REPLY_NEVER_EXPIRES ? put(at, SLICE("-1"))
                                              : decimal_write(at, ttl_seconds);
}

static char *put_field(char *at, enum meta_field field, const struct request *request,
                       const struct reply *reply)
{
    switch (field) {
    case FIELD_CAS:
        return put_number(at, SLICE(" c"), shown_cas(request, reply));
    case FIELD_FLAGS:
        return put_number(at, SLICE(" f"), reply->flags);
    case FIELD_FETCHED:
        return put(at, reply->marks & ITEM_FETCHED ? SLICE(" h1") : SLICE(" h0"));
    case FIELD_KEY:
        at = put_key(put(at, SLICE(" k")), request);
        return style_has(request, STYLE_BASE64) ? put(at, SLICE(" b")) : at;
    case FIELD_IDLE:
        return put_number(at, SLICE(" l"), reply->idle_seconds);
    case FIELD_OPAQUE:
        return put(put(at, SLICE(" O")), request->echo);
    case FIELD_SIZE:
        return put_number(at, SLICE(" s"),
                          reply->status == STATUS_OK ? reply->value_bytes : request->value.length);
    case FIELD_EARLY_TTL:
        return put_ttl(put(at, SLICE(" t")),
                       reply->facts & REPLY_CREATED ? REPLY_NEVER_EXPIRES : reply->ttl_seconds);
    case FIELD_TTL:
        return put_ttl(put(at, SLICE(" t")), reply->ttl_seconds);
    case FIELD_END:
        break;
    }
    return at;
}

static char *put_fields(char *at, unsigned available, const struct request *request,
                        const struct reply *reply)
{
    for (uint32_t list = style_detail(request); list != 0; list >>= META_FIELD_BITS) {
        enum meta_field field = list % (1U << META_FIELD_BITS);
        if (available & FIELD_BIT(field))
            at = put_field(at, field, request, reply);
    }
    return at;
}

static bool carries_value(const struct request *request, const struct reply *reply)
{
    return request->command == COMMAND_GET && reply->status == STATUS_OK &&
           style_has(request, STYLE_WITH_VALUE) &&
           !(style_has(request, STYLE_UNLESS_CAS) && request->cas == reply->cas);
}

static char *put_hit(char *at, const struct request *request, const struct reply *reply)
{
    at = carries_value(request, reply) ? put_number(at, SLICE("VA "), reply->value.length)
                                       : put(at, SLICE("HD"));
    at = put_fields(at, FIELDS_OF_HIT, request, reply);
    if (reply->marks & ITEM_CLAIMED)
        at = put(at, SLICE(" Z"));
    if (reply->marks & ITEM_STALE)
        at = put(at, SLICE(" X"));
    if (reply->facts & REPLY_WON)
        at = put(at, SLICE(" W"));
    return at;
}

static char *put_counter(char *at, const struct request *request, const struct reply *reply)
{
    if (!style_has(request, STYLE_WITH_VALUE))
        return put_fields(put(at, SLICE("HD")), FIELDS_OF_COUNTER, request, reply);
    at = put_number(at, SLICE("VA "), reply->value_bytes);
    at = put_fields(at, FIELDS_OF_COUNTER, request, reply);
    return decimal_write(put_line_end(at), reply->number);
}

static char *put_debug(char *at, const struct request *request, const struct reply *reply)
{
    at = put_key(put(at, SLICE("ME ")), request);
    at = put_ttl(put(at, SLICE(" exp=")), reply->ttl_seconds);
    at = put_number(at, SLICE(" la="), reply->idle_seconds);
    at = put_number(at, SLICE(" cas="), shown_cas(request, reply));
    at = put(at, reply->marks & ITEM_FETCHED ? SLICE(" fetch=yes") : SLICE(" fetch=no"));
    return put_number(at, SLICE(" cls=1 size="), request->key.length + reply->value_bytes);
}

static struct slice return_code(enum command command, enum status status)
{
    switch (status) {
    case STATUS_NOT_FOUND:
        return command == COMMAND_GET ? SLICE("EN") : SLICE("NF");
    case STATUS_NOT_STORED:
        return SLICE("NS");
    case STATUS_EXISTS:
        return SLICE("EX");
    default:
        return SLICE("HD");
    }
}

/* Up to the last line end before an item's value. */
static char *put_reply(char *at, const struct request *request, const struct reply *reply)
{
    enum command command = request->command;
    bool succeeded = reply->status == STATUS_OK;

    if (command == COMMAND_ECHO)
        return put(at, SLICE("MN"));
    if (succeeded && command == COMMAND_GET)
        return style_has(request, STYLE_DEBUG) ? put_debug(at, request, reply)
                                               : put_hit(at, request, reply);
    if (succeeded && command_is_arithmetic(command))
        return put_counter(at, request, reply);
    at = put(at, return_code(command, reply->status));
    return put_fields(at, command_is_storage(command) ? FIELDS_OF_SET : FIELDS_OF_ANY, request,
                      reply);
}

bool meta_format(struct buffer *output, const struct request *request, const struct reply *reply,
                 struct slice *tail)
{
    if (is_hushed(request, reply))
        return false;

    char *at = buffer_reserve(output, FORMAT_OVERHEAD_BYTES + BASE64_KEY_MAX_BYTES);
    commit_up_to(output, put_line_end(put_reply(at, request, reply)));
    *tail = SLICE("\r\n");
    return carries_value(request, reply);
}
