/* Which processes the manager admits: known nodes, new ones, and new ones at old addresses. */
#include <inttypes.h>

#include "cluster/manager/node_table.h"

/* A process that has just died can look alive, so a claim on its id or address waits until it has
 * either hung up, fallen silent, or been heard well after the claim was made. */
static enum admission contest(const struct node_table *table, const struct node_entry *holder,
                              uint64_t asked_ms)
{
    if (!holder->connected || node_table_is_silent(table, holder))
        return ADMISSION_GRANTED;
    return holder->heard_ms > asked_ms + table->timeout_ms ? ADMISSION_REFUSED : ADMISSION_PENDING;
}

static void start_process(struct node_table *table, struct node_entry *entry,
                          const struct introduction *introduction)
{
    struct map_node node = introduction->node;

    node.number = entry->node.number;
    node.capacity_bytes = entry->node.capacity_bytes;
    node.down = entry->node.down;
    node.draining = entry->node.draining;
    node.replaced = false;
    entry->node = node;
    entry->replacement = MAP_NO_NODE;
    entry->process_id = introduction->process_id;
    entry->release = introduction->release;
    entry->leaving = false;
    entry->reported_count = entry->complaint_count = 0;
    entry->steady_ms = entry->unblocked_ms = table->now_ms;
    entry->resting_until_ms = entry->rejoins_at_ms = 0;
}

void node_table_explain_twin(struct error *error, uint64_t id, const char *address)
{
    error_set(error,
              "duplicate identity: node %016" PRIx64 " is already running at %s; "
              "a copy of a data directory cannot run beside the original",
              id, address);
}

static enum admission contest_address(const struct node_table *table, const struct map_node *node,
                                      uint64_t asked_ms, struct error *error)
{
    for (size_t i = 0; i < table->count; i++) {
        if (strcmp(table->entries[i]->node.peer_address, node->peer_address) != 0)
            continue;
        enum admission admission = contest(table, table->entries[i], asked_ms);
        if (admission == ADMISSION_REFUSED)
            error_set(error,
                      "another running node has the peer address %s; "
                      "give each its own --peer-advertise",
                      node->peer_address);
        if (admission != ADMISSION_GRANTED)
            return admission;
    }
    return ADMISSION_GRANTED;
}

static enum admission admit_known(struct node_table *table, struct node_entry *entry,
                                  const struct introduction *introduction, uint64_t asked_ms,
                                  struct error *error)
{
    if (entry->process_id == introduction->process_id)
        return ADMISSION_GRANTED;

    enum admission admission = contest(table, entry, asked_ms);
    if (admission == ADMISSION_REFUSED)
        node_table_explain_twin(error, entry->node.id, entry->node.peer_address);
    if (admission == ADMISSION_GRANTED && entry->node.replaced)
        admission = contest_address(table, &introduction->node, asked_ms, error);
    if (admission == ADMISSION_GRANTED)
        start_process(table, entry, introduction);
    return admission;
}

static void replace_at_address(struct node_table *table, struct node_entry *replacement)
{
    for (size_t i = 0; i < table->count; i++) {
        struct node_entry *old = table->entries[i];
        if (old == replacement || !map_node_replaces(&replacement->node, &old->node))
            continue;
        old->replacement = replacement->node.number;
        /* A guess until it reports, so that it takes the old one's ranges before others do. */
        if (replacement->node.role != ROLE_FRONT && old->node.role != ROLE_FRONT)
            replacement->largest_bytes = replacement->node.capacity_bytes =
                old->node.capacity_bytes;
        if (old->node.replaced)
            continue;
        old->node.replaced = old->node.down = true;
        old->connected = false;
        old->process_id = 0;
        log_notice(table->log, "%s is a new node now; it replaces node %016" PRIx64,
                   old->node.peer_address, old->node.id);
    }
}

static struct node_entry *admit_new(struct node_table *table,
                                    const struct introduction *introduction)
{
    uint16_t number = table->next_number;

    assert(table->count < MAP_NODES_MAX);
    while (table->by_number[number] != NULL)
        number = (uint16_t)((number + 1) % MAP_NODES_MAX);
    table->next_number = (uint16_t)((number + 1) % MAP_NODES_MAX);

    struct node_entry *entry = node_table_add(table, &(struct map_node){.number = number});
    start_process(table, entry, introduction);
    if (table->count > 1)
        log_notice(table->log, "node %s joins the cluster, with the role %s",
                   entry->node.peer_address, role_name(entry->node.role));
    replace_at_address(table, entry);
    return entry;
}

/* A chain's last synced member may be any of them, so one without a disk would put all at risk. */
static bool stores_like_the_others(const struct node_table *table, const struct map_node *node,
                                   struct error *error)
{
    for (size_t i = 0; i < table->count && node->role != ROLE_FRONT; i++) {
        const struct node_entry *other = table->entries[i];
        if (other->node.role != ROLE_FRONT && !other->forgotten && !other->node.replaced &&
            other->node.durable != node->durable)
            return error_set(error,
                             "%s holds its data %s; give --data-dir to every node that holds "
                             "data, or to none",
                             other->node.peer_address,
                             other->node.durable ? "on disk" : "only in memory");
    }
    return true;
}

enum admission node_table_admit(struct node_table *table, const struct introduction *introduction,
                                uint64_t asked_ms, struct node_entry **admitted,
                                struct error *error)
{
    const struct map_node *node = &introduction->node;
    struct node_entry *entry = node_table_at(table, node->number);

    if (entry == NULL || entry->node.id != node->id)
        entry = node_table_find(table, node->id);
    if (entry != NULL && !entry->forgotten) {
        *admitted = entry;
        return admit_known(table, entry, introduction, asked_ms, error);
    }
    /* A removed node is not refused. It is sent the map without it, saves that, and stops. */
    if (entry != NULL || (node->number != MAP_NO_NODE && node->role != ROLE_FRONT))
        return ADMISSION_PENDING;
    if (table->count == MAP_NODES_MAX) {
        error_set(error, "the cluster already has %d nodes; remove dead ones with `fawnd forget`",
                  MAP_NODES_MAX);
        return ADMISSION_REFUSED;
    }
    if (!stores_like_the_others(table, node, error))
        return ADMISSION_REFUSED;
    enum admission admission = contest_address(table, node, asked_ms, error);
    if (admission == ADMISSION_GRANTED)
        *admitted = admit_new(table, introduction);
    return admission;
}
