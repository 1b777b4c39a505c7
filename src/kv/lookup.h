/* Between what a store finds and what a command makes of it; the same with and without the lock. */
#pragma once

#include "item/item.h"
#include "kv/view.h"

struct lookup {
    enum store_result result;
    struct store_read read;
};

static inline struct store_query lookup_query(const struct request *request, uint64_t hash,
                                              uint32_t now)
{
    bool reads = request->command == COMMAND_GET && !(request->options & REQUEST_NO_BUMP);
    return (struct store_query){request->key, hash, now, .marks_read = reads};
}

/* A plain get, which changes nothing whatever it finds. */
static inline bool lookup_never_writes(const struct request *request)
{
    return request->command == COMMAND_GET &&
           !(request->options & (REQUEST_TOUCH | REQUEST_VIVIFY | REQUEST_RECACHE | REQUEST_CLAIM));
}

static inline bool lookup_flush_is_due(uint32_t flush_at, uint32_t now)
{
    return flush_at != 0 && flush_at <= now;
}

/* Such an item may have been touched in time at the head, so only the head may call it a miss. */
static inline bool lookup_just_expired(const struct lookup *lookup, uint32_t now)
{
    return lookup->result == STORE_EXPIRED &&
           now - lookup->read.item.deadline < EXPIRY_GRACE_SECONDS;
}

/* As item_apply(), adding to the reply what only the store knows. */
static inline bool lookup_apply(struct lookup *lookup, const struct request *request,
                                const struct item_context *context, struct record *record,
                                struct reply *reply)
{
    struct store_read *read = &lookup->read;
    bool is_hit = lookup->result == STORE_HIT;

    if (is_hit && read->was_read)
        read->item.marks |= ITEM_FETCHED;
    bool changes = item_apply(is_hit ? &read->item : NULL, request, context, record, reply);
    reply->idle_seconds =
        is_hit && context->now > read->written_at ? context->now - read->written_at : 0;
    if (lookup->result == STORE_EXPIRED)
        reply->facts |= REPLY_EXPIRED;
    if (lookup->result == STORE_FLUSHED)
        reply->facts |= REPLY_FLUSHED;
    return changes;
}
