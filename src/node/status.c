#include "node/status.h"

#include "cluster/health/health.h"
#include "node/peer.h"
#include "node/state.h"

/* A chain that has not reconfigured this long after a failover should have ended is stuck. */
enum { RECONFIG_MAX_MS = 1000 };

/* From here on a log on disk may have too little garbage to compact, and evict instead. */
enum {
    NEARLY_FULL_PERCENT = 75,
    EVICTING_PERCENT = 40, /* a node that is emptier has only been told that its cache evicts */
};

/* Loading keeps a node so busy that it would slow the chains that it came back to. So it first
 * loads all of its stores, but puts its return off for no longer than this. */
enum { STARTING_MAX_MS = 2000 };

static bool is_starting(const struct node *node)
{
    if (node->site.turn.now_ms >= node->started_ms + STARTING_MAX_MS)
        return false;
    for (size_t i = 0; i < node->site.replica_count; i++) {
        if (!replica_is_loaded(node->site.replicas[i]))
            return true;
    }
    return false;
}

/* These return false if there is nothing to say. */

static bool trouble_of(const struct replica *replica, enum range_status *status)
{
    enum store_status store = store_status(replica->store);
    bool has_part = replica_is_member(replica) || replica_is_joiner(replica);

    if (store == STORE_FAILED || replica->site->versions.failed ||
        (replica_log_stalled_past_ms(replica) != 0 && (has_part || replica_is_loaded(replica)))) {
        *status = RANGE_UNUSABLE;
        return true;
    }
    *status = RANGE_DAMAGED;
    return replica_is_member(replica) &&
           (store == STORE_DAMAGED || replica->log.state == LOG_DIVERGED);
}

static bool progress_of(const struct node *node, const struct replica *replica,
                        enum range_status *status)
{
    if (replica_is_joiner(replica)) {
        /* As a member it would hold its chain up for as long as it has to wait out leases. */
        bool is_caught_up =
            !is_starting(node) &&
            lease_held_until_ms(replica->site, replica->span) <= replica->site->turn.now_ms &&
            replica->receiver.caught_up != 0 &&
            replica_log_synced(replica) >= replica->receiver.caught_up;
        *status = is_caught_up ? RANGE_CAUGHT_UP : RANGE_COPYING;
        return true;
    }
    if (replica->place.position >= replica->place.range.synced_count) {
        *status = RANGE_SYNCED;
        return span_equal(replica->span, replica->place.range.span) &&
               replica_is_established(replica) &&
               replica_log_synced(replica) >= replica->reconfig.term_from;
    }
    if (replica_is_member(replica) && replica->site->lost_power && !replica->reconfig.is_survivor) {
        *status = RANGE_BEHIND;
        return true;
    }
    *status = RANGE_MERGING;
    return replica_is_member(replica) && replica->span.depth > replica->place.range.span.depth;
}

static bool status_of(const struct node *node, const struct map_range *range,
                      enum range_status *status)
{
    struct replica *first = site_replica(&node->site, range->span.first);

    if (node->room.lacking_bytes != 0 && map_range_position(range, node->site.number) < 0) {
        *status = RANGE_NO_ROOM;
        return true;
    }
    for (uint64_t hash = range->span.first;;) {
        struct replica *piece = site_replica(&node->site, hash);
        if (piece == NULL) {
            *status = RANGE_DAMAGED;
            return map_range_position(range, node->site.number) >= 0;
        }
        if (trouble_of(piece, status))
            return true;
        if (span_last(piece->span) >= span_last(range->span))
            return progress_of(node, first, status);
        hash = span_last(piece->span) + 1;
    }
}

static void report_range(const struct node *node, const struct map_range *range,
                         struct report *report)
{
    const struct replica *replica = site_replica(&node->site, range->span.first);
    enum range_status status;

    if (report->range_count == REPORT_RANGES_MAX || !status_of(node, range, &status))
        return;

    struct report_range *entry = &report->ranges[report->range_count++];
    *entry = (struct report_range){
        .span = range->span, .version = range->version, .status = (uint8_t)status};
    if (status == RANGE_NO_ROOM)
        entry->total_bytes = node->room.lacking_bytes;
    if (status == RANGE_COPYING && replica_is_loaded(replica)) {
        entry->copied_bytes = store_count(replica->store).bytes;
        entry->total_bytes = max_u64(replica->receiver.header.total_bytes, entry->copied_bytes);
    }
}

/* These come last, so that they crowd out nothing else. One that is loading counts as the oldest,
 * which is still better than none. */
static void report_stale_copies(const struct node *node, struct report *report)
{
    for (size_t i = 0; i < node->site.replica_count && report->range_count < REPORT_RANGES_MAX;
         i++) {
        const struct replica *replica = node->site.replicas[i];
        enum store_status store = store_status(replica->store);

        if (replica_is_member(replica) || (store != STORE_READY && store != STORE_LOADING))
            continue;
        report->ranges[report->range_count++] = (struct report_range){
            .span = replica->span,
            .status = RANGE_STALE,
            .last_record = store == STORE_LOADING ? 1 : store_progress(replica->store).last};
    }
}

static bool is_cut_off(const struct replica *replica, const struct report *report)
{
    for (size_t i = 0; i < report->unreachable_count; i++)
        if (map_range_position(&replica->place.range, report->unreachable[i]) >= 0)
            return true;
    return false;
}

/* The worst that holds for a member, or OBSERVED_UP if all is well. */
static enum observation_kind examine_member(const struct replica *replica,
                                            const struct volume_stats *stats,
                                            const struct report *report)
{
    enum store_status store = store_status(replica->store);

    if (store == STORE_LOADING)
        return OBSERVED_LOADING;
    if (stats->is_stalled)
        return OBSERVED_DISK_FULL;
    if (store == STORE_FAILED || replica->site->versions.failed ||
        replica_log_stalled_past_ms(replica) == LOG_BLOCKING_MAX_MS)
        return OBSERVED_DISK_FAILS;
    if (is_cut_off(replica, report))
        return OBSERVED_CUT_OFF;
    if (store != STORE_READY)
        return OBSERVED_DAMAGED;
    if (!replica_is_established(replica))
        return replica->reconfig.waiting_ticks >
                       (timing_failover_ms(replica->site->map->failure_timeout_ms) +
                        RECONFIG_MAX_MS) /
                           HEARTBEAT_MS
                   ? OBSERVED_STUCK
                   : OBSERVED_FORMING;
    return span_equal(replica->span, replica->place.range.span) ? OBSERVED_UP : OBSERVED_RESHAPING;
}

static void examine_members(const struct node *node, const struct volume_stats *stats,
                            struct report *report)
{
    for (size_t i = 0; i < node->site.replica_count; i++) {
        struct replica *replica = node->site.replicas[i];
        enum observation_kind kind =
            !replica_is_member(replica) ? OBSERVED_UP : examine_member(replica, stats, report);

        if (kind != OBSERVED_UP)
            report_add_observation(
                report, (struct observation){.span = replica->span, .kind = (uint8_t)kind});
    }
}

static void examine_volume(const struct volume_stats *stats, struct report *report)
{
    uint64_t percent = (uint64_t)(100 * room_fullness(report->room.held, report->room.limit));

    if ((report->room.flags & ROOM_IS_EVICTING) && percent >= EVICTING_PERCENT)
        report_add_observation(report, (struct observation){.kind = OBSERVED_EVICTING});
    if (report->room.flags & ROOM_IS_OVER_LIMIT)
        report_add_observation(
            report, (struct observation){.kind = OBSERVED_OVER_LIMIT, .amount = stats->log_bytes});
    else if (percent >= NEARLY_FULL_PERCENT)
        report_add_observation(
            report, (struct observation){.kind = OBSERVED_NEARLY_FULL, .amount = percent});
    if (stats->scrub.damages > 0)
        report_add_observation(report, (struct observation){.kind = OBSERVED_SCRUB_DAMAGE,
                                                            .amount = stats->scrub.damages});
    if (stats->capacity_bytes < stats->configured_bytes)
        report_add_observation(report, (struct observation){.kind = OBSERVED_DISK_SHORT,
                                                            .amount = stats->configured_bytes -
                                                                      stats->capacity_bytes});
}

static void count_replica(const struct replica *replica, struct node_stats *stats)
{
    enum store_status store = store_status(replica->store);
    struct store_count count =
        replica_is_loaded(replica) ? store_count(replica->store) : (struct store_count){0};

    stats->is_loading |= store == STORE_LOADING;
    stats->local_items += count.items;
    stats->local_bytes += count.bytes;
    if (replica_is_joiner(replica) && replica->receiver.caught_up == 0)
        stats->catch_up_bytes +=
            max_u64(replica->receiver.header.total_bytes, count.bytes) - count.bytes;
    if (!replica_is_member(replica))
        return;
    stats->ranges_loading += store == STORE_LOADING;
    stats->ranges_damaged += store == STORE_DAMAGED;
    stats->ranges_failed += store == STORE_FAILED;
    stats->lag_ms = max_u64(stats->lag_ms, commit_lag_ms(replica));
    if (!replica_is_head(replica))
        return;
    stats->head_items += count.items;
    stats->head_bytes += count.bytes;
    stats->uncommitted_bytes += kv_range_of(replica)->queues.window_bytes;
}

static struct node_stats count_replicas(const struct node *node)
{
    struct node_stats stats = {.local_ranges = node->site.replica_count};

    for (size_t i = 0; i < node->site.replica_count; i++)
        count_replica(node->site.replicas[i], &stats);
    return stats;
}

static void report_secret(struct secret_progress progress, struct report *report)
{
    if (progress.lacking_count == 0)
        return;
    report_add_observation(report, (struct observation){.kind = OBSERVED_SECRET_LACKING,
                                                        .amount = progress.lacking_count});
    report_add_observation(report, (struct observation){.kind = OBSERVED_SECRET_AWAITED,
                                                        .amount = progress.lacking_number});
}

void status_report(const struct node *node, struct report *report)
{
    struct volume_stats stats;

    report_secret(node->secret_progress, report);
    if (node->site.volume == NULL)
        return;
    volume_get_stats(node->site.volume, &stats);
    report->capacity_bytes = stats.capacity_bytes;
    report->used_bytes = stats.log_bytes;
    report->items = count_replicas(node).local_items;
    report->room = room_report(node);
    for (size_t i = 0; i < node->site.map->range_count; i++) {
        if (site_is_involved(&node->site, &node->site.map->ranges[i]))
            report_range(node, &node->site.map->ranges[i], report);
    }
    report_stale_copies(node, report);
    peers_report(node, report);
    examine_volume(&stats, report);
    examine_members(node, &stats, report);
}

static struct map_health judge_health(const struct node *node)
{
    struct admin_reply status = {0};
    struct health health;

    map_assign(&status.map, node->site.map);
    membership_observe(node->membership, &status.viewpoint);
    health_judge(&health, &status);

    struct map_health summary = health.summary;
    health_free(&health);
    admin_reply_free(&status);
    return summary;
}

void status_get_stats(const struct node *node, struct node_stats *stats)
{
    *stats = count_replicas(node);
    stats->health = judge_health(node);
    stats->memory_bytes = node->kv.config.memory_bytes;
    stats->hears_manager = membership_hears_manager(node->membership);
    stats->was_drained = membership_was_drained(node->membership);
    stats->id = node->site.id;
    stats->evictions = node->kv.evicted.evictions;
    stats->rescues = node->kv.evicted.rescues;
    if (node->site.volume != NULL) {
        volume_get_stats(node->site.volume, &stats->volume);
        stats->room = room_report(node);
    }
    if (node->site.map == NULL)
        return;
    stats->epoch = node->site.map->epoch;
    stats->ranges = node->site.map->range_count;
    stats->replicas = node->site.map->replicas;
}
