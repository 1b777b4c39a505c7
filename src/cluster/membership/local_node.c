#include "cluster/membership/local_node.h"

#include <inttypes.h>
#include <stdio.h>

#include "cluster/health/health.h"

size_t join_count(const struct membership_config *config)
{
    size_t count = config->join != NULL;

    for (const char *at = config->join; at != NULL && *at != '\0'; at++)
        count += *at == ',';
    return count;
}

void join_address(const struct membership_config *config, size_t position,
                  char address[LINK_ADDRESS_BYTES])
{
    const char *at = config->join;

    assert(position < join_count(config));
    for (; position > 0; position--)
        at += strcspn(at, ",") + 1;
    (void)snprintf(address, LINK_ADDRESS_BYTES, "%.*s", (int)strcspn(at, ","), at);
}

bool join_has_address(const struct membership_config *config, const char *address)
{
    char listed[LINK_ADDRESS_BYTES];

    for (size_t i = 0; i < join_count(config); i++) {
        join_address(config, i, listed);
        if (strcmp(listed, address) == 0)
            return true;
    }
    return false;
}

bool join_is_founder(const struct membership_config *config)
{
    char first[LINK_ADDRESS_BYTES];

    if (config->join == NULL)
        return true;
    join_address(config, 0, first);
    return config->peer_address != NULL && strcmp(first, config->peer_address) == 0;
}

static void copy_text(char *to, size_t room_bytes, const char *text)
{
    (void)snprintf(to, room_bytes, "%s", text == NULL ? "" : text);
}

struct map_node local_node_describe(const struct local_node *local)
{
    const struct membership_config *config = &local->config;
    struct map_node node = {.id = local->file.node_id,
                            .number = MAP_NO_NODE,
                            .role = (uint8_t)config->role,
                            .durable = local->env->disk != NULL};

    copy_text(node.zone, sizeof node.zone, config->zone);
    copy_text(node.peer_address, sizeof node.peer_address, config->peer_address);
    copy_text(node.client_address, sizeof node.client_address, config->client_address);
    return node;
}

bool local_node_replaces_manager(const struct local_node *local)
{
    struct map_node self = local_node_describe(local);

    return map_node_by_id(local->known, self.id) == NULL &&
           map_node_replaces(&self, map_manager(local->known));
}

/* This node's entry in the newest map that it has saved or is saving, or NULL. */
static const struct map_node *saved_entry(const struct local_node *local)
{
    const struct map *map = map_file_newest(&local->file);

    return map == NULL ? NULL : map_node_by_id(map, local->file.node_id);
}

/* The cluster that this node is committed to, or 0. */
static uint64_t cluster_id(const struct local_node *local)
{
    const struct map *map = map_file_newest(&local->file);

    return local->managed_cluster_id != 0 || map == NULL ? local->managed_cluster_id
                                                         : map->cluster_id;
}

struct hello local_node_hello(const struct local_node *local)
{
    return (struct hello){.purpose = LINK_MEMBERSHIP,
                          .cluster_id = cluster_id(local),
                          .node_id = local->file.node_id,
                          .process_id = local->process_id};
}

uint64_t local_node_store_id(const struct local_node *local)
{
    if (local->config.voters != NULL)
        return local->config.voters->list_id;
    return local->config.map_store != NULL ? STORE_ID_ETCD : STORE_ID_FILE;
}

bool local_node_has_rival_store(const struct local_node *local, uint64_t store_id)
{
    uint64_t own = local_node_store_id(local);

    return own != store_id && own != STORE_ID_FILE && store_id != STORE_ID_FILE &&
           max_u64(own, store_id) >= STORE_ID_FIRST_OF_VOTERS;
}

struct link *local_node_dial(const struct local_node *local, const char *address,
                             const struct link_handler *handler, void *owner)
{
    struct link *link = link_dial(local->env->network, address, handler, owner);
    struct hello hello = local_node_hello(local);

    hello_send(link, FRAME_HELLO, &hello);
    return link;
}

struct introduction local_node_introduction(const struct local_node *local)
{
    struct introduction introduction = {.node = local_node_describe(local),
                                        .process_id = local->process_id,
                                        .release = RELEASE_CURRENT,
                                        .known_epoch = local_node_known_epoch(local),
                                        .value_max_bytes = local->config.value_max_bytes};

    if (saved_entry(local) != NULL)
        introduction.node.number = saved_entry(local)->number;
    return introduction;
}

void local_node_heartbeat(const struct local_node *local, struct heartbeat *heartbeat)
{
    struct report *report = &heartbeat->report;

    heartbeat->epoch = local->adopted == NULL ? 0 : local->adopted->epoch;
    heartbeat->leaving = local->is_leaving;
    heartbeat->clock = expiry_clock_read(local->config.clock);
    report->capacity_bytes = report->used_bytes = report->items = 0;
    report->room = (struct room_report){0};
    report->range_count = report->unreachable_count = report->observation_count = 0;
    local->hooks.report(local->hooks.context, report);
}

static bool is_promised(const struct local_node *local)
{
    return local_node_now_ms(local) < local->promised_until_ms;
}

bool local_node_promise(struct local_node *local, uint64_t successor_id)
{
    if (is_promised(local) && local->promised_id != successor_id)
        return false;
    local->promised_id = successor_id;
    local->promised_until_ms = local_node_now_ms(local) + PROMISE_MS;
    return true;
}

void local_node_cancel_own_promise(struct local_node *local)
{
    if (local->promised_id == local->file.node_id)
        local->promised_until_ms = 0;
}

static bool is_same_term(const struct local_node *local, const struct map *map)
{
    return map->epoch >> MAP_TERM_SHIFT == local_node_known_epoch(local) >> MAP_TERM_SHIFT;
}

bool local_node_wants_map(const struct local_node *local, const struct map *map)
{
    if (local->state != LOCAL_RUNNING || local->is_removed || local->config.peer_address == NULL)
        return false;
    if (local->known == NULL || local->known->cluster_id != map->cluster_id)
        return cluster_id(local) == 0;
    if (is_promised(local) && local->promised_id != local->file.node_id && is_same_term(local, map))
        return false;
    return map->epoch > local->known->epoch;
}

/* Whether a map that lacks this node means that it must stop. A front holds no data, so one that
 * was only away for too long joins again. */
static bool is_removal(const struct local_node *local)
{
    const struct map *last = map_file_newest(&local->file);
    const struct map_node *self = saved_entry(local);

    return self != NULL && (local->config.role != ROLE_FRONT || self->draining ||
                            (last->manager_id == self->id && !last->elected));
}

void local_node_take_map(struct local_node *local, const struct map *map)
{
    bool is_named = map_node_by_id(map, local->file.node_id) != NULL;

    assert(map->epoch > local_node_known_epoch(local) || cluster_id(local) == 0);
    if (!is_same_term(local, map))
        local->promised_until_ms = 0;
    map_assign(&local->known, map);
    local->is_removed = !is_named && is_removal(local);
    if ((is_named || local->is_removed) && map != map_file_newest(&local->file))
        map_file_put(&local->file, map);
}

static void announce_joining(const struct local_node *local, const struct map *map)
{
    struct log *log = local->env->log;

    log_notice(log, "joined cluster %016" PRIx64 " as node %016" PRIx64, map->cluster_id,
               local->file.node_id);
    if (map->replicas != local->config.replicas || map->min_replicas != local->config.min_replicas)
        log_notice(log, "the cluster's --replicas %u and --min-replicas %u apply, not this node's",
                   map->replicas, map->min_replicas);
    if (map->failure_timeout_ms != local->config.failure_timeout_ms)
        log_notice(log, "the cluster's --failure-timeout %u applies, not this node's",
                   map->failure_timeout_ms);
}

/* Clients of this node see only that their writes time out. */
static void announce_short_chains(const struct local_node *local, const struct map *map)
{
    size_t count = health_count_short_chains(map);

    if (count > 0 && (local->adopted == NULL || health_count_short_chains(local->adopted) == 0))
        log_warning(local->env->log,
                    "writes to %zu of %zu ranges time out until those have the %u copies of "
                    "--min-replicas; start or add a data node",
                    count, map->range_count, map->min_replicas);
}

bool local_node_adopt(struct local_node *local)
{
    const struct map *map = local->file.stored;
    struct error error;

    if (map == local->adopted)
        return false;
    if (map_node_by_id(map, local->file.node_id) == NULL) {
        error_set(&error, "this node was removed from the cluster by `fawnd drain` or `fawnd "
                          "forget`, or was replaced; with an empty data directory it can join "
                          "again as a new node");
        local_node_fail(local, &error);
        return false;
    }
    if (local->adopted == NULL && map->manager_id != local->file.node_id)
        announce_joining(local, map);
    announce_short_chains(local, map);
    assert(local->adopted == NULL || local->adopted->cluster_id == map->cluster_id);
    assert(local->adopted == NULL || local->adopted->epoch < map->epoch);
    map_assign(&local->adopted, map);
    local->hooks.adopt(local->hooks.context, map);
    return true;
}

void local_node_set_managed(struct local_node *local, uint64_t cluster_id)
{
    local->managed_cluster_id = cluster_id;
    if (cluster_id == 0)
        map_file_retract(&local->file);
}

void local_node_set_eviction(struct local_node *local, enum eviction_policy policy)
{
    if (policy != EVICTION_UNDECIDED)
        local->eviction = policy;
}

void local_node_tick(struct local_node *local)
{
    local->ticks++;
    if (local->state == LOCAL_RUNNING)
        map_file_tick(&local->file);
}

void local_node_fail(struct local_node *local, const struct error *error)
{
    if (local->state != LOCAL_RUNNING)
        return;
    local->state = LOCAL_FAILED;
    local->failure = *error;
}

void local_node_stop(struct local_node *local)
{
    assert(local->state == LOCAL_FAILED && local->managed_cluster_id == 0);
    local->state = LOCAL_STOPPED;
    local->hooks.fail(local->hooks.context, local->failure.text);
}
