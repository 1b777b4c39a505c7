/* Telling a broken link between two live nodes from a node that has died or paused. */
#include "base/memory.h"
#include "cluster/manager/node_table.h"

enum {
    /* A node that wakes from a pause complains of everyone for a moment. */
    COMPLAINT_PATIENCE_MS = 2 * HEARTBEAT_MS,
    /* A link that was broken must stay whole for this long, so that chains do not flap with it. */
    COMPLAINT_MEMORY_MS = 3000,
    COMPLAINTS_MAX = 2 * REPORT_UNREACHABLE_MAX,
};

static struct complaint *find_complaint(const struct node_entry *entry, uint16_t number)
{
    for (size_t i = 0; i < entry->complaint_count; i++)
        if (entry->complaints[i].number == number)
            return &entry->complaints[i];
    return NULL;
}

const struct complaint *node_entry_complaint(const struct node_entry *entry,
                                             const struct node_entry *about)
{
    return find_complaint(entry, about->node.number);
}

static void hear_complaint(const struct node_table *table, struct node_entry *entry,
                           uint16_t number)
{
    struct complaint *complaint = find_complaint(entry, number);

    if (complaint == NULL) {
        if (entry->complaint_count == COMPLAINTS_MAX || number == entry->node.number)
            return;
        entry->complaints =
            memory_resize(entry->complaints, entry->complaint_count + 1, sizeof *complaint);
        complaint = &entry->complaints[entry->complaint_count++];
        *complaint = (struct complaint){.number = number, .first_ms = table->now_ms};
    }
    complaint->standing = true;
    complaint->last_ms = table->now_ms;
}

void node_table_hear_complaints(const struct node_table *table, struct node_entry *entry,
                                const struct report *report)
{
    size_t kept = 0;

    for (size_t i = 0; i < entry->complaint_count; i++)
        entry->complaints[i].standing = false;
    for (size_t i = 0; i < report->unreachable_count; i++)
        hear_complaint(table, entry, report->unreachable[i]);
    for (size_t i = 0; i < entry->complaint_count; i++) {
        struct complaint *complaint = &entry->complaints[i];
        if (complaint->standing ||
            (complaint->confirmed && table->now_ms - complaint->last_ms < COMPLAINT_MEMORY_MS))
            entry->complaints[kept++] = *complaint;
    }
    entry->complaint_count = kept;
}

static bool is_steady(const struct node_table *table, const struct node_entry *entry)
{
    return node_table_is_live(table, entry) &&
           table->now_ms - entry->steady_ms >= table->timeout_ms;
}

static void judge_link(struct node_table *table, struct node_entry *entry,
                       struct complaint *complaint)
{
    struct node_entry *other = node_table_at(table, complaint->number);

    if (other == NULL || !is_steady(table, entry) || !is_steady(table, other)) {
        complaint->confirmed = false;
        complaint->first_ms = table->now_ms;
        return;
    }
    if (!complaint->confirmed && !node_table_is_in_grace(table) &&
        complaint->last_ms >= complaint->first_ms + COMPLAINT_PATIENCE_MS) {
        complaint->confirmed = true;
        log_warning(table->log,
                    "node %s cannot reach %s, though both are up; check the network between them",
                    entry->node.peer_address, other->node.peer_address);
    }
    entry->broken_links += complaint->confirmed;
    other->broken_links += complaint->confirmed;
}

void node_table_judge_links(struct node_table *table)
{
    for (size_t i = 0; i < table->count; i++)
        table->entries[i]->broken_links = 0;
    for (size_t i = 0; i < table->count; i++)
        for (size_t j = 0; j < table->entries[i]->complaint_count; j++)
            judge_link(table, table->entries[i], &table->entries[i]->complaints[j]);
}
