#include "kv/decide.h"

#include "item/listing.h"
#include "kv/wire.h"
#include "kv/write.h"

/* Call it after the lookup: a lease that holds now held then too. */
static bool is_leased(const struct replica *replica, uint64_t for_ms)
{
    uint64_t until_ms = atomic_load(&replica->gate.leased_until_ms);

    return until_ms == GATE_FOREVER ||
           clock_steady_ms(replica->site->env.clock) + for_ms < until_ms;
}

/* The op has a reply that changes nothing, and rests on the records up to `depends`. */
static enum verdict answer(struct kv_range *range, struct op *op, uint64_t depends)
{
    if (!is_leased(&range->replica, 0)) {
        range->replica.site->turn.wants_lease = true;
        return VERDICT_UNREADY;
    }
    op->depends = depends;
    op->outcome = OP_ANSWERED;

    /* An earlier attempt may still be on its way here, and must not succeed where this failed. */
    if (op->for_head && op->origin.first_version != 0 && !lookup_never_writes(&op->request)) {
        struct retry_answer refusal = {depends, write_encode_reply(range, op)};
        retries_add(&range->replica.retries, &op->origin, &refusal);
    }
    return VERDICT_READ;
}

/* Damage hides the answer here. The front asks again, and the manager drops this member. */
static enum verdict meet_damage(struct replica *replica, struct op *op)
{
    replica->site->turn.report_is_due = true;
    return replica->place.range.synced_count > 1 ? verdict_pass(op, OP_MISDIRECTED)
                                                 : verdict_refuse(op, STATUS_DAMAGED);
}

/* Commands on one key. */

static bool try_grant(struct kv_range *range, const struct op *op, const struct lookup *lookup)
{
    const struct replica *replica = &range->replica;

    return lookup->result == STORE_HIT && item_is_read(&op->request) &&
           op->reply.value_bytes <= GRANT_VALUE_MAX_BYTES &&
           op->reply.ttl_seconds > EXPIRY_GRACE_SECONDS && kv_flush_at(range) == 0 &&
           lookup->read.depends <= replica_committed(replica) &&
           is_leased(replica, GRANT_HOLD_MS) &&
           grants_give(&range->grants, op->hash, lookup->read.depends,
                       clock_steady_ms(replica->site->env.clock));
}

/* The limit does not hold for the retry of a get that writes. If that were sent back, its front
 * would ask again under a new number, and the write could be applied twice. */
static bool is_over_limit(const struct op *op, const struct reply *reply)
{
    return reply->value.length > request_limit_bytes(&op->request) &&
           (!op->for_head || op->origin.first_version == 0 || lookup_never_writes(&op->request));
}

static enum verdict look_up(struct replica *replica, struct op *op, struct lookup *lookup)
{
    uint32_t now = replica->site->turn.now;
    struct store_query query = lookup_query(&op->request, op->hash, now);

    if (!store_warm(replica->store, op->hash, &op->wait))
        return VERDICT_COLD;
    if (!item_is_blind_write(&op->request))
        lookup->result = store_get(replica->store, &query, &lookup->read);
    if (lookup->result == STORE_LOST) {
        enum verdict verdict = meet_damage(replica, op);
        if (op->outcome == OP_MISDIRECTED || op->request.command != COMMAND_DELETE ||
            op->request.options != 0)
            return verdict;
        /* The item may exist, and an application must be able to make sure that it does not. */
        *lookup = (struct lookup){.result = STORE_HIT, .read.item.key = op->request.key};
    }
    if (!replica_is_head(replica) && lookup_just_expired(lookup, now))
        return verdict_pass(op, OP_NEEDS_HEAD);
    return VERDICT_PROCEED;
}

static enum verdict decide_key(struct kv_range *range, struct op *op, bool is_first)
{
    struct replica *replica = &range->replica;
    struct site *site = replica->site;
    struct item_context context = {site->turn.now, 0, site->map->value_max_bytes, &site->scratch};
    struct lookup lookup = {.result = STORE_MISS};
    struct record record;
    struct reply reply;

    enum verdict verdict = look_up(replica, op, &lookup);
    if (verdict != VERDICT_PROCEED)
        return verdict;
    if (op->for_head)
        context.version = replica_prepare_version(replica);

    bool changes = lookup_apply(&lookup, &op->request, &context, &record, &reply);
    if (changes && !op->for_head)
        return verdict_pass(op, OP_NEEDS_HEAD);
    if (op->request.command == COMMAND_GET && is_over_limit(op, &reply)) {
        op_set_reply_without_value(op, &reply);
        return verdict_pass(op, OP_OVER_LIMIT);
    }
    if (changes)
        return write_item(range, op, &lookup, &record, &reply, is_first);
    op_set_reply(op, &reply);

    verdict = write_check_room_for_refusal(range, op, is_first);
    if (verdict != VERDICT_PROCEED)
        return verdict;
    if (op->wants_grant && replica_is_head(replica) && try_grant(range, op, &lookup))
        return verdict_pass(op, OP_GRANTED);
    return answer(range, op, lookup.read.depends);
}

/* Commands on the whole ring. Each answers for this replica's span, and says where that ends. */

static enum verdict decide_count(struct kv_range *range, struct op *op)
{
    struct store_count count = store_count(range->replica.store);
    struct tally tally = {0};

    /* After a merge, the op for the lower half counts both. */
    if (op->hash == range->replica.span.first) {
        tally = range->eviction.tally;
        tally.items = count.items;
        tally.bytes = count.bytes;
    }
    buffer_clear(&op->reply_bytes);
    tally_encode(&op->reply_bytes, &tally);
    op->reply = (struct reply){.last_hash = span_last(range->replica.span),
                               .value = buffer_slice(&op->reply_bytes)};
    return verdict_pass(op, OP_ANSWERED);
}

static void list_item(void *context, const struct store_read *read)
{
    const struct item *item = &read->item;
    struct listing_entry entry = {
        .key = item->key,
        .cas = item->cas,
        .flags = item->flags,
        .deadline = item->deadline,
        .written_at = read->written_at,
        .value_bytes = (uint32_t)item->value.length,
        .marks = (uint8_t)(item->marks | (read->was_read ? ITEM_FETCHED : 0)),
    };

    listing_encode(context, &entry);
}

static enum verdict decide_list(struct kv_range *range, struct op *op)
{
    struct replica *replica = &range->replica;
    uint64_t hash = op->hash;

    buffer_clear(&op->reply_bytes);
    if (!store_list(replica->store, &hash, &op->wait, list_item, &op->reply_bytes))
        return VERDICT_COLD;
    /* The page leaves out what is damaged, and a backup must not look whole without it. */
    if (store_status(replica->store) == STORE_DAMAGED)
        return meet_damage(replica, op);
    op->reply = (struct reply){.last_hash = hash, .value = buffer_slice(&op->reply_bytes)};
    return answer(range, op, replica->log.applied);
}

/* Retries. */

/* The parts of a flush share a number, so the reply to each says which hashes it covered. */
static bool covers_hash(const void *context, struct slice encoded)
{
    uint64_t hash = *(const uint64_t *)context;
    struct reply reply;

    wire_decode_reply(&(struct decoder){.rest = encoded}, &reply);
    return hash >= reply.first_hash && hash <= reply.last_hash;
}

/* Completes a remembered reply with its value, if the item still has it. */
static enum verdict recall_value(struct replica *replica, struct op *op, struct reply *reply)
{
    struct store_query query = {op->request.key, op->hash, replica->site->turn.now, false};
    struct store_read read;

    if (!store_warm(replica->store, op->hash, &op->wait))
        return VERDICT_COLD;
    if (store_get(replica->store, &query, &read) != STORE_HIT || read.item.cas != reply->cas ||
        read.item.value.length != reply->value_bytes)
        return verdict_refuse(op, STATUS_UNKNOWN);
    reply->value = read.item.value;
    return VERDICT_PROCEED;
}

static enum verdict repeat_answer(struct replica *replica, struct op *op,
                                  const struct retry_answer *found)
{
    const struct request *request = &op->request;
    struct reply reply;

    wire_decode_reply(&(struct decoder){.rest = found->reply}, &reply);
    if (request->command == COMMAND_FLUSH)
        reply.last_hash = min_u64(reply.last_hash, span_last(replica->span));
    if (request->command == COMMAND_GET && !(request->options & REQUEST_NO_VALUE) &&
        reply.value_bytes > reply.value.length) {
        enum verdict verdict = recall_value(replica, op, &reply);
        if (verdict != VERDICT_PROCEED)
            return verdict;
    }
    op_set_reply(op, &reply);
    op->depends = found->version;
    op->outcome = OP_ANSWERED;
    return VERDICT_READ;
}

/* An op proceeds only if no earlier attempt of it can have been applied. */
static enum verdict check_retries(struct replica *replica, struct op *op)
{
    struct retry_filter covering = {covers_hash, &op->hash};
    struct retry_answer found;

    /* Even a refusal closes the front's earlier writes: one that timed out must not follow it. */
    retries_close_earlier(&replica->retries, &op->origin);
    switch (retries_find(&replica->retries, &op->origin,
                         op->request.command == COMMAND_FLUSH ? &covering : NULL, &found)) {
    case RETRY_NEW:
        return VERDICT_PROCEED;
    case RETRY_ANSWERED:
        return repeat_answer(replica, op, &found);
    default:
        return verdict_refuse(op, STATUS_UNKNOWN);
    }
}

static bool is_misdirected(const struct replica *replica, const struct op *op)
{
    if (!op->for_head)
        return !replica_is_member(replica) || op->request.command == COMMAND_FLUSH;
    return !replica_is_head(replica) || op->chain_version != replica->place.range.version;
}

enum verdict decide(struct kv_range *range, struct op *op, bool is_first)
{
    struct replica *replica = &range->replica;
    const struct site *site = replica->site;

    if (is_misdirected(replica, op))
        return verdict_pass(op, OP_MISDIRECTED);
    if (op->is_given_up || op_is_overdue(op, site->turn.now_ms, site->moving_until_ms))
        return verdict_refuse(op, STATUS_TIMED_OUT);
    if (!replica_has_term(replica))
        return VERDICT_UNREADY;
    if (lookup_flush_is_due(kv_flush_at(range), site->turn.now)) {
        if (!replica_is_head(replica))
            return verdict_pass(op, OP_NEEDS_HEAD);
        if (!write_due_flush(range))
            return VERDICT_UNREADY;
    }

    if (op->request.command == COMMAND_COUNT)
        return decide_count(range, op);
    if (op->request.command == COMMAND_LIST)
        return decide_list(range, op);
    if (op->for_head && !site->is_lone && !lookup_never_writes(&op->request)) {
        enum verdict verdict = check_retries(replica, op);
        if (verdict != VERDICT_PROCEED)
            return verdict;
    }
    if (op->request.command == COMMAND_FLUSH)
        return write_flush(range, op);
    return decide_key(range, op, is_first);
}
