#include "proto/counts.h"

#include "proto/fault.h"
#include "proto/style.h"

const char *request_count_name(enum request_count count)
{
    static const char *const names[] = {
#define X(constant, name) [constant] = #name,
        REQUEST_COUNTS(X)
#undef X
    };

    return names[count];
}

/* A request that failed is neither. */
static void add_hit_or_miss(_Atomic uint64_t *counts, const struct reply *reply,
                            enum request_count hit, enum request_count miss)
{
    if (reply->status == STATUS_OK)
        counter_raise(&counts[hit], 1);
    else if (reply->status == STATUS_NOT_FOUND)
        counter_raise(&counts[miss], 1);
}

static void count_get(_Atomic uint64_t *counts, const struct request *request,
                      const struct reply *reply)
{
    /* memcached counts an `mg` with T as a touch only if it finds the item. */
    bool found = reply->status == STATUS_OK && !(reply->facts & REPLY_CREATED);
    bool touch = (request->options & REQUEST_TOUCH) && (found || !style_has(request, STYLE_META));

    if (style_has(request, STYLE_DEBUG)) {
        counter_raise(&counts[COUNT_CMD_META], 1);
    } else if (touch) {
        counter_raise(&counts[COUNT_CMD_TOUCH], 1);
        add_hit_or_miss(counts, reply, COUNT_TOUCH_HITS, COUNT_TOUCH_MISSES);
    } else {
        counter_raise(&counts[COUNT_CMD_GET], 1);
        add_hit_or_miss(counts, reply, COUNT_GET_HITS, COUNT_GET_MISSES);
    }
    if (reply->facts & REPLY_EXPIRED)
        counter_raise(&counts[COUNT_GET_EXPIRED], 1);
    if (reply->facts & REPLY_FLUSHED)
        counter_raise(&counts[COUNT_GET_FLUSHED], 1);
}

static void count_store(_Atomic uint64_t *counts, const struct request *request,
                        const struct reply *reply)
{
    counter_raise(&counts[COUNT_CMD_SET], 1);
    if (reply->status == STATUS_OK)
        counter_raise(&counts[COUNT_TOTAL_ITEMS], 1);
    else if (reply->status == STATUS_NO_MEMORY)
        counter_raise(&counts[COUNT_STORE_NO_MEMORY], 1);
    else if (reply->status == STATUS_TOO_LARGE)
        counter_raise(&counts[COUNT_STORE_TOO_LARGE], 1);

    if (request->command != COMMAND_SET || !(request->options & REQUEST_COMPARE))
        return;
    add_hit_or_miss(counts, reply, COUNT_CAS_HITS, COUNT_CAS_MISSES);
    if (reply->status == STATUS_EXISTS)
        counter_raise(&counts[COUNT_CAS_BADVAL], 1);
}

static void count_other(_Atomic uint64_t *counts, const struct request *request,
                        const struct reply *reply)
{
    bool keeps_item = request->options & (REQUEST_INVALIDATE | REQUEST_EMPTY);

    if (reply->facts & REPLY_CREATED)
        return;
    if (request->command == COMMAND_INCREMENT)
        add_hit_or_miss(counts, reply, COUNT_INCR_HITS, COUNT_INCR_MISSES);
    else if (request->command == COMMAND_DECREMENT)
        add_hit_or_miss(counts, reply, COUNT_DECR_HITS, COUNT_DECR_MISSES);
    else if (request->command == COMMAND_DELETE && !(keeps_item && reply->status == STATUS_OK))
        add_hit_or_miss(counts, reply, COUNT_DELETE_HITS, COUNT_DELETE_MISSES);
    else if (request->command == COMMAND_FLUSH)
        counter_raise(&counts[COUNT_CMD_FLUSH], 1);
}

static void count_fault(_Atomic uint64_t *counts, enum fault fault)
{
    if (fault == FAULT_TOO_LARGE)
        counter_raise(&counts[COUNT_STORE_TOO_LARGE], 1);
    else if (fault == FAULT_BAD_CHUNK)
        counter_raise(&counts[COUNT_CMD_SET], 1);
    else if (fault == FAULT_FLUSH_DISABLED)
        counter_raise(&counts[COUNT_CMD_FLUSH], 1);
}

void request_counts_add(_Atomic uint64_t *counts, const struct request *request,
                        const struct reply *reply)
{
    enum command command = request->command;

    if (command == COMMAND_BARRIER)
        return;
    if (style_code(request) != FAULT_NONE) {
        count_fault(counts, style_code(request));
        return;
    }
    if (command_is_storage(command)) {
        count_store(counts, request, reply);
        return;
    }
    if (reply->facts & REPLY_CREATED)
        counter_raise(&counts[COUNT_TOTAL_ITEMS], 1);
    if (command == COMMAND_GET)
        count_get(counts, request, reply);
    else
        count_other(counts, request, reply);
}
