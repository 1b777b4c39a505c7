#include "chain/commit.h"

#include "kv/serve.h"
#include "node/state.h"

enum {
    EVERYSEC_MS = 1000,
    /* --sync never still syncs now and then, since only what is stable can be compacted. */
    NEVER_MS = 30000,
    ACK_WILL_GROW = 1 << 0,
    ACK_IS_TIGHT = 1 << 1,
};

#define TIGHT_BYTES (64 * KIB)
#define UNSYNCED_MAX_BYTES (256 * MIB)

/* A store's positions are those of records, but the log may have reached past the last one. */
static uint64_t position(const struct replica *replica, uint64_t reached, uint64_t last)
{
    return reached >= last ? replica->applied : reached;
}

uint64_t commit_written(const struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);
    return position(replica, progress.written, progress.last);
}

uint64_t commit_synced(const struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);
    return position(replica, progress.synced, progress.last);
}

/* Until its dirty flag is on the device, a member that lost unsynced records would not know it at
 * its next start, and its chain could go on from it alone. */
static bool must_sync_to_commit(const struct node *node)
{
    return node->config.sync == SYNC_ALWAYS ||
           (!node->versions.durably_dirty && node->env.disk != NULL && !core_is_lone(node));
}

uint64_t commit_durable(const struct replica *replica)
{
    return must_sync_to_commit(replica->node) ? commit_synced(replica) : commit_written(replica);
}

struct space commit_own_space(const struct node *node)
{
    struct room room = volume_room(node->volume);
    bool will_grow = room.growing || node->config.evicts || node->room.can_discard;

    return (struct space){
        .bytes = room.bytes,
        .spare_bytes = room.spare_bytes,
        .largest_bytes = room.largest_bytes,
        .share_bytes = room.bytes / max_size(node->replica_count, 1),
        .keys = room.keys,
        .will_grow = will_grow,
        .is_tight = room.growing && (room.bytes < TIGHT_BYTES || room.keys == 0),
    };
}

struct space commit_copy_space(const struct node *node)
{
    struct room room = volume_room(node->volume);
    struct space space = commit_own_space(node);

    space.share_bytes = room.copy_bytes / max_size(node->replica_count, 1);
    space.keys = room.copy_keys;
    return space;
}

struct space commit_space(const struct replica *replica)
{
    const struct node *node = replica->node;
    struct space space = replica->is_joiner ? commit_copy_space(node) : commit_own_space(node);

    if (node->victim == replica->store)
        space.wanted_floor = node->victim_floor;
    if (replica->copy_phase == COPY_RUNNING) {
        space.wanted_floor = max_u64(space.wanted_floor, replica->copy.ack.space.wanted_floor);
        space.is_tight |= replica->copy.ack.space.is_tight;
    }
    if (!replica_has_successor(replica) || !replica->feed.is_acked)
        return space;

    const struct space *after = &replica->feed.ack.space;
    if (after->keys == 0 || (after->bytes < space.bytes && space.keys > 0))
        space.will_grow = after->will_grow;
    space.bytes = min_u64(space.bytes, after->bytes);
    space.spare_bytes = min_u64(space.spare_bytes, after->spare_bytes);
    space.largest_bytes = min_u64(space.largest_bytes, after->largest_bytes);
    space.share_bytes = min_u64(space.share_bytes, after->share_bytes);
    space.keys = min_u64(space.keys, after->keys);
    space.wanted_floor = max_u64(space.wanted_floor, after->wanted_floor);
    space.is_tight |= after->is_tight;
    return space;
}

uint64_t commit_demand_bytes(const struct replica *replica)
{
    if (!replica_is_head(replica))
        return replica->intake.lead.demand_bytes;
    return list_is_empty(&replica->crowded) ? 0 : replica->demand_bytes;
}

/* Whether this member, or one before it, is waiting for records to become stable. */
static bool leads_sync(const struct replica *replica)
{
    return replica->intake.lead.wants_sync || replica->is_merging ||
           replica->node->space.is_tight || commit_demand_bytes(replica) > 0;
}

static bool sync_is_due(const struct replica *replica, uint64_t synced)
{
    const struct node *node = replica->node;
    uint64_t period_ms = node->config.sync == SYNC_NEVER ? NEVER_MS : EVERYSEC_MS;

    /* Periods are the same for all ranges, so that their syncs share the disk's flushes. */
    return must_sync_to_commit(node) || synced < replica->sync_goal || leads_sync(replica) ||
           replica->feed.ack.space.is_tight || replica->unsynced_bytes > UNSYNCED_MAX_BYTES ||
           node->now_ms / period_ms != replica->synced_ms / period_ms;
}

void commit_write(struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);

    if (progress.written < progress.last) {
        store_write(replica->store);
        progress = store_progress(replica->store);
    }
    if (progress.synced >= progress.written) {
        replica->synced_ms = replica->node->now_ms;
    } else if (sync_is_due(replica, progress.synced)) {
        store_sync(replica->store);
        replica->sync_asked = progress.written;
        replica->synced_ms = replica->node->now_ms;
        replica->unsynced_bytes = 0;
    }
}

/* The lowest synced version from the head down to this replica. */
static uint64_t synced_from_head(const struct replica *replica)
{
    uint64_t synced = commit_synced(replica);
    return replica_is_head(replica) ? synced : min_u64(synced, replica->intake.lead.synced);
}

struct lead commit_lead(const struct replica *replica)
{
    if (replica->phase != PHASE_RUNNING)
        return (struct lead){0};
    return (struct lead){
        .synced = synced_from_head(replica),
        .evicting_floor = replica_is_head(replica) ? replica->eviction.floor
                                                   : replica->intake.lead.evicting_floor,
        .demand_bytes = commit_demand_bytes(replica),
        .wants_sync = leads_sync(replica),
    };
}

void commit_decode_ack(struct feed *feed, struct decoder *body)
{
    struct ack ack = {.consumed_bytes = decode_u64(body)};

    ack.committed = min_u64(decode_u64(body), feed->sent);
    ack.synced = min_u64(decode_u64(body), feed->sent);
    ack.space.bytes = decode_u64(body);
    ack.space.spare_bytes = decode_u64(body);
    ack.space.largest_bytes = decode_u64(body);
    ack.space.share_bytes = decode_u64(body);
    ack.space.keys = decode_u64(body);
    ack.space.wanted_floor = decode_u64(body);
    uint8_t flags = decode_u8(body);
    ack.space.will_grow = flags & ACK_WILL_GROW;
    ack.space.is_tight = flags & ACK_IS_TIGHT;
    if (!body->failed) {
        feed->ack = ack;
        feed->is_acked = true;
    }
}

void commit_receive_ack(struct replica *replica, struct message *message)
{
    if (replica->feed.is_open && message->from == replica->feed.number)
        commit_decode_ack(&replica->feed, message->body);
}

/* Room changes with every record of every range. A slight change is not worth a message. */
static bool differs_much(uint64_t a, uint64_t b)
{
    return max_u64(a, b) - min_u64(a, b) > min_u64(a, b) / 8;
}

static bool is_news(const struct ack *ack, const struct ack *old)
{
    const struct space *space = &ack->space;

    return ack->consumed_bytes != old->consumed_bytes || ack->committed != old->committed ||
           ack->synced != old->synced || space->wanted_floor != old->space.wanted_floor ||
           space->will_grow != old->space.will_grow || space->is_tight != old->space.is_tight ||
           differs_much(space->bytes, old->space.bytes) ||
           differs_much(space->spare_bytes, old->space.spare_bytes) ||
           (space->share_bytes == 0) != (old->space.share_bytes == 0) ||
           differs_much(space->keys, old->space.keys);
}

static void send_ack(struct replica *replica, const struct ack *ack)
{
    struct intake *intake = &replica->intake;
    bool meets_demand = ack->space.bytes >= intake->lead.demand_bytes &&
                        intake->ack.space.bytes < intake->lead.demand_bytes;

    if (intake->is_acked && !meets_demand && !is_news(ack, &intake->ack))
        return;

    struct link *link = message_begin(replica, intake->number, MESSAGE_ACK, replica->session);
    if (link == NULL)
        return;
    encode_u64(&link->output, ack->consumed_bytes);
    encode_u64(&link->output, ack->committed);
    encode_u64(&link->output, ack->synced);
    encode_u64(&link->output, ack->space.bytes);
    encode_u64(&link->output, ack->space.spare_bytes);
    encode_u64(&link->output, ack->space.largest_bytes);
    encode_u64(&link->output, ack->space.share_bytes);
    encode_u64(&link->output, ack->space.keys);
    encode_u64(&link->output, ack->space.wanted_floor);
    encode_u8(&link->output, (uint8_t)((ack->space.will_grow ? ACK_WILL_GROW : 0) |
                                       (ack->space.is_tight ? ACK_IS_TIGHT : 0)));
    link_end(link);
    intake->ack = *ack;
    intake->is_acked = true;
}

static void raise_stable(struct replica *replica, uint64_t stable)
{
    if (stable <= replica->stable)
        return;
    replica->stable = stable;
    store_set_stable(replica->store, stable);
}

static void raise_committed(struct replica *replica, uint64_t committed)
{
    bool was_settled = replica_is_established(replica);

    if (committed <= replica_committed(replica))
        return;
    atomic_store(&replica->gate.committed, committed);
    serve_release(replica);
    if (!was_settled || !list_is_empty(&replica->crowded) || replica->eviction.floor != 0)
        replica_mark_dirty(replica);
}

/* Fills in how far this member and those after it are, once all of them have the session's term:
 * until then some may hold less than their last answers said. */
static void advance_member(struct replica *replica, struct ack *ack)
{
    ack->committed = commit_durable(replica);
    ack->synced = commit_synced(replica);
    if (replica_has_successor(replica)) {
        ack->committed = min_u64(ack->committed, replica->feed.ack.committed);
        ack->synced = min_u64(ack->synced, replica->feed.ack.synced);
    }
    raise_committed(replica, ack->committed);
    raise_stable(replica, min_u64(ack->synced, synced_from_head(replica)));
}

static void watch_sync(struct replica *replica)
{
    uint64_t synced = store_progress(replica->store).synced;

    if (synced != replica->seen_synced) {
        replica->seen_synced = synced;
        replica->stalled_ms = 0;
        replica->node->has_news |= replica->is_joiner
                                       ? replica->caught_up != 0
                                       : replica->position >= replica->range.synced_count;
    }
}

void commit_advance(struct replica *replica)
{
    struct ack ack = {0};

    if (replica_has_term(replica))
        advance_member(replica, &ack);
    else if (replica->is_joiner)
        raise_stable(replica, min_u64(replica->intake.lead.synced, replica->applied));
    watch_sync(replica);
    if (commit_demand_bytes(replica) > replica->node->space.bytes)
        volume_demand(replica->node->volume, commit_demand_bytes(replica));
    if (replica->intake.number == MAP_NO_NODE)
        return;

    /* A running chain's window is the head's business, so only a catch-up counts bytes. */
    if (!replica_has_term(replica))
        ack.consumed_bytes = replica->intake.consumed_bytes;
    ack.space = commit_space(replica);
    send_ack(replica, &ack);
}
