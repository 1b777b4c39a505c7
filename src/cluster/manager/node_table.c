#include "cluster/manager/node_table.h"

#include "base/memory.h"

struct node_entry *node_table_add(struct node_table *table, const struct map_node *node)
{
    struct node_entry *entry = memory_zeroed(1, sizeof *entry);
    size_t at = table->count++;

    assert(node->number < MAP_NODES_MAX && table->by_number[node->number] == NULL);
    entry->node = *node;
    entry->replacement = MAP_NO_NODE;
    entry->largest_bytes = node->capacity_bytes;
    entry->heard_ms = entry->steady_ms = entry->unblocked_ms = entry->dropped_ms = table->now_ms;
    for (; at > 0 && table->entries[at - 1]->node.number > node->number; at--)
        table->entries[at] = table->entries[at - 1];
    table->entries[at] = table->by_number[node->number] = entry;
    return entry;
}

static void free_entry(struct node_entry *entry)
{
    free(entry->reported);
    free(entry->complaints);
    free(entry);
}

static void find_replacement(const struct node_table *table, struct node_entry *entry)
{
    for (size_t i = 0; i < table->count; i++)
        if (!table->entries[i]->node.replaced &&
            map_node_replaces(&table->entries[i]->node, &entry->node))
            entry->replacement = table->entries[i]->node.number;
}

void node_table_load(struct node_table *table, const struct map *map)
{
    table->next_number = map->next_number;
    table->timeout_ms = map->failure_timeout_ms;
    for (size_t i = 0; i < map->node_count; i++)
        node_table_add(table, &map->nodes[i])->dropped_epoch = map->epoch;
    for (size_t i = 0; i < table->count; i++)
        if (table->entries[i]->node.replaced)
            find_replacement(table, table->entries[i]);
}

void node_table_free(struct node_table *table)
{
    for (size_t i = 0; i < table->count; i++)
        free_entry(table->entries[i]);
}

struct node_entry *node_table_find(const struct node_table *table, uint64_t id)
{
    for (size_t i = 0; i < table->count; i++)
        if (table->entries[i]->node.id == id)
            return table->entries[i];
    return NULL;
}

struct node_entry *node_table_at(const struct node_table *table, uint16_t number)
{
    return number < MAP_NODES_MAX ? table->by_number[number] : NULL;
}

struct node_entry *node_table_process(const struct node_table *table, uint16_t number,
                                      uint64_t process_id)
{
    struct node_entry *entry = node_table_at(table, number);

    return entry != NULL && entry->process_id == process_id && !entry->forgotten ? entry : NULL;
}

void node_table_remove(struct node_table *table, size_t position)
{
    assert(position < table->count);
    table->by_number[table->entries[position]->node.number] = NULL;
    free_entry(table->entries[position]);
    for (table->count--; position < table->count; position++)
        table->entries[position] = table->entries[position + 1];
}

static bool same_status(const struct report_range *a, const struct report_range *b)
{
    return span_equal(a->span, b->span) && a->version == b->version && a->status == b->status;
}

static struct range_report track_status(const struct node_table *table,
                                        const struct node_entry *entry,
                                        const struct report_range *range)
{
    const struct range_report *old = range->status == RANGE_COPYING
                                         ? node_entry_status(entry, range->span, RANGE_COPYING)
                                         : NULL;

    if (old != NULL && old->range.copied_bytes <= range->copied_bytes)
        return (struct range_report){*range, old->first_ms, old->first_bytes};
    return (struct range_report){*range, table->now_ms, range->copied_bytes};
}

static bool hear_statuses(const struct node_table *table, struct node_entry *entry,
                          const struct report *report)
{
    bool changed = report->range_count != entry->reported_count;
    struct range_report *reported = NULL;

    if (report->range_count > 0)
        reported = memory_zeroed(report->range_count, sizeof *reported);
    for (size_t i = 0; i < report->range_count; i++) {
        reported[i] = track_status(table, entry, &report->ranges[i]);
        changed = changed || !same_status(&report->ranges[i], &entry->reported[i].range);
    }
    free(entry->reported);
    entry->reported = reported;
    entry->reported_count = report->range_count;
    return changed;
}

/* Returns whether there is anything to act on. */
static bool hear_room(struct node_entry *entry, const struct report *report)
{
    bool changed = report->room.flags != entry->room.flags ||
                   report->room.limit.keys != entry->room.limit.keys;

    entry->room = report->room;
    if (report->capacity_bytes != 0 && report->capacity_bytes != entry->node.capacity_bytes &&
        entry->node.role != ROLE_FRONT) {
        entry->node.capacity_bytes = report->capacity_bytes;
        entry->largest_bytes = max_u64(entry->largest_bytes, report->capacity_bytes);
        changed = true;
    }
    if (changed)
        entry->eviction = EVICTION_UNDECIDED;
    return changed;
}

bool node_table_hear(struct node_table *table, struct node_entry *entry,
                     const struct heartbeat *heartbeat)
{
    const struct report *report = &heartbeat->report;
    bool changed = !entry->connected || !node_table_is_fresh(table, entry) ||
                   heartbeat->epoch != entry->epoch || (heartbeat->leaving && !entry->leaving);

    assert(entry->process_id != 0 && !entry->forgotten);
    if (table->now_ms - entry->heard_ms >= table->timeout_ms)
        entry->steady_ms = table->now_ms;
    entry->heard_ms = table->now_ms;
    entry->connected = true;
    entry->suspicion = SUSPICION_NONE;
    entry->leaving |= heartbeat->leaving;
    entry->epoch = heartbeat->epoch;
    entry->used_bytes = report->used_bytes;
    entry->items = report->items;
    changed |= hear_room(entry, report);
    return hear_statuses(table, entry, report) || changed;
}

bool node_table_is_fresh(const struct node_table *table, const struct node_entry *entry)
{
    return entry->process_id != 0 &&
           table->now_ms - entry->heard_ms <= timing_fresh_ms(table->timeout_ms);
}

bool node_table_is_lost(const struct node_table *table, const struct node_entry *entry)
{
    return entry->suspicion == SUSPICION_DEPOSED ||
           (entry->suspicion == SUSPICION_REFUSING && table->trusts_refusals);
}

bool node_table_is_silent(const struct node_table *table, const struct node_entry *entry)
{
    return node_table_is_lost(table, entry) ||
           (!node_table_is_in_grace(table) && table->now_ms - entry->heard_ms >= table->timeout_ms);
}

bool node_table_is_live(const struct node_table *table, const struct node_entry *entry)
{
    return node_table_is_fresh(table, entry) && entry->connected && !entry->leaving &&
           !entry->forgotten;
}

bool node_table_is_replaced_for_good(const struct node_table *table, const struct node_entry *entry)
{
    return entry->node.replaced && (!entry->node.durable || entry->node.draining ||
                                    table->now_ms - entry->heard_ms >= TOMBSTONE_MS);
}

const struct range_report *node_entry_status(const struct node_entry *entry, struct span span,
                                             enum range_status kind)
{
    for (size_t i = 0; i < entry->reported_count; i++)
        if (entry->reported[i].range.status == kind &&
            span_overlaps(entry->reported[i].range.span, span))
            return &entry->reported[i];
    return NULL;
}

bool node_entry_reports(const struct node_entry *entry, const struct map_range *range,
                        enum range_status kind)
{
    const struct range_report *reported = node_entry_status(entry, range->span, kind);

    return reported != NULL && reported->range.version == range->version &&
           span_equal(reported->range.span, range->span);
}
