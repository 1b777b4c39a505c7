#include "node/room.h"

#include <inttypes.h>

#include "chain/commit.h"
#include "node/layout.h"
#include "node/state.h"

enum {
    NEED_MS = 2000,                 /* for so long after a write, a shortage is put down to it */
    PATIENCE_MS = 5 * HEARTBEAT_MS, /* for the manager's word, before a shortage is acted on */
    UNFITTED_MS = 10 * 1000,
    EVICTING_MS = 60 * 60 * 1000,
};

/* What the replicas are to the room. */
struct tenants {
    struct replica *stale; /* any one, or NULL */
    size_t copy_count;
    bool shares_a_chain;
    uint64_t uncopied_bytes;
    uint64_t demand_bytes; /* of the largest write that is waiting */
};

static bool is_stale(const struct replica *replica)
{
    return replica->position < 0 && !replica->is_joiner && replica->range.version != 0;
}

static uint64_t uncopied_bytes(const struct replica *joiner)
{
    uint64_t total_bytes = joiner->intake.lead.total_bytes;

    return total_bytes - min_u64(store_count(joiner->store).bytes, total_bytes);
}

static struct tenants list_tenants(const struct node *node)
{
    struct tenants tenants = {0};

    for (size_t i = 0; i < node->replica_count; i++) {
        struct replica *replica = node->replicas[i];

        if (is_stale(replica))
            tenants.stale = replica;
        tenants.shares_a_chain |= replica->position >= 0 && replica->range.member_count > 1;
        tenants.demand_bytes = max_u64(tenants.demand_bytes, commit_demand_bytes(replica));
        tenants.copy_count += replica->is_joiner;
        if (replica->is_joiner && replica->is_loaded)
            tenants.uncopied_bytes += uncopied_bytes(replica);
    }
    return tenants;
}

static void note_eviction(struct node *node)
{
    node->room.evicted_ms = node->now_ms;
    node->room.evicted_limit_bytes = volume_limit(node->volume).bytes;
}

/* Evictions for want of room that has since come back, as on a disk that was full for a moment, say
 * nothing of the cache as it is now. */
static bool is_evicting(const struct node *node, struct volume_limit limit)
{
    const struct node_room *room = &node->room;

    return room->evicted_ms != 0 && node->now_ms < room->evicted_ms + EVICTING_MS &&
           limit.bytes - limit.bytes / 8 <= room->evicted_limit_bytes;
}

/* If not, an eviction is another member's doing, or that of a limit that was lowered. */
static bool is_filled_by_clients(const struct node *node)
{
    struct volume_limit limit = volume_limit(node->volume);
    struct room room = volume_room(node->volume);

    return !limit.is_exceeded && (room.bytes < limit.bytes / 6 || room.keys < limit.keys / 6);
}

void room_note_record(struct replica *replica, const struct record *record)
{
    struct node *node = replica->node;

    if (record->kind != RECORD_WATERMARK) {
        node->room.was_written = true;
    } else if (record->floor == record->version) {
        node->room.evicted_ms = 0; /* a flush */
    } else if (record->floor > store_watermark(replica->store)->floor &&
               is_filled_by_clients(node)) {
        note_eviction(node);
    }
}

void room_note_lowered_limit(struct node *node)
{
    node->room.was_written = true;
}

/* Once a write has made room short, it is needed until there is enough again. */
static bool clients_need_room(struct node *node, const struct tenants *tenants)
{
    struct node_room *room = &node->room;
    bool goes_on =
        node->now_ms < room->needed_until_ms && volume_pressure(node->volume) != VOLUME_HAS_ROOM;

    if (room->was_written || tenants->demand_bytes > 0 || goes_on)
        room->needed_until_ms = node->now_ms + NEED_MS;
    room->was_written = false;
    return node->now_ms < room->needed_until_ms;
}

static enum eviction_policy policy_of(const struct node *node, const struct tenants *tenants)
{
    enum eviction_policy policy = membership_eviction_policy(node->membership);

    if (policy != EVICTION_UNDECIDED)
        return policy;
    return tenants->shares_a_chain && volume_limit(node->volume).is_exceeded ? EVICTION_FORBIDDEN
                                                                             : EVICTION_FOR_CLIENTS;
}

/* A new process is told whether its cache has been evicting, or a rolling restart would forget it.
 */
static void inherit_evictions(struct node *node)
{
    enum eviction_policy policy = membership_eviction_policy(node->membership);

    if (node->room.has_heard_policy || policy == EVICTION_UNDECIDED)
        return;
    node->room.has_heard_policy = true;
    if (policy == EVICTION_FOR_COPIES && node->config.evicts)
        note_eviction(node);
}

static bool may_evict(const struct node *node, const struct tenants *tenants,
                      enum eviction_policy policy, bool is_needed)
{
    if (core_is_lone(node))
        return true;
    if (tenants->copy_count > 0)
        return eviction_is_for_copies(policy);
    return is_needed && policy != EVICTION_FORBIDDEN;
}

/* Keeps `*since_ms`, and returns whether the condition has held for long enough to act on. */
static bool persists(const struct node *node, uint64_t *since_ms, bool holds)
{
    if (!holds)
        *since_ms = 0;
    else if (*since_ms == 0)
        *since_ms = node->now_ms;
    return holds && node->now_ms >= *since_ms + PATIENCE_MS;
}

static bool copies_are_blocked(const struct node *node, const struct tenants *tenants)
{
    struct space space = commit_copy_space(node);

    return space.share_bytes == 0 || space.keys == 0 || tenants->demand_bytes > space.bytes;
}

static void review_copies(struct node *node, const struct tenants *tenants, bool is_stuck,
                          enum eviction_policy policy)
{
    struct node_room *room = &node->room;
    bool is_blocked = tenants->copy_count > 0 && is_stuck && copies_are_blocked(node, tenants);

    if (node->now_ms >= room->unfitted_until_ms ||
        (eviction_is_for_copies(policy) && node->config.evicts))
        room->unfitted_bytes = 0;
    if (!persists(node, &room->copy_blocked_ms, is_blocked) || room->unfitted_bytes != 0)
        return;
    room->unfitted_bytes = max_u64(tenants->uncopied_bytes, 1);
    room->unfitted_until_ms = node->now_ms + UNFITTED_MS;
    node->has_news = true;
    log_warning(node->env.log,
                "there is no room for the last %" PRIu64 " KB of a copy, so it waits; give this "
                "node a larger %s, or add a node",
                room->unfitted_bytes / KIB + 1,
                node->space.keys == 0 || node->env.disk == NULL ? "-m" : "--store-size");
}

static void log_eviction_for_copy(struct node *node, const struct tenants *tenants, bool evicts)
{
    if (evicts && tenants->copy_count > 0 && !node->room.evicts_for_copy)
        log_warning(node->env.log,
                    "this node is evicting to make room for copies, which still lack %" PRIu64
                    " KB; with a larger store, or more nodes, it would not have to",
                    tenants->uncopied_bytes / KIB + 1);
    node->room.evicts_for_copy = tenants->copy_count > 0 && (evicts || node->room.evicts_for_copy);
}

/* Each eviction takes several round trips. A segment at a time, busy writers would keep ahead of a
 * joiner for ever, so it asks at once for its part of all that the copies have no room for. */
static uint64_t raise_floor_for_copy(const struct node *node, const struct tenants *tenants,
                                     const struct store *victim, uint64_t floor)
{
    uint64_t needed_bytes = tenants->uncopied_bytes;
    uint64_t limit_bytes = volume_limit(node->volume).bytes;

    if (!layout_find(node, store_span(victim).first)->is_joiner)
        return floor;
    for (size_t i = 0; i < node->replica_count; i++) {
        if (node->replicas[i]->is_loaded)
            needed_bytes += store_count(node->replicas[i]->store).bytes;
    }
    if (needed_bytes <= limit_bytes)
        return floor;
    return max_u64(
        floor, store_floor_for_bytes(victim, (needed_bytes - limit_bytes) / tenants->copy_count));
}

/* Any more room may be what a write is waiting for. Less matters when it passes a power of two. */
static bool has_changed(uint64_t room, uint64_t old)
{
    return room > old || (room ^ old) > room;
}

static void publish(struct node *node, struct store *victim, uint64_t floor)
{
    struct space old = node->space;

    node->space = commit_own_space(node);
    if (victim != node->victim || floor != node->victim_floor ||
        node->space.is_tight != old.is_tight || node->space.will_grow != old.will_grow ||
        has_changed(node->space.bytes, old.bytes) ||
        has_changed(node->space.spare_bytes, old.spare_bytes) ||
        has_changed(node->space.keys, old.keys))
        core_nudge_all(node);
    node->victim = victim;
    node->victim_floor = floor;
}

void room_review(struct node *node)
{
    struct tenants tenants = list_tenants(node);
    enum eviction_policy policy = policy_of(node, &tenants);
    bool is_needed = clients_need_room(node, &tenants);
    bool evicts = node->config.evicts && may_evict(node, &tenants, policy, is_needed);
    struct store *victim = NULL;
    uint64_t floor = 0;

    /* While there is a stale copy, the volume is made to find that it is full. */
    volume_allow_eviction(node->volume, evicts && tenants.stale == NULL);
    bool is_full = volume_pressure(node->volume) == VOLUME_IS_FULL;
    bool is_stuck = is_full && !evicts && tenants.stale == NULL;

    if (is_full && tenants.stale != NULL && (evicts || is_needed || tenants.copy_count > 0))
        layout_drop(node, tenants.stale);
    else if (volume_victim(node->volume, &victim, &floor))
        floor = raise_floor_for_copy(node, &tenants, victim, floor);
    assert(evicts || victim == NULL);
    node->room.can_discard = tenants.stale != NULL || tenants.copy_count > 0;
    publish(node, victim, floor);

    inherit_evictions(node);
    log_eviction_for_copy(node, &tenants, victim != NULL);
    review_copies(node, &tenants, is_stuck, policy);
    (void)persists(node, &node->room.exhausted_ms,
                   is_stuck && is_needed && tenants.copy_count == 0);
}

struct room_report room_report(const struct node *node)
{
    const struct node_room *room = &node->room;
    struct volume_limit limit = volume_limit(node->volume);
    struct room_report report = {.limit = {max_u64(limit.bytes, 1), limit.keys}};

    for (size_t i = 0; i < node->replica_count; i++) {
        const struct replica *replica = node->replicas[i];
        if (replica->position < 0 || !replica->is_loaded)
            continue;

        struct store_count count = store_count(replica->store);
        report.held.bytes += count.bytes + volume_index_bytes_for(count.items);
        report.held.keys += count.items;
        report.held_share += span_share(replica->span);
    }
    if (node->config.evicts)
        report.flags |= ROOM_EVICTS;
    if (is_evicting(node, limit))
        report.flags |= ROOM_IS_EVICTING;
    if (limit.is_exceeded)
        report.flags |= ROOM_IS_OVER_LIMIT;
    if (room->exhausted_ms != 0 && node->now_ms >= room->exhausted_ms + PATIENCE_MS)
        report.flags |= ROOM_IS_EXHAUSTED;
    return report;
}
