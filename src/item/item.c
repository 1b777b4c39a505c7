#include "item/item.h"

#include "item/decimal.h"

enum { DEADLINE_LONG_PAST = 1 };

/* One call of item_apply(). Each command returns whether it has filled in the record. */
struct change {
    const struct item *old;
    const struct request *request;
    const struct item_context *context;
    struct record *record;
    struct reply *reply;
};

uint32_t item_deadline(int64_t ttl, uint32_t now)
{
    if (ttl <= 0)
        return ttl == 0 ? 0 : DEADLINE_LONG_PAST;
    if (ttl <= ITEM_RELATIVE_TTL_MAX_SECONDS)
        ttl += now;
    return (uint32_t)min_u64((uint64_t)ttl, UINT32_MAX);
}

static uint32_t seconds_left(uint32_t deadline, uint32_t now)
{
    if (deadline == 0)
        return REPLY_NEVER_EXPIRES;
    return deadline > now ? deadline - now : 0;
}

static bool asks(const struct change *change, enum request_option option)
{
    return (change->request->options & option) != 0;
}

static bool cas_differs(const struct change *change)
{
    return asks(change, REQUEST_COMPARE) && change->request->cas != change->old->cas;
}

static uint64_t next_cas(const struct change *change)
{
    bool chosen = asks(change, REQUEST_SET_CAS) && change->request->new_cas != 0;

    return chosen ? change->request->new_cas : change->context->version;
}

static uint32_t touched_deadline(const struct change *change)
{
    if (!asks(change, REQUEST_TOUCH))
        return change->old->deadline;
    return item_deadline(change->request->ttl, change->context->now);
}

static void describe(const struct change *change, const struct item *item)
{
    struct reply *reply = change->reply;
    bool as_found = change->old != NULL && asks(change, REQUEST_OLD_TTL);
    uint32_t deadline = as_found ? change->old->deadline : item->deadline;

    reply->flags = item->flags;
    reply->ttl_seconds = seconds_left(deadline, change->context->now);
    reply->value_bytes = (uint32_t)item->value.length;
    reply->cas = item->cas;
}

static bool refuse(const struct change *change, enum status status)
{
    change->reply->status = (uint8_t)status;
    return false;
}

static bool erase(const struct change *change)
{
    struct record *record = change->record;

    record->kind = RECORD_DELETE;
    record->version = change->context->version;
    record->floor = 0;
    record->item = (struct item){.key = change->request->key};
    return true;
}

/* Starts the record of a new value. The caller may adjust the item, and then calls put(). */
static struct item *draft(const struct change *change, struct slice value, uint32_t flags,
                          uint32_t deadline)
{
    struct item *item = &change->record->item;

    item->key = change->request->key;
    item->value = value;
    item->cas = next_cas(change);
    item->flags = flags;
    item->deadline = deadline;
    item->marks = 0;
    return item;
}

static bool put(const struct change *change, const struct item *item)
{
    struct record *record = change->record;

    assert(item == &record->item);
    describe(change, item);

    /* Logged even where there is nothing to delete: the reply shows this version as a CAS, so the
     * version has to be used up. */
    if (seconds_left(item->deadline, change->context->now) == 0)
        return erase(change);
    record->kind = RECORD_PUT;
    record->version = change->context->version;
    record->floor = 0;
    return true;
}

static struct item *draft_vivified(const struct change *change, struct slice value, uint32_t flags)
{
    change->reply->facts |= REPLY_CREATED;
    return draft(change, value, flags,
                 item_deadline(change->request->vivify_ttl, change->context->now));
}

static uint8_t fetch_mark(const struct change *change)
{
    return asks(change, REQUEST_NO_BUMP) ? 0 : ITEM_FETCHED;
}

static bool get_missing(const struct change *change)
{
    if (!asks(change, REQUEST_VIVIFY))
        return refuse(change, STATUS_NOT_FOUND);

    struct item *item = draft_vivified(change, SLICE(""), 0);
    item->marks = ITEM_CLAIMED | fetch_mark(change);
    change->reply->facts |= REPLY_WON;
    return put(change, item);
}

static bool wins_claim(const struct change *change, uint32_t new_deadline)
{
    const struct item *old = change->old;

    if (old->marks & ITEM_CLAIMED)
        return false;
    if (asks(change, REQUEST_CLAIM) && (old->marks & ITEM_STALE))
        return true;
    if (!asks(change, REQUEST_RECACHE))
        return false;

    uint32_t deadline = asks(change, REQUEST_RECACHE_FIRST) ? old->deadline : new_deadline;
    return deadline != 0 &&
           deadline < item_deadline(change->request->recache_ttl, change->context->now);
}

static bool get(const struct change *change)
{
    const struct item *old = change->old;

    if (old == NULL)
        return get_missing(change);
    if (!asks(change, REQUEST_NO_VALUE))
        change->reply->value = old->value;

    uint32_t deadline = touched_deadline(change);
    bool won = wins_claim(change, deadline);
    if (!won && deadline == old->deadline) {
        describe(change, old);
        return false;
    }

    struct item *item = draft(change, old->value, old->flags, deadline);
    item->cas = old->cas;
    item->marks = old->marks | fetch_mark(change);
    if (won) {
        item->marks |= ITEM_CLAIMED;
        change->reply->facts |= REPLY_WON;
    }
    return put(change, item);
}

/* A writer that lost a race may still leave its value, marked stale. Whoever has claimed the item
 * keeps the claim. */
static bool store_outdated(const struct change *change)
{
    const struct request *request = change->request;

    if (!asks(change, REQUEST_INVALIDATE) || request->cas == 0 || request->cas > change->old->cas)
        return refuse(change, STATUS_EXISTS);

    struct item *item = draft(change, request->value, request->flags, change->old->deadline);
    item->marks = ITEM_STALE | (change->old->marks & ITEM_CLAIMED);
    return put(change, item);
}

static bool store(const struct change *change)
{
    const struct request *request = change->request;
    bool present = change->old != NULL;

    if (request->command == COMMAND_ADD) {
        if (present)
            return refuse(change, STATUS_NOT_STORED);
    } else if (asks(change, REQUEST_COMPARE)) {
        if (!present)
            return refuse(change, STATUS_NOT_FOUND);
        if (cas_differs(change))
            return store_outdated(change);
    } else if (request->command == COMMAND_REPLACE && !present) {
        return refuse(change, STATUS_NOT_STORED);
    }

    uint32_t deadline = item_deadline(request->ttl, change->context->now);
    return put(change, draft(change, request->value, request->flags, deadline));
}

static bool concatenate(const struct change *change)
{
    const struct request *request = change->request;
    const struct item *old = change->old;
    struct buffer *scratch = change->context->scratch;

    if (old == NULL && asks(change, REQUEST_VIVIFY))
        return put(change, draft_vivified(change, request->value, request->flags));
    if (old == NULL)
        return refuse(change, STATUS_NOT_STORED);
    if (cas_differs(change))
        return refuse(change, STATUS_EXISTS);
    if (old->value.length + request->value.length > change->context->value_max_bytes)
        return refuse(change, STATUS_NOT_STORED);

    bool after = request->command == COMMAND_APPEND;
    buffer_clear(scratch);
    buffer_append(scratch, after ? old->value : request->value);
    buffer_append(scratch, after ? request->value : old->value);
    return put(change, draft(change, buffer_slice(scratch), old->flags, old->deadline));
}

static bool delete_or_invalidate(const struct change *change)
{
    const struct request *request = change->request;
    const struct item *old = change->old;
    struct item *item;

    if (old == NULL)
        return refuse(change, STATUS_NOT_FOUND);
    if (cas_differs(change))
        return refuse(change, STATUS_EXISTS);

    if (asks(change, REQUEST_EMPTY)) {
        /* As in memcached, this is a new item: it keeps neither the flags nor the deadline. */
        item = draft(change, SLICE(""), request->flags,
                     asks(change, REQUEST_TOUCH) ? touched_deadline(change) : 0);
    } else if (asks(change, REQUEST_INVALIDATE)) {
        item = draft(change, old->value, old->flags, touched_deadline(change));
        item->marks = old->marks & ITEM_FETCHED;
    } else {
        return erase(change);
    }
    if (asks(change, REQUEST_INVALIDATE))
        item->marks |= ITEM_STALE;
    return put(change, item);
}

static struct slice spell_counter(const struct change *change, uint64_t number)
{
    struct buffer *scratch = change->context->scratch;

    change->reply->number = number;
    buffer_clear(scratch);
    char *digits = buffer_reserve(scratch, DECIMAL_MAX_BYTES);
    buffer_commit(scratch, (size_t)(decimal_write(digits, number) - digits));
    return buffer_slice(scratch);
}

static bool count(const struct change *change)
{
    const struct request *request = change->request;
    const struct item *old = change->old;
    uint64_t number;

    if (old == NULL && asks(change, REQUEST_VIVIFY))
        return put(change, draft_vivified(change, spell_counter(change, request->initial), 0));
    if (old == NULL)
        return refuse(change, STATUS_NOT_FOUND);
    if (old->value.length > 0 && cas_differs(change))
        return refuse(change, STATUS_EXISTS);
    if (!decimal_parse(old->value, &number))
        return refuse(change, STATUS_NOT_NUMERIC);

    if (request->command == COMMAND_INCREMENT)
        number += request->delta;
    else
        number -= min_u64(number, request->delta);
    return put(change,
               draft(change, spell_counter(change, number), old->flags, touched_deadline(change)));
}

bool item_apply(const struct item *old, const struct request *request,
                const struct item_context *context, struct record *record, struct reply *reply)
{
    const struct change change = {old, request, context, record, reply};

    assert(command_has_key(request->command));
    *reply = (struct reply){.status = STATUS_OK, .marks = old == NULL ? 0 : old->marks};
    if (request->command == COMMAND_GET)
        return get(&change);
    if (request->value.length > context->value_max_bytes)
        return refuse(&change, STATUS_TOO_LARGE);

    switch (request->command) {
    case COMMAND_APPEND:
    case COMMAND_PREPEND:
        return concatenate(&change);
    case COMMAND_DELETE:
        return delete_or_invalidate(&change);
    case COMMAND_INCREMENT:
    case COMMAND_DECREMENT:
        return count(&change);
    default:
        return store(&change);
    }
}
