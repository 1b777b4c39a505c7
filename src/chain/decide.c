#include "chain/decide.h"

#include "chain/commit.h"
#include "chain/core.h"
#include "item/listing.h"

/* A get that writes has its value in the table of retries, since a later write may replace it. The
 * tables of a node share a part of -m for such values. One that does not fit is looked up again. */
#define REMEMBERED_SHARE_OF_MEMORY 32
#define REMEMBERED_FOR_A_RANGE_MAX_BYTES (4 * MIB) /* the table travels when the chain forms */

/* memcached keeps items of each size apart, so a full one still has room for a value this small. */
enum { SMALL_VALUE_BYTES = 256 };

/* How much a head may have appended and not yet committed. It bounds every queue down the chain. */
#define WINDOW_BYTES (4 * MIB)

static enum verdict pass(struct op *op, enum op_outcome outcome)
{
    op->outcome = outcome;
    return VERDICT_DONE;
}

static enum verdict refuse(struct op *op, enum status status)
{
    op->reply = (struct reply){.status = (uint8_t)status};
    return pass(op, OP_ANSWERED);
}

bool decide_is_hopeless(const struct replica *replica)
{
    return replica->range.member_count == 1 && store_status(replica->store) == STORE_FAILED;
}

static bool flush_is_due(const struct replica *replica)
{
    return lookup_flush_is_due(atomic_load(&replica->gate.flush_at), replica->node->now);
}

static bool can_write(const struct replica *replica)
{
    return replica_is_settled(replica) && !replica->is_merging &&
           store_status(replica->store) != STORE_FAILED;
}

bool decide_due_flush(struct replica *replica)
{
    if (!flush_is_due(replica))
        return true;

    struct note note = replica_note(replica);
    note.flush_at = 0;
    return can_write(replica) && replica_append_watermark(replica, UINT64_MAX, &note);
}

/* Checked after the capture, by the clock as it is now. */
static bool is_leased(const struct replica *replica, uint64_t for_ms)
{
    uint64_t until_ms = atomic_load(&replica->gate.leased_until_ms);

    return until_ms == GATE_FOREVER ||
           clock_steady_ms(replica->node->env.clock) + for_ms < until_ms;
}

static bool can_remember(const struct replica *replica, size_t value_bytes)
{
    const struct node *node = replica->node;
    uint64_t share_bytes =
        node->config.memory_bytes / REMEMBERED_SHARE_OF_MEMORY / node->replica_count;

    return retries_bytes(&replica->retries) + value_bytes <=
           min_u64(share_bytes, REMEMBERED_FOR_A_RANGE_MAX_BYTES);
}

static struct slice encode_reply(const struct replica *replica, const struct op *op)
{
    struct node *node = replica->node;
    struct reply remembered = op->reply;

    if (op->request.command == COMMAND_GET && !can_remember(replica, remembered.value.length))
        remembered.value = (struct slice){0};
    buffer_clear(&node->encoded);
    wire_encode_reply(&node->encoded, &remembered);
    return buffer_slice(&node->encoded);
}

static enum verdict answer(struct replica *replica, struct op *op, uint64_t depends)
{
    if (!is_leased(replica, 0))
        return VERDICT_UNREADY;
    op->depends = depends;
    op->outcome = OP_ANSWERED;

    /* An earlier attempt may still be on its way here, and must not succeed where this failed. */
    if (op->for_head && op->origin.first_version != 0 && !lookup_never_writes(&op->request)) {
        struct retry_answer refusal = {depends, encode_reply(replica, op)};
        retries_add(&replica->retries, &op->origin, &refusal);
    }
    return VERDICT_READ;
}

static enum verdict append(struct replica *replica, struct op *op, const struct record *record)
{
    struct entry entry = {.has_record = true, .record = *record};

    if (!core_is_lone(replica->node)) {
        entry.has_origin = true;
        entry.origin = op->origin;
        entry.reply = encode_reply(replica, op);
    }
    op->depends = record->version;
    op->window_bytes = store_record_bytes(record);
    replica_append(replica, &entry, op->hash, (struct slice){0});
    return VERDICT_WRITTEN;
}

/* Returns VERDICT_WRITTEN if the chain can take any write at all. */
static enum verdict check_chain(struct replica *replica, struct op *op)
{
    const struct node *node = replica->node;

    if (decide_is_hopeless(replica) || (replica->range.member_count == 1 && node->versions.failed))
        return refuse(op, STATUS_DISK_FAILED);
    if (!can_write(replica) ||
        (replica->range.member_count < node->map->min_replicas && !core_is_lone(node)))
        return VERDICT_UNREADY;
    return replica->window_bytes < WINDOW_BYTES ? VERDICT_WRITTEN : VERDICT_CROWDED;
}

/* Keyed commands. */

/* What a write does to the room. */
enum footprint {
    FOOTPRINT_GROWS,
    FOOTPRINT_STAYS, /* it makes as much garbage as it takes, and under -M is never refused */
    FOOTPRINT_SHRINKS,
};

static enum footprint footprint_of(const struct node *node, const struct request *request,
                                   const struct lookup *lookup, const struct record *record)
{
    if (lookup->result != STORE_HIT)
        return FOOTPRINT_GROWS;
    if (record->kind == RECORD_DELETE)
        return FOOTPRINT_SHRINKS;
    if (node->config.evicts || (command_is_storage(request->command) &&
                                record->item.value.length >= lookup->read.item.value.length / 2))
        return FOOTPRINT_GROWS;
    return FOOTPRINT_STAYS;
}

static bool is_new_key(struct replica *replica, const struct op *op)
{
    struct store_query query = {op->request.key, op->hash, replica->node->now, false};
    struct store_read read;

    return store_get(replica->store, &query, &read) != STORE_HIT;
}

static enum verdict lack_room(struct replica *replica, struct op *op, size_t bytes,
                              enum footprint footprint, bool is_first)
{
    /* The volume says whether it can make the room only once it has been asked to. */
    if (bytes > volume_room(replica->node->volume).bytes)
        volume_demand(replica->node->volume, bytes);

    struct space space = commit_space(replica);
    if ((!space.will_grow && footprint != FOOTPRINT_STAYS) || bytes > space.largest_bytes)
        return refuse(op, STATUS_NO_MEMORY);
    if (is_first)
        replica->demand_bytes = bytes;
    return VERDICT_CROWDED;
}

/* Returns VERDICT_WRITTEN if every member has room. Others' room is known as of their last
 * acknowledgement, so what is in flight counts against it. */
static enum verdict check_room(struct replica *replica, struct op *op, const struct record *record,
                               enum footprint footprint, bool is_first)
{
    size_t bytes = store_record_bytes(record);

    volume_expect(replica->node->volume, bytes);

    struct space space = commit_space(replica);
    uint64_t in_flight_bytes = replica_has_successor(replica) ? replica->window_bytes : 0;

    if (footprint != FOOTPRINT_GROWS && in_flight_bytes + bytes <= space.spare_bytes)
        return VERDICT_WRITTEN;
    if (footprint != FOOTPRINT_GROWS && in_flight_bytes > 0)
        return VERDICT_CROWDED;
    if (bytes > space.bytes || (space.keys == 0 && is_new_key(replica, op)))
        return lack_room(replica, op, bytes, footprint, is_first);
    if (in_flight_bytes > 0 &&
        (in_flight_bytes + bytes > space.share_bytes || replica->window_records >= space.keys))
        return VERDICT_CROWDED;
    return is_first ? VERDICT_WRITTEN : VERDICT_CROWDED;
}

/* Returns VERDICT_WRITTEN if the record may be appended now. */
static enum verdict admit(struct replica *replica, struct op *op, const struct record *record,
                          enum footprint footprint, bool is_first)
{
    struct node *node = replica->node;
    enum verdict verdict = check_chain(replica, op);

    if (verdict == VERDICT_WRITTEN)
        verdict = check_room(replica, op, record, footprint, is_first);
    if (verdict != VERDICT_WRITTEN)
        return verdict;
    if (record->version == 0 ||
        !core_time_has_come(node, grants_await_key(&replica->grants, op->hash, node->now_ms)))
        return VERDICT_UNREADY;
    return VERDICT_WRITTEN;
}

static enum verdict write_record(struct replica *replica, struct op *op,
                                 const struct record *record, const struct reply *reply,
                                 enum footprint footprint, bool is_first)
{
    enum verdict verdict = admit(replica, op, record, footprint, is_first);

    if (verdict != VERDICT_WRITTEN)
        return verdict;
    op_set_reply(op, reply);
    versions_take(&replica->node->versions, record->version);
    return append(replica, op, record);
}

static bool was_refused_room(const struct op *op, enum verdict verdict)
{
    return verdict == VERDICT_DONE && op->reply.status == STATUS_NO_MEMORY;
}

/* A plain set does not look at the old item unless it finds no room. Then it may turn out to free
 * more than it takes. If not, a cache removes the old value, so that nobody reads what the
 * application has replaced; a store on disk keeps it. */
static enum verdict set_without_room(struct replica *replica, struct op *op,
                                     const struct record *record, const struct reply *reply,
                                     bool is_first)
{
    const struct node *node = replica->node;
    struct store_query query = {op->request.key, op->hash, node->now, false};
    struct lookup old;

    old.result = store_get(replica->store, &query, &old.read);
    enum footprint footprint = footprint_of(node, &op->request, &old, record);
    if (footprint != FOOTPRINT_GROWS)
        return write_record(replica, op, record, reply, footprint, is_first);
    if (old.result != STORE_HIT || node->env.disk != NULL)
        return VERDICT_DONE;

    struct record removal = {
        .kind = RECORD_DELETE, .version = record->version, .item.key = op->request.key};
    return write_record(replica, op, &removal, &(struct reply){.status = STATUS_NO_MEMORY},
                        FOOTPRINT_SHRINKS, is_first);
}

static enum verdict decide_write(struct replica *replica, struct op *op,
                                 const struct lookup *lookup, const struct record *record,
                                 const struct reply *reply, bool is_first)
{
    enum footprint footprint = footprint_of(replica->node, &op->request, lookup, record);
    enum verdict verdict = write_record(replica, op, record, reply, footprint, is_first);
    enum command command = op->request.command;

    if (!was_refused_room(op, verdict))
        return verdict;
    if (item_is_blind_write(&op->request))
        return set_without_room(replica, op, record, reply, is_first);
    /* As in memcached, which has room for the piece but not for the whole. */
    if ((command == COMMAND_APPEND || command == COMMAND_PREPEND) && lookup->result == STORE_HIT &&
        op->request.value.length <= max_u64(commit_space(replica).bytes, SMALL_VALUE_BYTES))
        op->reply.status = STATUS_NOT_STORED;
    return verdict;
}

/* memcached finds room for a value before it looks at the key. So under -M a storage command that
 * would fail for another reason fails for that one first. Returns VERDICT_READ if there is room. */
static enum verdict check_room_for_refusal(struct replica *replica, struct op *op, bool is_first)
{
    const struct request *request = &op->request;
    size_t bytes = store_record_bytes(&(struct record){.item = {request->key, request->value}});

    if (replica->node->config.evicts || !command_is_storage(request->command) ||
        request->value.length <= SMALL_VALUE_BYTES || op->reply.status == STATUS_TOO_LARGE ||
        bytes <= commit_space(replica).bytes)
        return VERDICT_READ;
    return lack_room(replica, op, bytes, FOOTPRINT_GROWS, is_first);
}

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
            return pass(op, OP_MISDIRECTED);
        if (op->request.command != COMMAND_DELETE || op->request.options != 0)
            return refuse(op, STATUS_DAMAGED);
        /* It may exist, and an application must be able to make sure that it does not. */
        lookup = (struct lookup){.result = STORE_HIT, .read.item.key = op->request.key};
    }
    if (!replica_is_head(replica) && lookup_just_expired(&lookup, node->now))
        return pass(op, OP_NEEDS_HEAD);

    if (op->for_head)
        context.version = versions_peek(&node->versions, node->number, replica->applied);
    bool changes = lookup_apply(&lookup, &op->request, &context, &record, &reply);
    if (changes && !op->for_head)
        return pass(op, OP_NEEDS_HEAD);
    if (op->request.command == COMMAND_GET && is_over_limit(op, &reply)) {
        op_set_reply_without_value(op, &reply);
        return pass(op, OP_OVER_LIMIT);
    }
    if (changes)
        return decide_write(replica, op, &lookup, &record, &reply, is_first);
    op_set_reply(op, &reply);

    enum verdict verdict = check_room_for_refusal(replica, op, is_first);
    if (verdict != VERDICT_READ)
        return verdict;
    if (op->wants_grant && replica_is_head(replica) && grant(replica, op, &lookup))
        return pass(op, OP_GRANTED);
    return answer(replica, op, lookup.read.depends);
}

/* Commands on the whole ring. Each answers for this replica's span, and says where that ends. */

static enum verdict decide_flush(struct replica *replica, struct op *op)
{
    uint32_t now = replica->node->now;
    uint32_t at = item_deadline(op->request.ttl, now);
    struct note note = replica_note(replica);
    struct record record;

    enum verdict verdict = check_chain(replica, op);
    if (verdict != VERDICT_WRITTEN)
        return verdict;
    if (at > now && commit_space(replica).spare_bytes < replica->window_bytes + KIB)
        return VERDICT_CROWDED; /* it frees nothing yet */
    note.flush_at = at > now ? at : 0;
    if (!replica_make_watermark(replica, at > now ? 0 : UINT64_MAX, &note, &record))
        return VERDICT_UNREADY;
    op->reply = (struct reply){.cas = replica->span.first, .number = span_last(replica->span)};
    return append(replica, op, &record);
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
    return pass(op, OP_ANSWERED);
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
        return replica->range.synced_count > 1 ? pass(op, OP_MISDIRECTED)
                                               : refuse(op, STATUS_DAMAGED);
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
        return refuse(op, STATUS_UNKNOWN);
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
        return refuse(op, STATUS_UNKNOWN);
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
        return pass(op, OP_MISDIRECTED);
    if (op->is_given_up || op_is_overdue(op, replica->node->now_ms, replica->node->moving_until_ms))
        return refuse(op, STATUS_TIMED_OUT);
    if (!replica_is_formed(replica))
        return VERDICT_UNREADY;
    if (flush_is_due(replica) && !replica_is_head(replica))
        return pass(op, OP_NEEDS_HEAD);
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
