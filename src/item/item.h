/* What each command does to an item: (old item, request, now) -> (record, reply). No state. */
#pragma once

#include "base/buffer.h"
#include "item/request.h"

/* A larger TTL is a date. */
enum { ITEM_RELATIVE_TTL_MAX_SECONDS = 30 * 24 * 60 * 60 };

struct item_context {
    uint32_t now;     /* Unix time, by the clock that deadlines are in */
    uint64_t version; /* for the record, should there be one */
    size_t value_max_bytes;
    struct buffer *scratch; /* holds a value that has to be built; a get never uses it */
};

/* `old` is NULL when there is no live item. Fills in all of `reply` but `idle_seconds`. Returns
 * whether the item changes, and if so fills in `record`. Both may point into `old`, the request
 * and the scratch buffer. */
bool item_apply(const struct item *old, const struct request *request,
                const struct item_context *context, struct record *record, struct reply *reply);

/* Turns a client's TTL into a deadline. One that has passed gives a deadline from 1 to `now`. */
uint32_t item_deadline(int64_t ttl, uint32_t now);

/* Whether any replica can try the request. item_apply() may still find that it changes the item
 * (a claim), and then it has to go to the head. */
static inline bool item_is_read(const struct request *request)
{
    return request->command == COMMAND_GET && !(request->options & REQUEST_TOUCH);
}

/* Whether the outcome is the same whatever the old item, so that `old` need not be looked up. */
static inline bool item_is_blind_write(const struct request *request)
{
    return request->command == COMMAND_SET && !(request->options & REQUEST_COMPARE);
}
