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

/* With one writer there is no need for a locked instruction. */
static void add(struct request_counts *counts, enum request_count count)
{
    atomic_store_explicit(&counts->values[count], request_counts_get(counts, count) + 1,
                          memory_order_relaxed);
}

/* A request that failed is neither. */
static void add_hit_or_miss(struct request_counts *counts, const struct reply *reply,
                            enum request_count hit, enum request_count miss)
{
    if (reply->status == STATUS_OK)
        add(counts, hit);
    else if (reply->status == STATUS_NOT_FOUND)
        add(counts, miss);
}

static void count_get(struct request_counts *counts, const struct request *request,
                      const struct reply *reply)
{
    /* memcached counts an `mg` with T as a touch only if it finds the item. */
    bool found = reply->status == STATUS_OK && !(reply->facts & REPLY_CREATED);
    bool touch = (request->options & REQUEST_TOUCH) && (found || !style_has(request, STYLE_META));

    if (style_has(request, STYLE_DEBUG)) {
        add(counts, COUNT_CMD_META);
    } else if (touch) {
        add(counts, COUNT_CMD_TOUCH);
        add_hit_or_miss(counts, reply, COUNT_TOUCH_HITS, COUNT_TOUCH_MISSES);
    } else {
        add(counts, COUNT_CMD_GET);
        add_hit_or_miss(counts, reply, COUNT_GET_HITS, COUNT_GET_MISSES);
    }
    if (reply->facts & REPLY_EXPIRED)
        add(counts, COUNT_GET_EXPIRED);
    if (reply->facts & REPLY_FLUSHED)
        add(counts, COUNT_GET_FLUSHED);
}

static void count_store(struct request_counts *counts, const struct request *request,
                        const struct reply *reply)
{
    add(counts, COUNT_CMD_SET);
    if (reply->status == STATUS_OK)
        add(counts, COUNT_TOTAL_ITEMS);
    else if (reply->status == STATUS_NO_MEMORY)
        add(counts, COUNT_STORE_NO_MEMORY);
    else if (reply->status == STATUS_TOO_LARGE)
        add(counts, COUNT_STORE_TOO_LARGE);

    if (request->command != COMMAND_SET || !(request->options & REQUEST_COMPARE))
        return;
    add_hit_or_miss(counts, reply, COUNT_CAS_HITS, COUNT_CAS_MISSES);
    if (reply->status == STATUS_EXISTS)
        add(counts, COUNT_CAS_BADVAL);
}

static void count_other(struct request_counts *counts, const struct request *request,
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
        add(counts, COUNT_CMD_FLUSH);
}

static void count_fault(struct request_counts *counts, enum fault fault)
{
    if (fault == FAULT_TOO_LARGE)
        add(counts, COUNT_STORE_TOO_LARGE);
    else if (fault == FAULT_BAD_CHUNK)
        add(counts, COUNT_CMD_SET);
    else if (fault == FAULT_FLUSH_DISABLED)
        add(counts, COUNT_CMD_FLUSH);
}

void request_counts_add(struct request_counts *counts, const struct request *request,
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
        add(counts, COUNT_TOTAL_ITEMS);
    if (command == COMMAND_GET)
        count_get(counts, request, reply);
    else
        count_other(counts, request, reply);
}
