#include "history.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/memory.h"

#define DIGEST_BASE UINT64_C(0x9e3779b97f4a7c15)

struct digest digest_of(struct slice value)
{
    struct digest digest = {
        .scale = 1, .length = (uint32_t)value.length, .is_number = value.length > 0};

    for (size_t i = 0; i < value.length; i++) {
        digest.hash = digest.hash * DIGEST_BASE + (unsigned char)value.bytes[i];
        digest.scale *= DIGEST_BASE;
    }
    for (size_t i = 0; i < value.length && digest.is_number; i++) {
        digest.is_number = value.bytes[i] >= '0' && value.bytes[i] <= '9';
        digest.number = digest.is_number ? digest.number * 10 + (uint64_t)value.bytes[i] - '0' : 0;
    }
    return digest;
}

struct digest digest_of_number(uint64_t number)
{
    char digits[24];

    (void)snprintf(digits, sizeof digits, "%" PRIu64, number);
    return digest_of(slice_of_string(digits));
}

struct digest digest_join(struct digest front, struct digest back)
{
    if (front.length == 0 || back.length == 0)
        return front.length == 0 ? back : front;
    assert(!front.is_number || !back.is_number); /* clients never append digits */
    return (struct digest){.hash = front.hash * back.scale + back.hash,
                           .scale = front.scale * back.scale,
                           .length = front.length + back.length};
}

bool digest_equal(struct digest a, struct digest b)
{
    return a.hash == b.hash && a.length == b.length;
}

size_t history_add(struct history *history, const struct operation *operation)
{
    if (history->count == history->capacity) {
        history->capacity = 2 * history->capacity + 1024;
        history->operations =
            memory_resize(history->operations, history->capacity, sizeof *operation);
    }
    history->operations[history->count] = *operation;
    return history->count++;
}

void history_free(struct history *history)
{
    free(history->operations);
    *history = (struct history){0};
}

uint64_t history_clock_error_us(const struct history *history, uint64_t at_us)
{
    return history->skew_us + at_us * history->drift_per_mille / 1000;
}

bool request_may_write(const struct request *request)
{
    if (request->command == COMMAND_GET)
        return request->options &
               (REQUEST_TOUCH | REQUEST_VIVIFY | REQUEST_RECACHE | REQUEST_CLAIM);
    return command_has_key(request->command) || request->command == COMMAND_FLUSH;
}

bool operation_is_in_doubt(const struct operation *operation)
{
    return operation->answered_us == NEVER_US || operation->reply.status >= STATUS_TIMED_OUT;
}

static void describe_value(struct digest value, struct buffer *text)
{
    if (value.is_number)
        buffer_printf(text, " '%" PRIu64 "'", value.number);
    else
        buffer_printf(text, " #%04x/%u", (unsigned)(value.hash >> 48), value.length);
}

static void describe_options(const struct request *request, struct buffer *text)
{
    if (request->ttl != 0 || (request->options & REQUEST_TOUCH))
        buffer_printf(text, " %s=%" PRId64, request->options & REQUEST_TOUCH ? "touch" : "ttl",
                      request->ttl);
    if (request->options & REQUEST_COMPARE)
        buffer_printf(text, " if=%" PRIx64, request->cas);
    if (request->options & REQUEST_SET_CAS)
        buffer_printf(text, " new=%" PRIx64, request->new_cas);
    if (request->options & REQUEST_VIVIFY)
        buffer_printf(text, " vivify=%" PRId64, request->vivify_ttl);
    if (request->options & REQUEST_RECACHE)
        buffer_printf(text, " recache=%" PRId64, request->recache_ttl);
    buffer_printf(text, "%s%s%s", request->options & REQUEST_CLAIM ? " claim" : "",
                  request->options & REQUEST_INVALIDATE ? " invalidate" : "",
                  request->options & REQUEST_EMPTY ? " empty" : "");
}

static void describe_request(const struct operation *operation, struct buffer *text)
{
    static const char *const commands[] = {"echo",    "barrier", "get",     "set",    "add",
                                           "replace", "append",  "prepend", "delete", "incr",
                                           "decr",    "flush",   "count",   "list"};
    const struct request *request = &operation->request;

    buffer_printf(text, "s%u %s", operation->session, commands[request->command]);
    if (command_has_key(request->command))
        buffer_printf(text, " k%u", operation->key);
    if (request->command >= COMMAND_SET && request->command <= COMMAND_PREPEND) {
        describe_value(operation->value, text);
        buffer_printf(text, " flags=%u", request->flags);
    }
    if (request->command == COMMAND_INCREMENT || request->command == COMMAND_DECREMENT)
        buffer_printf(text, " by %" PRIu64, request->delta);
    describe_options(request, text);
}

static void describe_reply(const struct operation *operation, struct buffer *text)
{
    static const char *const statuses[STATUS_COUNT] = {
        "ok",        "not found", "not stored", "exists",  "not numeric", "too large",
        "no memory", "TIMED OUT", "UNKNOWN",    "DAMAGED", "DISK FAILED"};
    const struct reply *reply = &operation->reply;

    buffer_printf(text, " -> %s", statuses[reply->status]);
    if (reply->status != STATUS_OK || reply->cas == 0)
        return;
    if (operation->reply_value.length > 0)
        describe_value(operation->reply_value, text);
    buffer_printf(text, " cas=%" PRIx64 " flags=%u bytes=%u", reply->cas, reply->flags,
                  reply->value_bytes);
    if (reply->number != 0)
        buffer_printf(text, " number=%" PRIu64, reply->number);
    if (reply->ttl_seconds != REPLY_NEVER_EXPIRES)
        buffer_printf(text, " ttl=%u", reply->ttl_seconds);
    buffer_printf(text, "%s%s%s", reply->facts & REPLY_WON ? " won" : "",
                  reply->marks & ITEM_STALE ? " stale" : "",
                  reply->marks & ITEM_CLAIMED ? " claimed" : "");
}

void operation_describe(const struct operation *operation, struct buffer *text)
{
    static const char *const losses[] = {[OPERATION_WIPE] = "every copy is lost",
                                         [OPERATION_SYNC] = "the last sync",
                                         [OPERATION_ROLLBACK] = "the power fails everywhere"};

    buffer_printf(text, "[%.6f, ", (double)operation->started_us / SECOND_US);
    if (operation->answered_us == NEVER_US)
        buffer_printf(text, "...] ");
    else
        buffer_printf(text, "%.6f] ", (double)operation->answered_us / SECOND_US);
    if (operation->kind != OPERATION_REQUEST) {
        buffer_printf(text, "%s", losses[operation->kind]);
        return;
    }
    describe_request(operation, text);
    if (operation->answered_us != NEVER_US)
        describe_reply(operation, text);
}
