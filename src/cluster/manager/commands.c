#include "cluster/manager/commands.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/memory.h"

static bool is_called(const struct map_node *node, const char *name)
{
    char id[sizeof "0123456789abcdef"];

    (void)snprintf(id, sizeof id, "%016" PRIx64, node->id);
    return name[0] != '\0' && (strcmp(name, node->peer_address) == 0 ||
                               strcmp(name, node->client_address) == 0 || strcmp(name, id) == 0);
}

/* A dead node and a live one may share an address: forget means the dead, drain the live. */
static bool resolve_name(const char *name, bool dead, struct admin_reply *reply)
{
    const struct map_node *found = NULL;
    size_t equals = 0;

    for (size_t i = 0; i < reply->map->node_count; i++) {
        const struct map_node *node = &reply->map->nodes[i];
        if (!is_called(node, name) || map_node_is_tombstone(reply->map, node))
            continue;
        if (found == NULL || (node->down == dead && found->down != dead)) {
            found = node;
            equals = 1;
        } else {
            equals += node->down == found->down;
        }
    }
    if (found == NULL)
        return admin_reject(reply, ADMIN_REFUSED, "no node is called %s; `fawnd status` lists them",
                            name);
    if (equals > 1)
        return admin_reject(reply, ADMIN_REFUSED,
                            "%zu nodes have the address %s; name one by its id", equals, name);
    if (!admin_names(reply, found->id))
        reply->ids[reply->id_count++] = found->id;
    return true;
}

bool commands_resolve(const struct admin_request *request, struct admin_reply *reply)
{
    for (size_t i = 0; i < request->name_count; i++)
        if (!resolve_name(request->names[i], request->verb == ADMIN_FORGET, reply))
            return false;
    return true;
}

bool commands_check_loss(const struct admin_request *request, struct admin_reply *reply)
{
    size_t lost = 0;

    for (size_t i = 0; i < reply->map->range_count; i++)
        lost += admin_would_lose(reply, &reply->map->ranges[i]);
    if (lost == 0 || request->dry_run || request->accepts_loss)
        return true;
    return admin_reject(reply, ADMIN_REFUSED,
                        "that would give up the last synced copy of %zu of %zu ranges", lost,
                        reply->map->range_count);
}

void commands_forget(struct manager *manager, uint64_t id)
{
    struct node_entry *entry = node_table_find(&manager->table, id);

    if (entry == NULL || entry->forgotten)
        return;
    entry->forgotten = entry->node.down = true;
    manager->needs_pass = true;
    log_notice(manager->env->log, "forgetting node %s, as an operator asked",
               entry->node.peer_address);
}

static bool check_dead(const struct node_table *table, struct admin_reply *reply)
{
    for (size_t i = 0; i < reply->id_count; i++) {
        const struct node_entry *entry = node_table_find(table, reply->ids[i]);
        if (entry != NULL && !entry->node.replaced &&
            table->now_ms - entry->heard_ms < table->timeout_ms)
            return admin_reject(reply, ADMIN_BUSY, ADMIN_NODE_IS_RUNNING, entry->node.peer_address);
    }
    return true;
}

static void forget(struct manager *manager, const struct admin_request *request,
                   struct admin_reply *reply)
{
    /* What is lost must be judged by the very map that the request is applied to. */
    if (manager->proposed != NULL) {
        admin_reject(reply, ADMIN_BUSY, "the manager is waiting for its map store");
        return;
    }
    if (!check_dead(&manager->table, reply) || !commands_check_loss(request, reply) ||
        request->dry_run)
        return;
    for (size_t i = 0; i < reply->id_count; i++)
        commands_forget(manager, reply->ids[i]);
    manager->passes_left++;
}

/* A drain ends only when every chain has its copies elsewhere, so there must be room for them. */
static bool check_drain(const struct manager *manager, struct admin_reply *reply)
{
    const struct node_table *table = &manager->table;
    const uint32_t *settings = manager->settings.values;
    const struct node_entry *down = NULL;
    size_t up = 0;
    bool moves_data = false;

    for (size_t i = 0; i < table->count; i++) {
        const struct node_entry *entry = table->entries[i];
        moves_data |= entry->node.role != ROLE_FRONT && admin_names(reply, entry->node.id);
        if (!map_node_is_holder(&entry->node) || admin_names(reply, entry->node.id))
            continue;
        if (entry->node.down)
            down = entry;
        else
            up++;
    }
    if (!moves_data && up > 0)
        return true;
    if (down != NULL && up < settings[SETTING_REPLICAS])
        return admin_reject(reply, ADMIN_REFUSED,
                            "the data has nowhere to go while %s is down; bring that node back, "
                            "forget it, or add another",
                            down->node.peer_address);
    if (up < settings[SETTING_MIN_REPLICAS])
        return admin_reject(reply, ADMIN_REFUSED,
                            "that would leave %zu nodes to hold data, and the cluster needs %u; "
                            "add a node first",
                            up, settings[SETTING_MIN_REPLICAS]);
    return true;
}

static void drain(struct manager *manager, const struct admin_request *request,
                  struct admin_reply *reply)
{
    if (!check_drain(manager, reply))
        return;
    for (size_t i = 0; i < reply->id_count && !request->dry_run; i++) {
        struct node_entry *entry = node_table_find(&manager->table, reply->ids[i]);
        if (entry == NULL)
            continue;
        entry->drain_may_evict |= request->accepts_loss;
        if (entry->node.draining)
            continue;
        entry->node.draining = manager->needs_pass = true;
        entry->dropped_epoch = (manager->proposed ? manager->proposed : manager->map)->epoch + 1;
        entry->dropped_ms = manager->table.now_ms;
        log_notice(manager->env->log, "draining node %s, as an operator asked",
                   entry->node.peer_address);
    }
}

/* Placement then gives the nodes their shares again. */
static void cancel_drain(struct manager *manager, const struct admin_request *request,
                         const struct admin_reply *reply)
{
    for (size_t i = 0; i < reply->id_count && !request->dry_run; i++) {
        struct node_entry *entry = node_table_find(&manager->table, reply->ids[i]);
        if (entry == NULL || !entry->node.draining || entry->forgotten || entry->node.replaced)
            continue;
        entry->node.draining = entry->drain_may_evict = false;
        manager->needs_pass = true;
        log_notice(manager->env->log, "no longer draining node %s, as an operator asked",
                   entry->node.peer_address);
    }
}

static enum node_condition condition_of(const struct node_table *table,
                                        const struct node_entry *entry)
{
    if (entry->leaving && !node_table_is_silent(table, entry))
        return NODE_LEAVING;
    if (entry->node.down)
        return NODE_DOWN;
    if (node_entry_status(entry, (struct span){0}, RANGE_UNUSABLE) != NULL)
        return NODE_FAILING;
    if (entry->broken_links > 0)
        return NODE_CUT_OFF;
    return table->now_ms < entry->resting_until_ms ? NODE_RESTING : NODE_UP;
}

static void describe_nodes(const struct node_table *table, struct admin_reply *reply)
{
    reply->nodes = memory_zeroed(reply->map->node_count, sizeof *reply->nodes);
    for (size_t i = 0; i < reply->map->node_count; i++) {
        const struct node_entry *entry = table->by_number[reply->map->nodes[i].number];
        if (entry != NULL)
            reply->nodes[reply->node_count++] =
                (struct admin_node){entry->node.number,  (uint8_t)condition_of(table, entry),
                                    entry->release,      entry->used_bytes,
                                    entry->items,        entry->room,
                                    entry->tally.missing};
    }
}

static void measure_move(const struct node_entry *joiner, struct admin_move *move)
{
    const struct range_report *reported = node_entry_status(joiner, move->span, RANGE_COPYING);

    if (reported == NULL)
        return;
    move->copied_bytes = reported->range.copied_bytes;
    move->total_bytes = max_u64(reported->range.total_bytes, move->copied_bytes);
    if (move->copied_bytes == reported->first_bytes || joiner->heard_ms == reported->first_ms)
        return;

    double left_ms = (double)(move->total_bytes - move->copied_bytes) *
                     (double)(joiner->heard_ms - reported->first_ms) /
                     (double)(move->copied_bytes - reported->first_bytes);
    if (left_ms < UINT32_MAX)
        move->left_ms = (uint64_t)left_ms;
}

static void describe_moves(const struct node_table *table, struct admin_reply *reply)
{
    reply->moves = memory_zeroed(reply->map->range_count, sizeof *reply->moves);
    for (size_t i = 0; i < reply->map->range_count; i++) {
        const struct map_range *range = &reply->map->ranges[i];
        if (range->joiner == MAP_NO_NODE || table->by_number[range->joiner] == NULL)
            continue;

        struct admin_move *move = &reply->moves[reply->move_count++];
        *move = (struct admin_move){.span = range->span,
                                    .from = range->members[range->member_count - 1],
                                    .to = range->joiner,
                                    .left_ms = ADMIN_TIME_UNKNOWN};
        measure_move(table->by_number[range->joiner], move);
    }
}

void commands_answer(struct manager *manager, const struct admin_request *request,
                     struct admin_reply *reply)
{
    manager_read_clock(manager);
    reply->map = map_retain(manager->map);
    reply->from_manager = true;
    if (request->verb == ADMIN_STATUS) {
        describe_nodes(&manager->table, reply);
        describe_moves(&manager->table, reply);
    } else if (request->verb == ADMIN_SET) {
        commands_set(manager, request, reply);
    } else if (commands_resolve(request, reply)) {
        if (request->verb == ADMIN_DRAIN)
            drain(manager, request, reply);
        else if (request->verb == ADMIN_CANCEL_DRAIN)
            cancel_drain(manager, request, reply);
        else
            forget(manager, request, reply);
    }
}
