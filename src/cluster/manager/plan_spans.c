/* Splits and merges ranges in the map. The members then do the same to their stores. */
#include "base/memory.h"
#include "cluster/manager/plan.h"

enum { MERGE_NOTICE_MS = 3 * HEARTBEAT_MS };

/* A member makes a new file for each piece, and the requests of all the pieces wait for that. So
 * one map splits no more than this share of the ring, or else one range. */
enum { SPLIT_STEPS = 4 };

bool plan_range_is_quiet(const struct plan *plan, const struct map_range *range)
{
    if (range->joiner != MAP_NO_NODE || range->synced_count != range->member_count ||
        range->member_count == 0 || plan->table->now_ms < plan->merged_until_ms)
        return false;
    for (size_t i = 0; i < range->member_count; i++) {
        const struct node_entry *entry = plan_entry(plan, range->members[i]);
        if (entry->epoch < range->version || node_entry_status(entry, range->span, RANGE_MERGING) ||
            node_entry_status(entry, range->span, RANGE_BEHIND))
            return false;
    }
    return true;
}

static bool can_split(const struct plan *plan, const struct map_range *range)
{
    return range->span.depth < plan->depths.least && plan_range_is_quiet(plan, range);
}

bool plan_is_splitting(const struct plan *plan)
{
    for (size_t i = 0; i < plan->next->range_count; i++)
        if (can_split(plan, &plan->next->ranges[i]))
            return true;
    return false;
}

/* `made` counts the pieces that this pass has made of the ranges before this one. A range that
 * needs another number of copies does not wait for its turn. */
static bool has_turn(const struct plan *plan, const struct map_range *range, size_t made)
{
    return range->target_count != plan->copies_wanted ||
           (plan->split_epoch <= plan->settled_epoch &&
            made * SPLIT_STEPS < (size_t)1 << plan->depths.least);
}

static size_t count_parts(const struct plan *plan, const struct map_range *range, size_t *made)
{
    if (!can_split(plan, range) || !has_turn(plan, range, *made))
        return 1;

    size_t count = (size_t)1 << (plan->depths.least - range->span.depth);
    *made += count;
    return count;
}

static void cut(const struct plan *plan, const struct map_range *range, struct map_range *parts,
                size_t count)
{
    uint64_t first = range->span.first;

    for (size_t i = 0; i < count; i++) {
        parts[i] = *range;
        if (count == 1)
            return;
        parts[i].span = (struct span){first, plan->depths.least};
        parts[i].version = plan->next->epoch;
        first = span_last(parts[i].span) + 1;
    }
}

void plan_split(struct plan *plan)
{
    struct map *next = plan->next;
    size_t total = 0;

    for (size_t i = 0, made = 0; i < next->range_count; i++)
        total += count_parts(plan, &next->ranges[i], &made);
    if (total == next->range_count)
        return;

    struct map_range *ranges = memory_zeroed(total, sizeof *ranges);
    for (size_t i = 0, done = 0, made = 0; i < next->range_count; i++) {
        size_t count = count_parts(plan, &next->ranges[i], &made);
        cut(plan, &next->ranges[i], &ranges[done], count);
        done += count;
    }
    log_info(plan->table->log, "splitting %zu ranges into %zu", next->range_count, total);
    free(next->ranges);
    next->ranges = ranges;
    next->range_count = total;
    plan->split_epoch = next->epoch;
}

static bool is_ready_to_merge(const struct plan *plan, const struct map_range *range)
{
    for (size_t i = 0; i < range->member_count; i++) {
        const struct node_entry *entry = plan_entry(plan, range->members[i]);
        if (!node_table_is_live(plan->table, entry) ||
            node_entry_status(entry, range->span, RANGE_UNUSABLE) ||
            node_entry_status(entry, range->span, RANGE_DAMAGED))
            return false;
    }
    return map_range_is_in_place(range) && plan_range_is_quiet(plan, range) &&
           plan_range_is_settled(plan, range);
}

static bool can_merge(const struct plan *plan, const struct map_range *lower,
                      const struct map_range *upper)
{
    return lower->span.depth > plan->depths.most &&
           span_equal(upper->span, span_half(span_parent(lower->span), true)) &&
           lower->member_count == upper->member_count &&
           memcmp(lower->members, upper->members, lower->member_count * sizeof(uint16_t)) == 0 &&
           is_ready_to_merge(plan, lower) && is_ready_to_merge(plan, upper);
}

void plan_merge(struct plan *plan)
{
    struct map *next = plan->next;
    size_t kept = 0;

    for (size_t i = 0; i < next->range_count; i++) {
        struct map_range range = next->ranges[i];

        if (i + 1 < next->range_count && can_merge(plan, &range, &next->ranges[i + 1])) {
            range.span = span_parent(range.span);
            range.version = next->epoch;
            range.generation = max_u64(range.generation, next->ranges[++i].generation);
        }
        next->ranges[kept++] = range;
    }
    if (kept == next->range_count)
        return;
    log_info(plan->table->log, "merging %zu ranges into %zu", next->range_count, kept);
    next->range_count = kept;
    plan->merged_until_ms = plan->table->now_ms + MERGE_NOTICE_MS;
}
