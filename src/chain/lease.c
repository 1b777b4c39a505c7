#include "chain/lease.h"

#include "base/memory.h"
#include "chain/state.h"

static void hold_for(struct site *site, struct span span, uint64_t node_id)
{
    const struct neighbour *peer = site_neighbour(site, node_id);

    if (peer == NULL || peer->lease.given_until_ms <= site->turn.now_ms)
        return;

    struct hold *hold = memory_zeroed(1, sizeof *hold);
    hold->span = span;
    hold->node_id = node_id;
    hold->epoch = site->map->epoch;
    hold->until_ms = peer->lease.given_until_ms;
    list_append(&site->holds.list, &hold->entry);
}

static void hold_where_dropped(struct site *site, struct span span, uint64_t node_id)
{
    const struct map *map = site->map;
    const struct map_node *member = map_node_by_id(map, node_id);

    for (const struct map_range *range = map_range_of(map, span.first);
         range < map->ranges + map->range_count && span_overlaps(range->span, span); range++) {
        if (member == NULL || map_range_position(range, member->number) < 0)
            hold_for(site, range->span, node_id);
    }
}

void lease_hold_dropped(struct site *site, const struct map *old)
{
    const struct map_node *self = map_node_by_id(old, site->id);

    for (size_t i = 0; self != NULL && i < old->range_count; i++) {
        const struct map_range *range = &old->ranges[i];
        if (map_range_position(range, self->number) < 0)
            continue;
        for (size_t j = 0; j < range->member_count; j++)
            hold_where_dropped(site, range->span, map_node_by_number(old, range->members[j])->id);
    }
}

static uint64_t hold_end_ms(const struct site *site, const struct hold *hold)
{
    const struct neighbour *peer = site_neighbour(site, hold->node_id);

    if (peer == NULL || peer->lease.epoch < hold->epoch)
        return hold->until_ms;
    /* It has seen the new map, and stopped reading. If it was the head, subleases may be out. */
    return min_u64(hold->until_ms, peer->lease.subleased_until_ms);
}

void lease_hold_all(struct site *site, uint64_t until_ms)
{
    site->holds.all_until_ms = max_u64(site->holds.all_until_ms, until_ms);
}

uint64_t lease_held_until_ms(const struct site *site, struct span span)
{
    uint64_t until_ms = site->holds.all_until_ms;

    LIST_EACH(at, &site->holds.list) {
        const struct hold *hold = CONTAINER_OF(at, struct hold, entry);
        if (span_overlaps(hold->span, span))
            until_ms = max_u64(until_ms, hold_end_ms(site, hold));
    }
    return until_ms;
}

void lease_prune_holds(struct site *site)
{
    LIST_EACH(at, &site->holds.list) {
        struct hold *hold = CONTAINER_OF(at, struct hold, entry);
        if (hold_end_ms(site, hold) <= site->turn.now_ms) {
            list_remove(at);
            free(hold);
        }
    }
}

/* A heartbeat renews the lease only if its sender's map is sure to have the same chain: it is no
 * older than the chain, and no newer than ours. Otherwise the last lease runs on. */
static void renew_from(struct replica *replica, size_t position)
{
    const struct site *site = replica->site;
    const struct neighbour *peer =
        site_neighbour_by_number(site, replica->place.range.members[position]);

    if (peer != NULL && peer->lease.epoch >= replica->place.range.version &&
        peer->lease.epoch <= site->map->epoch)
        replica->leases_ms[position] =
            max_u64(replica->leases_ms[position], peer->lease.held_until_ms);
}

void lease_refresh(struct replica *replica)
{
    uint64_t until_ms = GATE_FOREVER;

    if (!replica_is_member(replica))
        return;
    for (size_t i = 0; i < replica->place.range.member_count; i++) {
        if (i == (size_t)replica->place.position)
            continue;
        renew_from(replica, i);
        until_ms = min_u64(until_ms, replica->leases_ms[i]);
    }

    uint64_t old_ms = atomic_load(&replica->gate.leased_until_ms);
    if (until_ms == old_ms)
        return;
    atomic_store(&replica->gate.leased_until_ms, until_ms);
    if (old_ms <= clock_steady_ms(replica->site->env.clock))
        replica_mark_dirty(replica); /* reads may be waiting */
}

void lease_meet(struct lease *lease, uint64_t process_id)
{
    lease->process_id = process_id;
    lease->stamp_ms = 0;
}

struct lease_stamp lease_stamp(const struct site *site, const struct lease *lease)
{
    return (struct lease_stamp){site->map->epoch,
                                site->turn.now_ms,
                                lease->process_id,
                                lease->stamp_ms,
                                site->holds.all_until_ms <= site->turn.now_ms,
                                (uint16_t)max_u64(lease->given_ms, LEASE_MIN_MS)};
}

void lease_hear(struct site *site, struct lease *lease, const struct lease_stamp *stamp)
{
    /* Read afresh: the stamp may have been made after this turn began. */
    uint64_t now_ms = clock_steady_ms(site->env.clock);
    bool is_echo = stamp->echo_process_id == site->process_id && stamp->echo_ms != 0 &&
                   stamp->echo_ms <= now_ms;
    /* A node that names no length also reads none, and takes every lease to be the longest. */
    bool is_old = stamp->lease_ms == 0;

    lease->stamp_ms = stamp->now_ms;
    lease->given_ms =
        is_old ? LEASE_MAX_MS : (uint16_t)timing_lease_ms(site->map->failure_timeout_ms);
    lease->given_until_ms =
        max_u64(lease->given_until_ms, now_ms + timing_lease_wait_ms(lease->given_ms));
    lease->held_until_ms = is_echo ? stamp->echo_ms + (is_old ? LEASE_MAX_MS : stamp->lease_ms) : 0;
    if (stamp->epoch != lease->epoch) {
        lease->epoch = stamp->epoch;
        lease->subleased_until_ms = stamp->has_no_subleases ? 0 : now_ms + SUBLEASE_MS;
        site_mark_dirty(site); /* a hold may end early */
    }
    for (size_t i = 0; i < site->replica_count; i++)
        lease_refresh(site->replicas[i]);
}
