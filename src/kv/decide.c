#include "kv/decide.h"

#include "chain/commit.h"
#include "item/listing.h"
#include "kv/write.h"
#include "node/state.h"

static bool flush_is_due(const struct replica *replica)
{
    return lookup_flush_is_due(atomic_load(&replica->gate.flush_at), replica->node->now);
}

bool decide_due_flush(struct replica *replica)
{
    if (!flush_is_due(replica))
        return true;

    struct note note = replica_note(replica);
    note.flush_at = 0;
    return write_is_possible(replica) && replica_append_watermark(replica, UINT64_MAX, &note);
}

/* Checked after the capture, by the clock as it is now. */
static bool is_leased(const struct replica *replica, uint64_t for_ms)
{
    uint64_t until_ms = atomic_load(&replica->gate.leased_until_ms);

    return until_ms == GATE_FOREVER ||
           clock_steady_ms(replica->node->env.clock) + for_ms < until_ms;
}

static enum verdict answer(struct replica *replica, struct op *op, uint64_t depends)
{
    if (!is_leased(replica, 0))
        return VERDICT_UNREADY;
    op->depends = depends;
    op->outcome = OP_ANSWERED;

    /* An earlier attempt may still be on its way here, and must not succeed where this failed. */
    if (op->for_head && op->origin.first_version != 0 && !lookup_never_writes(&op->request)) {
        struct retry_answer refusal = {depends, write_encode_reply(replica, op)};
        retries_add(&replica->retries, &op->origin, &refusal);
    }
    return VERDICT_READ;
}

/* Keyed commands. */

static bool grant(struct replica *replica, const struct op *op, const struct lookup *lookup)
{
    const struct reply *reply = &op->reply;

    return lookup->result == STORE_HIT && item_is_read(&op->request) &&
           reply->value_bytes <= GRANT_VALUE_MAX_BYTES &&
           reply->ttl_seconds > EXPIRY_GRACE_SECONDS && atomic_load(&replica->gate.flush_at) == 0 &&
           lookup->read.depends <= replica_committed(replica) &&
           is_leased(replica, GRANT_HOLD_MS) &&
           grants_give(&replica->grants, op->hash, lookup->read.depends,
                       clock_steady_ms(replica->node->env.clock));
}

/* A write that may already have been applied has to be settled now, whatever its size: its front
 * would ask again under a new number. */
static bool is_over_limit(const struct op *op, const struct reply *reply)
{
    return reply->value.length > get_limit_bytes(&op->request) &&
           (!op->for_head || op->origin.first_version == 0 || lookup_never_writes(&op->request));
}

static enum verdict decide_key(struct replica *replica, struct op *op, bool is_first)
{
    struct node *node = replica->node;
    struct store_query query = lookup_query(&op->request, op->hash, node->now);
    struct item_context context = {node->now, 0, node->map->value_max_bytes, &node->scratch};
    struct lookup lookup = {.result = STORE_MISS};
    struct record record;
    struct reply reply;

    if (!store_warm(replica->store, op->hash, &op->wait))
        return VERDICT_COLD;
    if (!item_is_blind_write(&op->request))
        lookup.result = store_get(replica->store, &query, &lookup.read);
    if (lookup.result == STORE_LOST) {
        node->has_news = true;
        if (replica->range.synced_count > 1)
            return verdict_pass(op, OP_MISDIRECTED);
        if (op->request.command != COMMAND_DELETE || op->request.options != 0)
            return verdict_refuse(op, STATUS_DAMAGED);
        /* It may exist, and an application must be able to make sure that it does not. */
        lookup = (struct lookup){.result = STORE_HIT, .read.item.key = op->request.key};
    }
    if (!replica_is_head(replica) && lookup_just_expired(&lookup, node->now))
        return verdict_pass(op, OP_NEEDS_HEAD);

    if (op->for_head)
        context.version = versions_prepare(&node->versions, node->number, replica->applied);
    bool changes = lookup_apply(&lookup, &op->request, &context, &record, &reply);
    if (changes && !op->for_head)
        return verdict_pass(op, OP_NEEDS_HEAD);
    if (op->request.command == COMMAND_GET && is_over_limit(op, &reply)) {
        op_set_reply_without_value(op, &reply);
        return verdict_pass(op, OP_OVER_LIMIT);
    }
    if (changes)
        return write_decide(replica, op, &lookup, &record, &reply, is_first);
    op_set_reply(op, &reply);

    enum verdict verdict = write_check_room_for_refusal(replica, op, is_first);
    if (verdict != VERDICT_READ)
        return verdict;
    if (op->wants_grant && replica_is_head(replica) && grant(replica, op, &lookup))
        return verdict_pass(op, OP_GRANTED);
    return answer(replica, op, lookup.read.depends);
}

/* Commands on the whole ring. Each answers for this replica's span, and says where that ends. */

static enum verdict decide_flush(struct replica *replica, struct op *op)
{
    uint32_t now = replica->node->now;
    uint32_t at = item_deadline(op->request.ttl, now);
    struct note note = replica_note(replica);
    struct record record;

    enum verdict verdict = write_check_chain(replica, op);
    if (verdict != VERDICT_WRITTEN)
        return verdict;
    if (at > now && commit_space(replica).spare_bytes < replica->window_bytes + KIB)
        return VERDICT_THROTTLED; /* it frees nothing yet */
    note.flush_at = at > now ? at : 0;
    if (!replica_make_watermark(replica, at > now ? 0 : UINT64_MAX, &note, &record))
        return VERDICT_UNREADY;
    op->reply = (struct reply){.cas = replica->span.first, .number = span_last(replica->span)};
    return write_append(replica, op, &record);
}

static enum verdict decide_count(struct replica *replica, struct op *op)
{
    struct store_count count = store_count(replica->store);
    struct tally tally = {0};

    /* After a merge, the op for the lower half counts both. */
    if (op->hash == replica->span.first) {
        tally = replica->evicted;
        tally.items = count.items;
        tally.bytes = count.bytes;
    }
    buffer_clear(&op->reply_bytes);
    tally_encode(&op->reply_bytes, &tally);
    op->reply =
        (struct reply){.number = span_last(replica->span), .value = buffer_slice(&op->reply_bytes)};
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

static enum verdict decide_list(struct replica *replica, struct op *op)
{
    uint64_t hash = op->hash;

    buffer_clear(&op->reply_bytes);
    if (!store_list(replica->store, &hash, &op->wait, list_item, &op->reply_bytes))
        return VERDICT_COLD;
    /* The page leaves out what is damaged, and a backup must not look whole without it. */
    if (store_status(replica->store) == STORE_DAMAGED) {
        replica->node->has_news = true;
        return replica->range.synced_count > 1 ? verdict_pass(op, OP_MISDIRECTED)
                                               : verdict_refuse(op, STATUS_DAMAGED);
    }
    op->reply = (struct reply){.number = hash, .value = buffer_slice(&op->reply_bytes)};
    return answer(replica, op, replica->applied);
}

/* Retries. */

/* The parts of a flush share a number, so the reply to each says which hashes it covered. */
static bool covers_hash(const void *context, struct slice encoded)
{
    uint64_t hash = *(const uint64_t *)context;
    struct reply reply;

    wire_decode_reply(&(struct decoder){.rest = encoded}, &reply);
    return hash >= reply.cas && hash <= reply.number;
}

/* Completes a remembered reply with its value, if the item still has it. */
static enum verdict recall_value(struct replica *replica, struct op *op, struct reply *reply)
{
    struct store_query query = {op->request.key, op->hash, replica->node->now, false};
    struct store_read read;

    if (!store_warm(replica->store, op->hash, &op->wait))
        return VERDICT_COLD;
    if (store_get(replica->store, &query, &read) != STORE_HIT || read.item.cas != reply->cas ||
        read.item.value.length != reply->value_bytes)
        return verdict_refuse(op, STATUS_UNKNOWN);
    reply->value = read.item.value;
    return VERDICT_READ;
}

static enum verdict repeat_answer(struct replica *replica, struct op *op,
                                  const struct retry_answer *found)
{
    const struct request *request = &op->request;
    struct reply reply;

    wire_decode_reply(&(struct decoder){.rest = found->reply}, &reply);
    if (request->command == COMMAND_FLUSH)
        reply.number = min_u64(reply.number, span_last(replica->span));
    if (request->command == COMMAND_GET && !(request->options & REQUEST_NO_VALUE) &&
        reply.value_bytes > reply.value.length) {
        enum verdict verdict = recall_value(replica, op, &reply);
        if (verdict != VERDICT_READ)
            return verdict;
    }
    op_set_reply(op, &reply);
    op->depends = found->version;
    op->outcome = OP_ANSWERED;
    return VERDICT_READ;
}

/* Returns VERDICT_WRITTEN if the op is new. */
static enum verdict check_retries(struct replica *replica, struct op *op)
{
    struct retry_filter covering = {covers_hash, &op->hash};
    struct retry_answer found;

    /* Even a refusal closes the front's earlier writes: one that timed out must not follow it. */
    retries_note(&replica->retries, &op->origin);
    switch (retries_find(&replica->retries, &op->origin,
                         op->request.command == COMMAND_FLUSH ? &covering : NULL, &found)) {
    case RETRY_NEW:
        return VERDICT_WRITTEN;
    case RETRY_ANSWERED:
        return repeat_answer(replica, op, &found);
    default:
        return verdict_refuse(op, STATUS_UNKNOWN);
    }
}

static bool is_misdirected(const struct replica *replica, const struct op *op)
{
    if (replica->position < 0)
        return true;
    if (!op->for_head)
        return op->request.command == COMMAND_FLUSH;
    return !replica_is_head(replica) || op->chain_version != replica->range.version;
}

enum verdict decide(struct replica *replica, struct op *op, bool is_first)
{
    if (is_misdirected(replica, op))
        return verdict_pass(op, OP_MISDIRECTED);
    if (op->is_given_up || op_is_overdue(op, replica->node->now_ms, replica->node->moving_until_ms))
        return verdict_refuse(op, STATUS_TIMED_OUT);
    if (!replica_has_term(replica))
        return VERDICT_UNREADY;
    if (flush_is_due(replica) && !replica_is_head(replica))
        return verdict_pass(op, OP_NEEDS_HEAD);
    if (!decide_due_flush(replica))
        return VERDICT_UNREADY;

    if (op->request.command == COMMAND_COUNT)
        return decide_count(replica, op);
    if (op->request.command == COMMAND_LIST)
        return decide_list(replica, op);
    if (op->for_head && !core_is_lone(replica->node) && !lookup_never_writes(&op->request)) {
        enum verdict verdict = check_retries(replica, op);
        if (verdict != VERDICT_WRITTEN)
            return verdict;
    }
    if (op->request.command == COMMAND_FLUSH)
        return decide_flush(replica, op);
    return decide_key(replica, op, is_first);
}
