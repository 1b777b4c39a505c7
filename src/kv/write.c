#include "kv/write.h"

#include "kv/wire.h"

/* A get that writes has its value in the retry table, since a later write may replace it. The
 * tables of a node share a part of -m for such values. One that does not fit is looked up again. */
#define REMEMBERED_SHARE_OF_MEMORY 32
#define REMEMBERED_FOR_A_RANGE_MAX_BYTES (4 * MIB) /* a reconfiguration sends the whole table */

/* memcached keeps items of each size apart, so a full one still has room for a value this small. */
enum { SMALL_VALUE_BYTES = 256 };

/* How much a head may have appended and not yet committed. It bounds every queue down the chain. */
#define WINDOW_BYTES (4 * MIB)

/* What a write does to the room. */
enum footprint {
    FOOTPRINT_GROWS,
    FOOTPRINT_STAYS, /* under -M: it makes as much garbage as it takes, so it waits for compaction
                      */
    FOOTPRINT_SHRINKS,
};

/* One write that asks for admission. */
struct admission {
    struct kv_range *range;
    struct op *op;
    bool is_first;
    enum footprint footprint;
};

bool write_is_hopeless(const struct kv_range *range)
{
    return range->replica.place.range.member_count == 1 &&
           store_status(range->replica.store) == STORE_FAILED;
}

bool write_is_possible(const struct kv_range *range)
{
    return replica_is_established(&range->replica) && !range->is_paused &&
           store_status(range->replica.store) != STORE_FAILED;
}

static bool can_remember(const struct kv_range *range, size_t value_bytes)
{
    const struct kv *kv = range->kv;
    uint64_t share_bytes =
        kv->config.memory_bytes / REMEMBERED_SHARE_OF_MEMORY / kv->site->replica_count;

    return retries_bytes(&range->replica.retries) + value_bytes <=
           min_u64(share_bytes, REMEMBERED_FOR_A_RANGE_MAX_BYTES);
}

struct slice write_encode_reply(const struct kv_range *range, const struct op *op)
{
    struct buffer *encoded = &range->kv->encoded_reply;
    struct reply remembered = op->reply;

    if (op->request.command == COMMAND_GET && !can_remember(range, remembered.value.length))
        remembered.value = (struct slice){0};
    buffer_clear(encoded);
    wire_encode_reply(encoded, &remembered);
    return buffer_slice(encoded);
}

/* The op has its reply. */
static enum verdict propose(struct kv_range *range, struct op *op, const struct record *record)
{
    struct entry entry = {.has_record = true, .record = *record};

    if (!range->replica.site->is_lone) {
        entry.has_origin = true;
        entry.origin = op->origin;
        entry.reply = write_encode_reply(range, op);
    }
    op->depends = record->version;
    op->window_bytes = store_record_bytes(record);
    replica_propose(&range->replica, &entry, op->hash);
    return VERDICT_WRITTEN;
}

/* Whether the chain can take any write at all. */
static enum verdict check_chain(const struct kv_range *range, struct op *op)
{
    const struct site *site = range->replica.site;
    size_t member_count = range->replica.place.range.member_count;

    if (write_is_hopeless(range) || (member_count == 1 && site->versions.failed))
        return verdict_refuse(op, STATUS_DISK_FAILED);
    if (!write_is_possible(range) || (member_count < site->map->min_replicas && !site->is_lone))
        return VERDICT_UNREADY;
    return range->queues.window_bytes < WINDOW_BYTES ? VERDICT_PROCEED : VERDICT_THROTTLED;
}

/* Watermarks. Any item may be below one, so it waits for all grants. */

static bool make_watermark(struct kv_range *range, uint64_t floor, uint32_t flush_at,
                           struct record *record)
{
    struct site *site = range->replica.site;

    return site_wait_until(site, grants_drain_all(&range->grants, site->turn.now_ms)) &&
           replica_make_watermark(&range->replica, floor, flush_at, record);
}

bool write_watermark(struct kv_range *range, uint64_t floor, uint32_t flush_at)
{
    struct entry entry = {.has_record = true};

    if (!make_watermark(range, floor, flush_at, &entry.record))
        return false;
    replica_propose(&range->replica, &entry, 0);
    return true;
}

bool write_due_flush(struct kv_range *range)
{
    return !lookup_flush_is_due(kv_flush_at(range), range->replica.site->turn.now) ||
           (write_is_possible(range) && write_watermark(range, UINT64_MAX, 0));
}

enum verdict write_flush(struct kv_range *range, struct op *op)
{
    const struct replica *replica = &range->replica;
    uint32_t at = item_deadline(op->request.ttl, replica->site->turn.now);
    bool is_delayed = at > replica->site->turn.now;
    struct record record;

    enum verdict verdict = check_chain(range, op);
    if (verdict != VERDICT_PROCEED)
        return verdict;
    /* A delayed flush frees nothing yet, so it needs room like any other record. */
    if (is_delayed && headroom_of(replica).spare_bytes < range->queues.window_bytes + KIB)
        return VERDICT_THROTTLED;
    if (!make_watermark(range, is_delayed ? 0 : UINT64_MAX, is_delayed ? at : 0, &record))
        return VERDICT_UNREADY;
    op->reply =
        (struct reply){.first_hash = replica->span.first, .last_hash = span_last(replica->span)};
    return propose(range, op, &record);
}

/* Puts and deletes. */

/* A node that evicts can always make room, so there only a delete is special. Under -M a full store
 * must still take a touch or an increment. It refuses to store a new value, as memcached does,
 * unless that is less than half as long as the old one. */
static enum footprint footprint_of(const struct admission *write, const struct lookup *lookup,
                                   const struct record *record)
{
    if (lookup->result != STORE_HIT)
        return FOOTPRINT_GROWS;
    if (record->kind == RECORD_DELETE)
        return FOOTPRINT_SHRINKS;
    if (write->range->kv->config.evicts ||
        (command_is_storage(write->op->request.command) &&
         record->item.value.length >= lookup->read.item.value.length / 2))
        return FOOTPRINT_GROWS;
    return FOOTPRINT_STAYS;
}

static struct lookup look_up_old(const struct admission *write)
{
    const struct replica *replica = &write->range->replica;
    struct store_query query = {write->op->request.key, write->op->hash, replica->site->turn.now,
                                false};
    struct lookup old;

    old.result = store_get(replica->store, &query, &old.read);
    return old;
}

/* Has the write wait if room is being made, and refuses it if not. */
static enum verdict ask_for_room(const struct admission *write, size_t bytes)
{
    struct replica *replica = &write->range->replica;

    /* The volume says whether it can make the room only once it has been asked to. */
    if (bytes > volume_room(replica->site->volume).bytes)
        volume_demand(replica->site->volume, bytes);

    struct headroom room = headroom_of(replica);
    if ((!room.will_grow && write->footprint == FOOTPRINT_GROWS) || bytes > room.largest_bytes)
        return verdict_refuse(write->op, STATUS_NO_MEMORY);
    if (write->is_first)
        replica->directives.demand_bytes = bytes;
    return VERDICT_THROTTLED;
}

/* The other members' room is known as of their last acknowledgement, so what is in flight counts
 * against it. A write that does not grow the store may use the reserve (`spare_bytes`), and passes
 * the line, since it may be what frees room. Any other needs `bytes` and, for a new key, `keys`. It
 * shares a node with other ranges' writes, so no more than `share_bytes` are in flight at once. */
static enum verdict check_room(const struct admission *write, size_t bytes)
{
    const struct replica *replica = &write->range->replica;
    const struct range_queues *queues = &write->range->queues;

    volume_expect(replica->site->volume, bytes);

    struct headroom room = headroom_of(replica);
    uint64_t in_flight_bytes = replica_has_successor(replica) ? queues->window_bytes : 0;

    if (write->footprint != FOOTPRINT_GROWS && in_flight_bytes + bytes <= room.spare_bytes)
        return VERDICT_PROCEED;
    if (write->footprint != FOOTPRINT_GROWS && in_flight_bytes > 0)
        return VERDICT_THROTTLED;
    if (bytes > room.bytes || (room.keys == 0 && look_up_old(write).result != STORE_HIT))
        return ask_for_room(write, bytes);
    if (in_flight_bytes > 0 &&
        (in_flight_bytes + bytes > room.share_bytes || queues->window_records >= room.keys))
        return VERDICT_THROTTLED;
    return write->is_first ? VERDICT_PROCEED : VERDICT_THROTTLED;
}

static enum verdict admit(const struct admission *write, const struct record *record,
                          const struct reply *reply)
{
    struct kv_range *range = write->range;
    struct site *site = range->replica.site;
    enum verdict verdict = check_chain(range, write->op);

    if (verdict == VERDICT_PROCEED)
        verdict = check_room(write, store_record_bytes(record));
    if (verdict != VERDICT_PROCEED)
        return verdict;
    /* It waits for the node to reserve more versions, or for a grant to run out. */
    if (record->version == 0 ||
        !site_wait_until(site,
                         grants_drain_key(&range->grants, write->op->hash, site->turn.now_ms)))
        return VERDICT_UNREADY;
    op_set_reply(write->op, reply);
    return propose(range, write->op, record);
}

/* A plain set does not look at the old item unless it finds no room. Then it may turn out to free
 * more than it takes. If not, a cache removes the old value, so that nobody reads what the
 * application has replaced; a store on disk keeps it. */
static enum verdict set_without_room(struct admission *write, const struct record *record,
                                     const struct reply *reply)
{
    struct lookup old = look_up_old(write);

    write->footprint = footprint_of(write, &old, record);
    if (write->footprint != FOOTPRINT_GROWS)
        return admit(write, record, reply);
    if (old.result != STORE_HIT || write->range->replica.site->env.disk != NULL)
        return VERDICT_DONE;

    struct record removal = {
        .kind = RECORD_DELETE, .version = record->version, .item.key = record->item.key};
    write->footprint = FOOTPRINT_SHRINKS;
    return admit(write, &removal, &(struct reply){.status = STATUS_NO_MEMORY});
}

enum verdict write_item(struct kv_range *range, struct op *op, const struct lookup *lookup,
                        const struct record *record, const struct reply *reply, bool is_first)
{
    struct admission write = {.range = range, .op = op, .is_first = is_first};
    enum command command = op->request.command;

    write.footprint = footprint_of(&write, lookup, record);
    enum verdict verdict = admit(&write, record, reply);
    if (verdict != VERDICT_DONE || op->reply.status != STATUS_NO_MEMORY)
        return verdict;
    if (item_is_blind_write(&op->request))
        return set_without_room(&write, record, reply);
    /* As in memcached, which has room for the piece but not for the whole. That shows that the item
     * exists, so it must have committed. */
    if ((command == COMMAND_APPEND || command == COMMAND_PREPEND) && lookup->result == STORE_HIT &&
        lookup->read.depends <= replica_committed(&range->replica) &&
        op->request.value.length <= max_u64(headroom_of(&range->replica).bytes, SMALL_VALUE_BYTES))
        op->reply.status = STATUS_NOT_STORED;
    return verdict;
}

enum verdict write_check_room_for_refusal(struct kv_range *range, struct op *op, bool is_first)
{
    const struct request *request = &op->request;

    if (range->kv->config.evicts || !command_is_storage(request->command) ||
        request->value.length <= SMALL_VALUE_BYTES || op->reply.status == STATUS_TOO_LARGE)
        return VERDICT_PROCEED;

    size_t bytes = store_record_bytes(
        &(struct record){.item = {.key = request->key, .value = request->value}});
    if (bytes <= headroom_of(&range->replica).bytes)
        return VERDICT_PROCEED;
    return ask_for_room(&(struct admission){range, op, is_first, FOOTPRINT_GROWS}, bytes);
}
