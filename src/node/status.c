#include "node/status.h"

#include "chain/commit.h"
#include "cluster/health/health.h"
#include "node/layout.h"
#include "node/state.h"

/* How long a replica may wait for its disk before the chain is better off without it. */
enum {
    LOADING_MAX_MS = 500,
    BLOCKING_MAX_MS = 3000,    /* a read or a sync that writes are waiting for */
    BACKGROUND_MAX_MS = 15000, /* a sync that they are not */
};

/* A chain forms in milliseconds, once the leases of its dropped members have run out. */
enum { FORMING_MAX_MS = 3000 };

/* From here on a log on disk may have too little garbage to compact, and evict instead. */
enum {
    NEARLY_FULL_PERCENT = 75,
    EVICTING_PERCENT = 40, /* a node that is emptier has only been told that its cache evicts */
};

static uint64_t patience_ms(const struct replica *replica)
{
    if (!replica->is_loaded)
        return replica->is_joiner ? BACKGROUND_MAX_MS : LOADING_MAX_MS;
    if (replica->wait.pending > 0)
        return BLOCKING_MAX_MS;
    if (store_progress(replica->store).synced >= replica->sync_asked)
        return 0;
    return replica->node->config.sync == SYNC_ALWAYS ? BLOCKING_MAX_MS : BACKGROUND_MAX_MS;
}

static bool is_stalled(struct replica *replica)
{
    uint64_t now_ms = replica->node->now_ms;
    uint64_t limit_ms = patience_ms(replica);

    if (limit_ms == 0)
        replica->stalled_ms = 0;
    else if (replica->stalled_ms == 0)
        replica->stalled_ms = now_ms;
    return limit_ms != 0 && now_ms > replica->stalled_ms + limit_ms;
}

/* These return false if there is nothing to say. */

static bool trouble_of(struct replica *replica, enum range_status *news)
{
    enum store_status status = store_status(replica->store);
    bool has_part = replica->position >= 0 || replica->is_joiner;

    if (status == STORE_FAILED || replica->node->versions.failed ||
        (is_stalled(replica) && (has_part || replica->is_loaded))) {
        *news = RANGE_UNUSABLE;
        return true;
    }
    *news = RANGE_DAMAGED;
    return replica->position >= 0 && (status == STORE_DAMAGED || replica->is_broken);
}

static bool progress_of(const struct replica *replica, enum range_status *news)
{
    if (replica->is_joiner) {
        bool is_caught_up = replica->caught_up != 0 && commit_synced(replica) >= replica->caught_up;
        *news = is_caught_up ? RANGE_CAUGHT_UP : RANGE_COPYING;
        return true;
    }
    if (replica->position >= replica->range.synced_count) {
        *news = RANGE_SYNCED;
        return span_equal(replica->span, replica->range.span) && replica_is_established(replica) &&
               commit_synced(replica) >= replica->term;
    }
    if (replica->position >= 0 && replica->node->lost_power && !replica->is_survivor) {
        *news = RANGE_BEHIND;
        return true;
    }
    *news = RANGE_MERGING;
    return replica->position >= 0 && replica->span.depth > replica->range.span.depth;
}

static bool news_of(struct node *node, const struct map_range *range, enum range_status *news)
{
    struct replica *first = layout_find(node, range->span.first);

    if (node->room.unfitted_bytes != 0 && map_range_position(range, node->number) < 0) {
        *news = RANGE_NO_ROOM;
        return true;
    }
    for (uint64_t hash = range->span.first;;) {
        struct replica *piece = layout_find(node, hash);
        if (piece == NULL) {
            *news = RANGE_DAMAGED;
            return map_range_position(range, node->number) >= 0;
        }
        if (trouble_of(piece, news))
            return true;
        if (span_last(piece->span) >= span_last(range->span))
            return progress_of(first, news);
        hash = span_last(piece->span) + 1;
    }
}

static void report_range(struct node *node, const struct map_range *range, struct report *report)
{
    const struct replica *replica = layout_find(node, range->span.first);
    enum range_status news;

    if (report->range_count == REPORT_RANGES_MAX || !news_of(node, range, &news))
        return;

    struct report_range *entry = &report->ranges[report->range_count++];
    *entry = (struct report_range){
        .span = range->span, .version = range->version, .status = (uint8_t)news};
    if (news == RANGE_NO_ROOM)
        entry->total_bytes = node->room.unfitted_bytes;
    if (news == RANGE_COPYING && replica->is_loaded) {
        entry->copied_bytes = store_count(replica->store).bytes;
        entry->total_bytes = max_u64(replica->intake.lead.total_bytes, entry->copied_bytes);
    }
}

/* These come last, so that they crowd out no other news. One that is loading counts as the oldest,
 * which is still better than none. */
static void report_stale_copies(const struct node *node, struct report *report)
{
    for (size_t i = 0; i < node->replica_count && report->range_count < REPORT_RANGES_MAX; i++) {
        const struct replica *replica = node->replicas[i];
        enum store_status status = store_status(replica->store);

        if (replica->position >= 0 || (status != STORE_READY && status != STORE_LOADING))
            continue;
        report->ranges[report->range_count++] = (struct report_range){
            .span = replica->span,
            .status = RANGE_STALE,
            .last_record = status == STORE_LOADING ? 1 : store_progress(replica->store).last};
    }
}

static struct store_count count_local(const struct node *node)
{
    struct store_count total = {0};

    for (size_t i = 0; i < node->replica_count; i++) {
        if (!node->replicas[i]->is_loaded)
            continue;
        struct store_count count = store_count(node->replicas[i]->store);
        total.items += count.items;
        total.bytes += count.bytes;
    }
    return total;
}

static bool is_cut_off(const struct replica *replica, const struct report *report)
{
    for (size_t i = 0; i < report->unreachable_count; i++)
        if (map_range_position(&replica->range, report->unreachable[i]) >= 0)
            return true;
    return false;
}

/* The worst that holds for a member, or OBSERVED_UP if all is well. */
static enum observation_kind examine_member(struct replica *replica,
                                            const struct volume_stats *stats,
                                            const struct report *report)
{
    enum store_status status = store_status(replica->store);

    if (status == STORE_LOADING)
        return OBSERVED_LOADING;
    if (stats->is_stalled)
        return OBSERVED_DISK_FULL;
    if (status == STORE_FAILED || replica->node->versions.failed ||
        (patience_ms(replica) == BLOCKING_MAX_MS && is_stalled(replica)))
        return OBSERVED_DISK_FAILS;
    if (is_cut_off(replica, report))
        return OBSERVED_CUT_OFF;
    if (status != STORE_READY)
        return OBSERVED_DAMAGED;
    if (!replica_is_established(replica))
        return replica->unsettled_ticks > FORMING_MAX_MS / HEARTBEAT_MS ? OBSERVED_STUCK
                                                                        : OBSERVED_FORMING;
    return span_equal(replica->span, replica->range.span) ? OBSERVED_UP : OBSERVED_RESHAPING;
}

static void examine_members(const struct node *node, const struct volume_stats *stats,
                            struct report *report)
{
    for (size_t i = 0; i < node->replica_count; i++) {
        struct replica *replica = node->replicas[i];
        enum observation_kind kind =
            replica->position < 0 ? OBSERVED_UP : examine_member(replica, stats, report);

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

void status_report(struct node *node, struct report *report)
{
    struct volume_stats stats;

    if (node->volume == NULL)
        return;
    volume_get_stats(node->volume, &stats);
    report->capacity_bytes = stats.capacity_bytes;
    report->used_bytes = stats.log_bytes;
    report->items = count_local(node).items;
    report->room = room_report(node);
    for (size_t i = 0; i < node->map->range_count; i++) {
        if (core_is_involved(node, &node->map->ranges[i]))
            report_range(node, &node->map->ranges[i], report);
    }
    report_stale_copies(node, report);
    peers_report(node, report);
    examine_volume(&stats, report);
    examine_members(node, &stats, report);
}

static void add_replica(const struct replica *replica, struct node_stats *stats)
{
    enum store_status status = store_status(replica->store);
    struct store_count count =
        replica->is_loaded ? store_count(replica->store) : (struct store_count){0};

    stats->is_loading |= status == STORE_LOADING;
    if (replica->is_joiner && replica->caught_up == 0)
        stats->catch_up_bytes +=
            max_u64(replica->intake.lead.total_bytes, count.bytes) - count.bytes;
    if (replica->position < 0)
        return;
    stats->ranges_loading += status == STORE_LOADING;
    stats->ranges_damaged += status == STORE_DAMAGED;
    stats->ranges_failed += status == STORE_FAILED;
    if (replica_committed(replica) < min_u64(replica->awaited, replica->applied))
        stats->lag_ms = max_u64(stats->lag_ms, replica->node->now_ms - replica->awaited_ms);
    if (!replica_is_head(replica))
        return;
    stats->head_items += count.items;
    stats->head_bytes += count.bytes;
    stats->uncommitted_bytes += replica->window_bytes;
}

static struct map_health judge_health(const struct node *node)
{
    struct admin_reply status = {0};
    struct health health;

    map_assign(&status.map, node->map);
    membership_observe(node->membership, &status.viewpoint);
    health_judge(&health, &status);

    struct map_health summary = health.summary;
    health_free(&health);
    admin_reply_free(&status);
    return summary;
}

void status_get_stats(struct node *node, struct node_stats *stats)
{
    struct store_count count = count_local(node);

    *stats = (struct node_stats){
        .health = judge_health(node),
        .local_ranges = node->replica_count,
        .local_items = count.items,
        .local_bytes = count.bytes,
        .memory_bytes = node->config.memory_bytes,
        .hears_manager = membership_hears_manager(node->membership),
        .was_drained = membership_was_drained(node->membership),
        .id = node->id,
        .evictions = node->evictions,
        .rescues = node->rescues,
    };
    for (size_t i = 0; i < node->replica_count; i++)
        add_replica(node->replicas[i], stats);
    if (node->volume != NULL) {
        volume_get_stats(node->volume, &stats->volume);
        stats->room = room_report(node);
    }
    if (node->map == NULL)
        return;
    stats->epoch = node->map->epoch;
    stats->ranges = node->map->range_count;
    stats->replicas = node->map->replicas;
}
