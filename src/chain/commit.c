#include "chain/commit.h"

#include "chain/headroom.h"

bool commit_wants_sync(const struct replica *replica)
{
    return replica->receiver.header.wants_sync || replica->directives.wants_sync ||
           replica->site->room.own.is_tight || replica_demand_bytes(replica) > 0;
}

/* The lowest synced version from the head down to this replica. */
static uint64_t synced_from_head(const struct replica *replica)
{
    uint64_t synced = replica_log_synced(replica);

    return replica_is_head(replica) ? synced : min_u64(synced, replica->receiver.header.synced);
}

struct records_header commit_header(const struct replica *replica)
{
    if (!replica_is_running(replica) || !replica_has_successor(replica))
        return (struct records_header){0};
    return (struct records_header){
        .synced = synced_from_head(replica),
        .evicting_floor = replica_is_head(replica) ? replica->directives.evicting_floor
                                                   : replica->receiver.header.evicting_floor,
        .demand_bytes = replica_demand_bytes(replica),
        .wants_sync = commit_wants_sync(replica),
    };
}

static void raise_stable(struct replica *replica, uint64_t stable)
{
    if (stable <= replica->commit.stable)
        return;
    replica->commit.stable = stable;
    store_set_stable(replica->store, stable);
}

static void raise_committed(struct replica *replica, uint64_t committed)
{
    bool was_established = replica_is_established(replica);

    if (committed <= replica_committed(replica))
        return;
    atomic_store(&replica->gate.committed, committed);
    replica->handler->committed(replica);
    if (!was_established && replica_is_member(replica))
        replica_mark_dirty(replica);
}

/* Fills in how far this member and those after it are. */
static void advance_member(struct replica *replica, struct ack *ack)
{
    ack->committed = replica_log_durable(replica);
    ack->synced = replica_log_synced(replica);
    if (replica_has_successor(replica)) {
        ack->committed = min_u64(ack->committed, replica->sender.ack.committed);
        ack->synced = min_u64(ack->synced, replica->sender.ack.synced);
    }
    raise_committed(replica, ack->committed);
    raise_stable(replica, min_u64(ack->synced, synced_from_head(replica)));
}

/* A joiner is told what is stable on the chain, so that it can compact while it copies. */
static void advance_joiner(struct replica *replica)
{
    uint64_t stable = min_u64(replica->receiver.header.synced, store_progress(replica->store).last);

    raise_committed(replica, stable);
    raise_stable(replica, stable);
}

/* The manager waits to hear that a joiner, and then a new member, has synced its copy. */
static bool manager_awaits_sync(const struct replica *replica)
{
    return replica_is_joiner(replica)
               ? replica->receiver.caught_up != 0
               : replica->place.position >= replica->place.range.synced_count;
}

void commit_advance(struct replica *replica)
{
    struct site *site = replica->site;
    struct ack ack = {0};

    /* While it catches up, a member acknowledges no version, only how many bytes it has applied, so
     * that its sender stays a bounded way ahead. Once it has the term's first record no count is
     * needed, since the head bounds what is uncommitted. */
    if (replica_has_term(replica))
        advance_member(replica, &ack);
    else
        ack.consumed_bytes = replica->receiver.consumed_bytes;
    if (replica_is_joiner(replica))
        advance_joiner(replica);
    assert(replica->commit.stable <= replica_committed(replica));
    assert(replica_committed(replica) <= replica->log.applied);

    if (replica_log_poll_sync(replica) && manager_awaits_sync(replica))
        site->turn.report_is_due = true;
    if (replica_demand_bytes(replica) > site->room.own.bytes)
        volume_demand(site->volume, replica_demand_bytes(replica));
    if (replica->receiver.from == MAP_NO_NODE)
        return;
    ack.headroom = headroom_of(replica);
    receiver_acknowledge(replica, &ack);
}

void commit_rewind(struct replica *replica, uint64_t version)
{
    replica->commit.stable = min_u64(replica->commit.stable, version);
    atomic_store(&replica->gate.committed, min_u64(replica_committed(replica), version));
}

static bool is_lagging(const struct replica *replica)
{
    return replica_is_member(replica) &&
           replica_committed(replica) < min_u64(replica->commit.timed, replica->log.applied);
}

void commit_tick(struct replica *replica)
{
    if (is_lagging(replica))
        return;
    replica->commit.timed = replica->log.applied;
    replica->commit.timed_ms = replica->site->turn.now_ms;
}

uint64_t commit_lag_ms(const struct replica *replica)
{
    return is_lagging(replica) ? replica->site->turn.now_ms - replica->commit.timed_ms : 0;
}
