#include "node/room.h"

#include <inttypes.h>

#include "node/state.h"

enum {
    NEED_MS = 2000,              /* for so long after a write, a shortage is put down to it */
    GRACE_MS = 5 * HEARTBEAT_MS, /* for the manager's word, before a shortage is acted on */
    LACKING_MS = 10 * 1000,
};

/* What the replicas hold that could be given up, and what they are waiting to store. */
struct room_users {
    struct replica *stale; /* any one, or NULL */
    size_t copy_count;
    bool shares_a_chain;
    uint64_t uncopied_bytes;
    uint64_t demand_bytes; /* of the largest write that is waiting */
};

static bool is_stale(const struct replica *replica)
{
    return !replica_is_member(replica) && !replica_is_joiner(replica) &&
           replica->place.range.version != 0;
}

static uint64_t uncopied_bytes(const struct replica *joiner)
{
    uint64_t total_bytes = joiner->receiver.header.total_bytes;

    return total_bytes - min_u64(store_count(joiner->store).bytes, total_bytes);
}

static struct room_users survey(const struct node *node)
{
    struct room_users users = {0};

    for (size_t i = 0; i < node->site.replica_count; i++) {
        struct replica *replica = node->site.replicas[i];

        if (is_stale(replica))
            users.stale = replica;
        users.shares_a_chain |= replica_is_member(replica) && replica->place.range.member_count > 1;
        users.demand_bytes = max_u64(users.demand_bytes, replica_demand_bytes(replica));
        users.copy_count += replica_is_joiner(replica);
        if (replica_is_joiner(replica) && replica_is_loaded(replica))
            users.uncopied_bytes += uncopied_bytes(replica);
    }
    return users;
}

void room_set_memory_limit(struct node *node, uint64_t memory_bytes)
{
    if (memory_bytes < node->kv.config.memory_bytes)
        node->site.turn.has_client_writes = true;
    node->kv.config.memory_bytes = memory_bytes;
    if (node->site.volume != NULL)
        volume_set_memory_limit(node->site.volume, memory_bytes);
}

/* Once a write has made room short, it is needed until there is enough again. */
static bool clients_need_room(struct node *node, const struct room_users *users)
{
    struct node_room *room = &node->room;
    bool goes_on = node->site.turn.now_ms < room->needed_until_ms &&
                   volume_pressure(node->site.volume) != VOLUME_HAS_ROOM;

    if (node->site.turn.has_client_writes || users->demand_bytes > 0 || goes_on)
        room->needed_until_ms = node->site.turn.now_ms + NEED_MS;
    node->site.turn.has_client_writes = false;
    return node->site.turn.now_ms < room->needed_until_ms;
}

static enum eviction_policy policy_of(const struct node *node, const struct room_users *users)
{
    enum eviction_policy policy = membership_eviction_policy(node->membership);

    if (policy != EVICTION_UNDECIDED)
        return policy;
    return users->shares_a_chain && volume_limit(node->site.volume).is_exceeded
               ? EVICTION_FORBIDDEN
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
        evict_set_routine(&node->kv);
}

static bool may_evict(const struct node *node, const struct room_users *users,
                      enum eviction_policy policy, bool is_needed)
{
    if (node->site.is_lone)
        return true;
    if (users->copy_count > 0)
        return eviction_is_for_copies(policy);
    return is_needed && policy != EVICTION_FORBIDDEN;
}

/* Keeps `*since_ms`, and returns whether the condition has held for long enough to act on. */
static bool time_condition(const struct node *node, uint64_t *since_ms, bool holds)
{
    if (!holds)
        *since_ms = 0;
    else if (*since_ms == 0)
        *since_ms = node->site.turn.now_ms;
    return holds && node->site.turn.now_ms >= *since_ms + GRACE_MS;
}

static bool copies_are_blocked(const struct node *node, const struct room_users *users)
{
    struct headroom room = headroom_for_copies(&node->site);

    return room.share_bytes == 0 || room.keys == 0 || users->demand_bytes > room.bytes;
}

static void review_copies(struct node *node, const struct room_users *users, bool is_stuck,
                          enum eviction_policy policy)
{
    struct node_room *room = &node->room;
    bool is_blocked = users->copy_count > 0 && is_stuck && copies_are_blocked(node, users);

    if (node->site.turn.now_ms >= room->lacking_until_ms ||
        (eviction_is_for_copies(policy) && node->config.evicts))
        room->lacking_bytes = 0;
    if (!time_condition(node, &room->copy_blocked_ms, is_blocked) || room->lacking_bytes != 0)
        return;
    room->lacking_bytes = max_u64(users->uncopied_bytes, 1);
    room->lacking_until_ms = node->site.turn.now_ms + LACKING_MS;
    node->site.turn.report_is_due = true;
    log_warning(node->site.env.log,
                "there is no room for the last %" PRIu64 " KB of a copy, so it waits; give this "
                "node a larger %s, or add a node",
                room->lacking_bytes / KIB + 1,
                node->site.room.own.keys == 0 || node->site.env.disk == NULL ? "-m"
                                                                             : "--store-size");
}

static void log_eviction_for_copy(struct node *node, const struct room_users *users, bool evicts)
{
    if (evicts && users->copy_count > 0 && !node->room.evicts_for_copy)
        log_warning(node->site.env.log,
                    "this node is evicting to make room for copies, which still lack %" PRIu64
                    " KB; with a larger store, or more nodes, it would not have to",
                    users->uncopied_bytes / KIB + 1);
    node->room.evicts_for_copy = users->copy_count > 0 && (evicts || node->room.evicts_for_copy);
}

/* Each eviction takes several round trips. A segment at a time, busy writers would keep ahead of a
 * joiner for ever, so it asks at once for its part of all that the copies have no room for. */
static uint64_t raise_floor_for_copy(const struct node *node, const struct room_users *users,
                                     const struct store *victim, uint64_t floor)
{
    uint64_t needed_bytes = users->uncopied_bytes;
    uint64_t limit_bytes = volume_limit(node->site.volume).bytes;

    if (!replica_is_joiner(site_replica(&node->site, store_span(victim).first)))
        return floor;
    for (size_t i = 0; i < node->site.replica_count; i++) {
        if (replica_is_loaded(node->site.replicas[i]))
            needed_bytes += store_count(node->site.replicas[i]->store).bytes;
    }
    if (needed_bytes <= limit_bytes)
        return floor;
    return max_u64(floor,
                   store_floor_for_bytes(victim, (needed_bytes - limit_bytes) / users->copy_count));
}

/* Any more room may be what a write is waiting for. Less matters when it passes a power of two. */
static bool has_changed(uint64_t room, uint64_t old)
{
    return room > old || (room ^ old) > room;
}

static void publish(struct site *site, bool can_free, struct store *victim, uint64_t floor)
{
    struct site_room old = site->room;
    const struct headroom *own = &site->room.own;

    site->room = (struct site_room){.can_free = can_free, .victim = victim, .victim_floor = floor};
    site->room.own = headroom_own(site);
    if (victim != old.victim || floor != old.victim_floor || own->is_tight != old.own.is_tight ||
        own->will_grow != old.own.will_grow || has_changed(own->bytes, old.own.bytes) ||
        has_changed(own->spare_bytes, old.own.spare_bytes) || has_changed(own->keys, old.own.keys))
        site_mark_dirty(site);
}

void room_review(struct node *node)
{
    struct room_users users = survey(node);
    enum eviction_policy policy = policy_of(node, &users);
    bool is_needed = clients_need_room(node, &users);
    bool evicts = node->config.evicts && may_evict(node, &users, policy, is_needed);
    struct store *victim = NULL;
    uint64_t floor = 0;

    /* While there is a stale copy, the volume is made to find that it is full. */
    volume_allow_eviction(node->site.volume, evicts && users.stale == NULL);
    bool is_full = volume_pressure(node->site.volume) == VOLUME_IS_FULL;
    bool is_stuck = is_full && !evicts && users.stale == NULL;

    if (is_full && users.stale != NULL && (evicts || is_needed || users.copy_count > 0))
        layout_drop(node, users.stale);
    else if (volume_victim(node->site.volume, &victim, &floor))
        floor = raise_floor_for_copy(node, &users, victim, floor);
    assert(evicts || victim == NULL);
    publish(&node->site, node->config.evicts || users.stale != NULL || users.copy_count > 0, victim,
            floor);

    inherit_evictions(node);
    log_eviction_for_copy(node, &users, victim != NULL);
    review_copies(node, &users, is_stuck, policy);
    (void)time_condition(node, &node->room.exhausted_ms,
                         is_stuck && is_needed && users.copy_count == 0);
}

struct room_report room_report(const struct node *node)
{
    const struct node_room *room = &node->room;
    struct volume_limit limit = volume_limit(node->site.volume);
    struct room_report report = {.limit = {max_u64(limit.bytes, 1), limit.keys}};

    for (size_t i = 0; i < node->site.replica_count; i++) {
        const struct replica *replica = node->site.replicas[i];
        if (!replica_is_member(replica) || !replica_is_loaded(replica))
            continue;

        struct store_count count = store_count(replica->store);
        report.held.bytes += count.bytes + volume_index_bytes_for(count.items);
        report.held.keys += count.items;
        report.held_share += span_share(replica->span);
    }
    if (node->config.evicts)
        report.flags |= ROOM_EVICTS;
    if (evict_is_routine(&node->kv))
        report.flags |= ROOM_IS_EVICTING;
    if (limit.is_exceeded)
        report.flags |= ROOM_IS_OVER_LIMIT;
    if (room->exhausted_ms != 0 && node->site.turn.now_ms >= room->exhausted_ms + GRACE_MS)
        report.flags |= ROOM_IS_EXHAUSTED;
    return report;
}
