#include "model.h"

#include <inttypes.h>

#include "base/random.h"

enum {
    RELATIVE_TTL_MAX_SECONDS = 30 * 24 * 60 * 60,
    LONG_AGO = 1,
    FLOATING_DATE_SECONDS = 4,            /* the furthest date that clients give */
    TTL_AGE_MAX_US = 25 * MILLISECOND_US, /* a hot-key cache repeats a reply as it was given */
};

/* How the server found the item. */
enum finding {
    FOUND_AS_IT_IS,
    FOUND_DUE_FOR_RECACHE,
    FOUND_EXPIRED,
    FOUND_EVICTED,
    FINDING_COUNT,
};

/* One way for a request to go. */
struct attempt {
    const struct history *history;
    const struct operation *operation;
    const struct request *request;
    struct bounds now;
    struct model state;
    bool found;
    bool due_for_recache;

    /* What the reply should say. */
    uint8_t facts;
    bool describes_item;
};

static bool asks(const struct attempt *attempt, enum request_option option)
{
    return (attempt->request->options & option) != 0;
}

static uint32_t unix_seconds_before(uint64_t at_us, uint64_t lead_us)
{
    uint64_t start_us = (uint64_t)HISTORY_START_UNIX_SECONDS * SECOND_US;

    return (uint32_t)((start_us + at_us - lead_us) / SECOND_US);
}

static struct bounds clocks_during(const struct history *history, const struct operation *operation)
{
    uint64_t from_us = operation->started_us;
    uint64_t to_us = operation->answered_us;
    struct bounds now = {unix_seconds_before(from_us, history_clock_error_us(history, from_us)),
                         INT32_MAX};

    if (!operation_is_in_doubt(operation))
        now.high = unix_seconds_before(to_us + history_clock_error_us(history, to_us), 0);
    return now;
}

/* A date is by the front's wall clock, and is moved by the whole seconds that this is off. */
static struct bounds deadline_at(const struct attempt *attempt, uint32_t date)
{
    uint64_t error_us = attempt->history->skew_us +
                        history_clock_error_us(attempt->history, attempt->operation->started_us);
    uint32_t error_seconds = (uint32_t)((error_us + SECOND_US / 2) / SECOND_US);

    if (attempt->operation->has_floating_date)
        return (struct bounds){LONG_AGO + 1, (uint32_t)max_u64(date, attempt->now.high) +
                                                 FLOATING_DATE_SECONDS + error_seconds};
    /* One that has passed by that clock is not moved. */
    if (date <= unix_seconds_before(attempt->operation->started_us + attempt->history->skew_us, 0))
        return (struct bounds){LONG_AGO + 1, date + error_seconds};
    return (struct bounds){date - error_seconds, date + error_seconds};
}

static struct bounds deadline_after(const struct attempt *attempt, int64_t ttl)
{
    if (ttl < 0)
        return (struct bounds){LONG_AGO, LONG_AGO};
    if (ttl == 0)
        return (struct bounds){0};
    if (ttl > RELATIVE_TTL_MAX_SECONDS)
        return deadline_at(attempt, (uint32_t)ttl);
    return (struct bounds){attempt->now.low + (uint32_t)ttl, attempt->now.high + (uint32_t)ttl};
}

/* Narrows a deadline to what lies in `limits`. Returns whether anything does. */
static bool narrow(struct bounds *deadline, struct bounds limits)
{
    deadline->low = (uint32_t)max_u64(deadline->low, limits.low);
    deadline->high = (uint32_t)min_u64(deadline->high, limits.high);
    return deadline->low <= deadline->high;
}

/* Returns whether the server can have found it so. */
static bool find(struct attempt *attempt, enum finding finding)
{
    struct model_item *item = &attempt->state.item;
    bool expires = item->deadline.high != 0;

    if (!item->present)
        return finding == FOUND_AS_IT_IS;
    if (finding == FOUND_EVICTED) {
        *item = (struct model_item){0};
        return attempt->history->evicts;
    }
    /* The item stays, for a slower clock may yet find it alive. */
    if (finding == FOUND_EXPIRED)
        return expires && narrow(&item->deadline, (struct bounds){0, attempt->now.high});

    attempt->found = true;
    attempt->due_for_recache = finding == FOUND_DUE_FOR_RECACHE;
    if (expires && !narrow(&item->deadline, (struct bounds){attempt->now.low + 1, UINT32_MAX}))
        return false;
    if (!expires || !asks(attempt, REQUEST_RECACHE))
        return !attempt->due_for_recache;

    struct bounds threshold = deadline_after(attempt, attempt->request->recache_ttl);
    return attempt->due_for_recache ? item->deadline.low < threshold.high
                                    : item->deadline.high >= threshold.low;
}

/* A CAS that no client has seen is newer than any that one can quote. */
static bool cas_differs(const struct attempt *attempt)
{
    uint64_t cas = attempt->state.item.cas;

    return asks(attempt, REQUEST_COMPARE) && (cas == 0 || cas != attempt->request->cas);
}

static bool quotes_older_cas(const struct attempt *attempt)
{
    uint64_t cas = attempt->state.item.cas;
    uint64_t quoted = attempt->request->cas;

    if (quoted == 0) /* no item ever had it */
        return false;
    if (cas != 0 || quoted >= CHOSEN_CAS_FIRST)
        return quoted < cas;
    /* One from before a loss may be above or below. */
    return quoted <= attempt->state.highest_cas ||
           attempt->operation->reply.status != STATUS_EXISTS;
}

static enum status put(struct attempt *attempt, struct digest value, uint32_t flags,
                       struct bounds deadline)
{
    attempt->state.item = (struct model_item){
        .present = true,
        .flags = flags,
        .deadline = deadline,
        .cas = asks(attempt, REQUEST_SET_CAS) ? attempt->request->new_cas : 0,
        .value = value,
    };
    attempt->describes_item = true;
    return STATUS_OK;
}

static enum status vivify(struct attempt *attempt, struct digest value, uint32_t flags)
{
    attempt->facts |= REPLY_CREATED;
    return put(attempt, value, flags, deadline_after(attempt, attempt->request->vivify_ttl));
}

static struct bounds touched_deadline(const struct attempt *attempt)
{
    return asks(attempt, REQUEST_TOUCH) ? deadline_after(attempt, attempt->request->ttl)
                                        : attempt->state.item.deadline;
}

static enum status get(struct attempt *attempt)
{
    struct model_item *item = &attempt->state.item;
    bool wins = true;

    if (attempt->found) {
        bool stale = asks(attempt, REQUEST_CLAIM) && (item->marks & ITEM_STALE);
        wins = !(item->marks & ITEM_CLAIMED) && (stale || attempt->due_for_recache);
        item->deadline = touched_deadline(attempt);
    } else if (asks(attempt, REQUEST_VIVIFY)) {
        (void)vivify(attempt, digest_of(SLICE("")), 0);
    } else {
        return STATUS_NOT_FOUND;
    }
    if (wins) {
        item->marks |= ITEM_CLAIMED;
        attempt->facts |= REPLY_WON;
    }
    attempt->describes_item = true;
    return STATUS_OK;
}

static enum status store(struct attempt *attempt)
{
    const struct request *request = attempt->request;
    struct model_item old = attempt->state.item;

    if (request->command == (attempt->found ? COMMAND_ADD : COMMAND_REPLACE))
        return STATUS_NOT_STORED;
    if (asks(attempt, REQUEST_COMPARE) && !attempt->found)
        return STATUS_NOT_FOUND;
    if (!cas_differs(attempt))
        return put(attempt, attempt->operation->value, request->flags,
                   deadline_after(attempt, request->ttl));
    if (!asks(attempt, REQUEST_INVALIDATE) || !quotes_older_cas(attempt))
        return STATUS_EXISTS;
    (void)put(attempt, attempt->operation->value, request->flags, old.deadline);
    attempt->state.item.marks = old.marks | ITEM_STALE;
    return STATUS_OK;
}

static enum status concatenate(struct attempt *attempt)
{
    struct model_item old = attempt->state.item;
    struct digest piece = attempt->operation->value;

    if (!attempt->found)
        return asks(attempt, REQUEST_VIVIFY) ? vivify(attempt, piece, attempt->request->flags)
                                             : STATUS_NOT_STORED;
    if (cas_differs(attempt))
        return STATUS_EXISTS;
    if (old.value.length + piece.length > attempt->history->value_max_bytes ||
        (attempt->history->refuses && attempt->operation->reply.status == STATUS_NOT_STORED))
        return STATUS_NOT_STORED;
    return put(attempt,
               attempt->request->command == COMMAND_APPEND ? digest_join(old.value, piece)
                                                           : digest_join(piece, old.value),
               old.flags, old.deadline);
}

static enum status erase(struct attempt *attempt)
{
    struct model_item *item = &attempt->state.item;

    if (!attempt->found)
        return STATUS_NOT_FOUND;
    if (cas_differs(attempt))
        return STATUS_EXISTS;
    if (asks(attempt, REQUEST_EMPTY))
        (void)put(attempt, digest_of(SLICE("")), attempt->request->flags,
                  deadline_after(attempt, attempt->request->ttl));
    else if (asks(attempt, REQUEST_INVALIDATE))
        (void)put(attempt, item->value, item->flags, touched_deadline(attempt));
    else
        *item = (struct model_item){0};
    if (asks(attempt, REQUEST_INVALIDATE))
        item->marks = ITEM_STALE;
    return STATUS_OK;
}

static enum status count(struct attempt *attempt)
{
    const struct request *request = attempt->request;
    struct model_item old = attempt->state.item;
    uint64_t number = old.value.number;

    if (!attempt->found)
        return asks(attempt, REQUEST_VIVIFY)
                   ? vivify(attempt, digest_of_number(request->initial), 0)
                   : STATUS_NOT_FOUND;
    if (old.value.length > 0 && cas_differs(attempt))
        return STATUS_EXISTS;
    if (!old.value.is_number)
        return STATUS_NOT_NUMERIC;
    if (request->command == COMMAND_INCREMENT)
        number += request->delta;
    else
        number = number > request->delta ? number - request->delta : 0;
    return put(attempt, digest_of_number(number), old.flags, touched_deadline(attempt));
}

static enum status carry_out(struct attempt *attempt)
{
    switch (attempt->request->command) {
    case COMMAND_GET:
        return get(attempt);
    case COMMAND_APPEND:
    case COMMAND_PREPEND:
        return concatenate(attempt);
    case COMMAND_DELETE:
        return erase(attempt);
    case COMMAND_INCREMENT:
    case COMMAND_DECREMENT:
        return count(attempt);
    default:
        return store(attempt);
    }
}

static bool ttl_fits(const struct attempt *attempt, uint32_t ttl_seconds)
{
    struct bounds deadline = attempt->state.item.deadline;

    if (deadline.high == 0 || ttl_seconds == REPLY_NEVER_EXPIRES)
        return deadline.high == 0 && ttl_seconds == REPLY_NEVER_EXPIRES;

    uint64_t started_us = attempt->operation->started_us;
    uint64_t earliest = unix_seconds_before(
        started_us, history_clock_error_us(attempt->history, started_us) + TTL_AGE_MAX_US);
    return deadline.low <= (uint64_t)attempt->now.high + ttl_seconds &&
           (ttl_seconds == 0 || deadline.high >= earliest + ttl_seconds);
}

/* The first sight of a CAS fixes it. */
static bool cas_fits(struct model *state, uint64_t cas)
{
    if (state->item.cas != 0)
        return cas == state->item.cas;
    if (cas <= state->highest_cas || cas >= CHOSEN_CAS_FIRST)
        return false;
    state->item.cas = state->highest_cas = cas;
    return true;
}

static bool reply_fits(struct attempt *attempt, uint8_t marks_found)
{
    const struct reply *reply = &attempt->operation->reply;
    const struct model_item *item = &attempt->state.item;
    enum command command = attempt->request->command;

    if ((reply->facts & (REPLY_WON | REPLY_CREATED)) != attempt->facts)
        return false;
    if (!attempt->describes_item)
        return true;
    if (command == COMMAND_GET && (reply->marks & (ITEM_STALE | ITEM_CLAIMED)) != marks_found)
        return false;
    if (command == COMMAND_GET && !asks(attempt, REQUEST_NO_VALUE) &&
        !digest_equal(attempt->operation->reply_value, item->value))
        return false;
    if ((command == COMMAND_INCREMENT || command == COMMAND_DECREMENT) &&
        reply->number != item->value.number)
        return false;
    return reply->flags == item->flags && reply->value_bytes == item->value.length &&
           ttl_fits(attempt, reply->ttl_seconds) && cas_fits(&attempt->state, reply->cas);
}

static bool try_finding(struct attempt *attempt, enum finding finding)
{
    const struct operation *operation = attempt->operation;

    if (!find(attempt, finding))
        return false;

    uint8_t marks_found = attempt->found ? attempt->state.item.marks : 0;
    enum status status = carry_out(attempt);
    if (!operation_is_in_doubt(operation) &&
        (status != operation->reply.status || !reply_fits(attempt, marks_found)))
        return false;
    if (attempt->state.item.deadline.high == LONG_AGO)
        attempt->state.item = (struct model_item){0};
    return true;
}

static void apply_to_every_key(struct model *model, enum operation_kind kind)
{
    if (kind == OPERATION_SYNC)
        model->synced = model->item;
    else if (kind == OPERATION_ROLLBACK)
        *model = (struct model){.item = model->synced};
    else if (kind == OPERATION_WIPE)
        *model = (struct model){0};
    else
        model->item = (struct model_item){0};
}

static bool is_removed_if_refused(const struct history *history, const struct operation *operation)
{
    return history->memory_only && operation->request.command == COMMAND_SET &&
           !(operation->request.options & REQUEST_COMPARE);
}

/* Only a command that brings a value, or creates an item, needs room. */
static size_t refuse_room(const struct history *history, const struct operation *operation,
                          struct model *state)
{
    const struct request *request = &operation->request;

    if (is_removed_if_refused(history, operation))
        state->item = (struct model_item){0};
    if (history->had_full_disk)
        return request_may_write(request);
    return history->refuses &&
           (command_is_storage(request->command) || (request->options & REQUEST_VIVIFY));
}

size_t model_apply(const struct history *history, const struct model *before,
                   const struct operation *operation, struct model after[MODEL_OUTCOMES_MAX])
{
    size_t outcomes = 0;

    after[0] = *before;
    if (operation->key == EVERY_KEY) {
        apply_to_every_key(&after[0], operation->kind);
        return 1;
    }
    if (operation->reply.status == STATUS_NO_MEMORY)
        return refuse_room(history, operation, &after[0]);
    if (operation_is_in_doubt(operation) && history->refuses &&
        is_removed_if_refused(history, operation)) {
        after[outcomes] = *before;
        after[outcomes++].item = (struct model_item){0};
    }
    for (int finding = 0; finding < FINDING_COUNT; finding++) {
        struct attempt attempt = {.history = history,
                                  .operation = operation,
                                  .request = &operation->request,
                                  .now = clocks_during(history, operation),
                                  .state = *before};
        if (try_finding(&attempt, (enum finding)finding))
            after[outcomes++] = attempt.state;
    }
    return outcomes;
}

static uint64_t mix(uint64_t hash, uint64_t word)
{
    return random_next(&(struct random){hash ^ word});
}

static uint64_t hash_item(uint64_t hash, const struct model_item *item)
{
    if (!item->present)
        return mix(hash, 0);
    hash = mix(hash, (uint64_t)item->flags << 32 | (uint64_t)item->marks << 1 | 1);
    hash = mix(hash, (uint64_t)item->deadline.low << 32 | item->deadline.high);
    return mix(mix(mix(hash, item->cas), item->value.hash), item->value.length);
}

uint64_t model_hash(const struct model *model)
{
    return hash_item(hash_item(mix(0, model->highest_cas), &model->item), &model->synced);
}

void model_describe(const struct model *model, struct buffer *text)
{
    const struct model_item *item = &model->item;

    if (!item->present) {
        buffer_printf(text, "no item");
        return;
    }
    buffer_printf(text, "#%04x/%u cas=%" PRIx64 " flags=%u marks=%u",
                  (unsigned)(item->value.hash >> 48), item->value.length, item->cas, item->flags,
                  item->marks);
    if (item->deadline.high != 0)
        buffer_printf(text, ", expiring from %" PRId64 " to %" PRId64,
                      (int64_t)item->deadline.low - HISTORY_START_UNIX_SECONDS,
                      (int64_t)item->deadline.high - HISTORY_START_UNIX_SECONDS);
}
