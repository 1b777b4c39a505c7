#include "kv/write.h"

#include "chain/commit.h"
#include "node/state.h"

/* A get that writes has its value in the table of retries, since a later write may replace it. The
 * tables of a node share a part of -m for such values. One that does not fit is looked up again. */
#define REMEMBERED_SHARE_OF_MEMORY 32
#define REMEMBERED_FOR_A_RANGE_MAX_BYTES (4 * MIB) /* the table travels when the chain forms */

/* memcached keeps items of each size apart, so a full one still has room for a value this small. */
enum { SMALL_VALUE_BYTES = 256 };

/* How much a head may have appended and not yet committed. It bounds every queue down the chain. */
#define WINDOW_BYTES (4 * MIB)

bool write_is_hopeless(const struct replica *replica)
{
    return replica->range.member_count == 1 && store_status(replica->store) == STORE_FAILED;
}

bool write_is_possible(const struct replica *replica)
{
    return replica_is_established(replica) && !replica->is_merging &&
           store_status(replica->store) != STORE_FAILED;
}

static bool can_remember(const struct replica *replica, size_t value_bytes)
{
    const struct node *node = replica->node;
    uint64_t share_bytes =
        node->config.memory_bytes / REMEMBERED_SHARE_OF_MEMORY / node->replica_count;

    return retries_bytes(&replica->retries) + value_bytes <=
           min_u64(share_bytes, REMEMBERED_FOR_A_RANGE_MAX_BYTES);
}

struct slice write_encode_reply(const struct replica *replica, const struct op *op)
{
    struct node *node = replica->node;
    struct reply remembered = op->reply;

    if (op->request.command == COMMAND_GET && !can_remember(replica, remembered.value.length))
        remembered.value = (struct slice){0};
    buffer_clear(&node->encoded);
    wire_encode_reply(&node->encoded, &remembered);
    return buffer_slice(&node->encoded);
}

enum verdict write_append(struct replica *replica, struct op *op, const struct record *record)
{
    struct entry entry = {.has_record = true, .record = *record};

    if (!core_is_lone(replica->node)) {
        entry.has_origin = true;
        entry.origin = op->origin;
        entry.reply = write_encode_reply(replica, op);
    }
    op->depends = record->version;
    op->window_bytes = store_record_bytes(record);
    replica_append(replica, &entry, op->hash, (struct slice){0});
    return VERDICT_WRITTEN;
}

enum verdict write_check_chain(struct replica *replica, struct op *op)
{
    const struct node *node = replica->node;

    if (write_is_hopeless(replica) || (replica->range.member_count == 1 && node->versions.failed))
        return verdict_refuse(op, STATUS_DISK_FAILED);
    if (!write_is_possible(replica) ||
        (replica->range.member_count < node->map->min_replicas && !core_is_lone(node)))
        return VERDICT_UNREADY;
    return replica->window_bytes < WINDOW_BYTES ? VERDICT_WRITTEN : VERDICT_THROTTLED;
}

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
        return verdict_refuse(op, STATUS_NO_MEMORY);
    if (is_first)
        replica->demand_bytes = bytes;
    return VERDICT_THROTTLED;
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
        return VERDICT_THROTTLED;
    if (bytes > space.bytes || (space.keys == 0 && is_new_key(replica, op)))
        return lack_room(replica, op, bytes, footprint, is_first);
    if (in_flight_bytes > 0 &&
        (in_flight_bytes + bytes > space.share_bytes || replica->window_records >= space.keys))
        return VERDICT_THROTTLED;
    return is_first ? VERDICT_WRITTEN : VERDICT_THROTTLED;
}

/* Returns VERDICT_WRITTEN if the record may be appended now. */
static enum verdict admit(struct replica *replica, struct op *op, const struct record *record,
                          enum footprint footprint, bool is_first)
{
    struct node *node = replica->node;
    enum verdict verdict = write_check_chain(replica, op);

    if (verdict == VERDICT_WRITTEN)
        verdict = check_room(replica, op, record, footprint, is_first);
    if (verdict != VERDICT_WRITTEN)
        return verdict;
    if (record->version == 0 ||
        !core_time_has_come(node, grants_drain_key(&replica->grants, op->hash, node->now_ms)))
        return VERDICT_UNREADY;
    return VERDICT_WRITTEN;
}

static enum verdict admit_and_append(struct replica *replica, struct op *op,
                                     const struct record *record, const struct reply *reply,
                                     enum footprint footprint, bool is_first)
{
    enum verdict verdict = admit(replica, op, record, footprint, is_first);

    if (verdict != VERDICT_WRITTEN)
        return verdict;
    op_set_reply(op, reply);
    versions_take(&replica->node->versions, record->version);
    return write_append(replica, op, record);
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
        return admit_and_append(replica, op, record, reply, footprint, is_first);
    if (old.result != STORE_HIT || node->env.disk != NULL)
        return VERDICT_DONE;

    struct record removal = {
        .kind = RECORD_DELETE, .version = record->version, .item.key = op->request.key};
    return admit_and_append(replica, op, &removal, &(struct reply){.status = STATUS_NO_MEMORY},
                            FOOTPRINT_SHRINKS, is_first);
}

enum verdict write_decide(struct replica *replica, struct op *op, const struct lookup *lookup,
                          const struct record *record, const struct reply *reply, bool is_first)
{
    enum footprint footprint = footprint_of(replica->node, &op->request, lookup, record);
    enum verdict verdict = admit_and_append(replica, op, record, reply, footprint, is_first);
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

enum verdict write_check_room_for_refusal(struct replica *replica, struct op *op, bool is_first)
{
    const struct request *request = &op->request;
    size_t bytes = store_record_bytes(&(struct record){.item = {request->key, request->value}});

    if (replica->node->config.evicts || !command_is_storage(request->command) ||
        request->value.length <= SMALL_VALUE_BYTES || op->reply.status == STATUS_TOO_LARGE ||
        bytes <= commit_space(replica).bytes)
        return VERDICT_READ;
    return lack_room(replica, op, bytes, FOOTPRINT_GROWS, is_first);
}
