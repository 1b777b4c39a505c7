#include "node/node.h"

#include "base/memory.h"
#include "base/reserve.h"
#include "node/layout.h"
#include "node/state.h"
#include "node/status.h"

enum { LEAVE_MAX_MS = 1000, FRONT_RESERVE_BYTES = 512 * KIB };

static bool has_unproven_member(const struct node *node)
{
    for (size_t i = 0; i < node->replica_count; i++) {
        if (node->replicas[i]->position >= 0 && !node->replicas[i]->is_survivor)
            return true;
    }
    return false;
}

void core_save_versions(struct node *node)
{
    if (node->volume == NULL)
        return;
    node->lost_power = node->lost_power && has_unproven_member(node);
    node->versions.is_dirty = node->lost_power || node->config.sync != SYNC_ALWAYS;
    versions_reserve(&node->versions);
}

static bool open_volume(struct node *node, struct error *error)
{
    if (node->volume != NULL || node->config.membership.role == ROLE_FRONT)
        return true;

    struct volume_config config = {
        .env = &node->env,
        .reclaim = &node->reclaim,
        .hash_secret = node->map->hash_secret,
        .memory_bytes = node->config.memory_bytes,
        .disk_bytes = node->config.disk_bytes,
        .value_max_bytes = node->map->value_max_bytes,
        .scrub_period_ms = node->config.scrub_period_ms,
        .evicts = node->config.evicts,
        .keeps_excess = !core_is_lone(node),
        .must_exist = node->versions.existed,
    };
    node->volume = volume_open(&config, error);
    if (node->volume == NULL)
        return false;
    versions_recover(&node->versions, volume_last_version(node->volume));
    node->has_news = true;
    return true;
}

/* A front needs room only for its map. On other nodes the volume keeps the reserve. */
static void fill_front_reserve(struct node *node)
{
    struct disk *disk = node->env.disk;

    if (disk == NULL || node->volume != NULL)
        return;
    struct reserve_status reserve = reserve_status(disk);
    if (reserve.needs_fill && !reserve.is_filling)
        reserve_fill(disk, FRONT_RESERVE_BYTES);
}

static bool take_map(struct node *node, const struct map *map, struct error *error)
{
    const struct map *old = node->map;
    const struct map_node *self = map_node_by_id(map, node->id);

    node->map = map_retain(map);
    node->number = self == NULL ? MAP_NO_NODE : self->number;
    node->has_moved = self != NULL && !core_is_lone(node) &&
                      strcmp(self->peer_address, node->config.membership.peer_address) != 0;
    node->view_is_stale = node->is_busy = true;
    if (old != NULL)
        lease_hold_dropped(node, old);
    map_release(old);
    if (map->node_count == 1)
        expiry_clock_trust(&node->clock);
    if (!open_volume(node, error))
        return false;
    fill_front_reserve(node);

    /* In this order: the heartbeats that announce the map also hand back its leases. */
    layout_reconcile(node);
    peers_adopt(node);
    core_save_versions(node);
    return true;
}

static void fail(void *context, const char *reason)
{
    struct node *node = context;

    node->hooks.fail(node->hooks.context, reason);
}

static void adopt(void *context, const struct map *map)
{
    struct error error;

    if (!take_map(context, map, &error))
        fail(context, error.text);
}

static void report(void *context, struct report *report)
{
    status_report(context, report);
}

static bool is_in_a_chain(const struct node *node)
{
    for (size_t i = 0; node->map != NULL && i < node->map->range_count; i++) {
        if (map_range_position(&node->map->ranges[i], node->number) >= 0)
            return true;
    }
    return false;
}

static bool start(struct node *node, struct error *error)
{
    struct membership_hooks hooks = {node, adopt, report, fail};

    if (node->env.disk != NULL)
        reserve_open(node->env.disk);
    if (!versions_open(&node->versions, &node->env, error) ||
        !expiry_clock_open(&node->clock, &node->env, node->config.boot_id, error))
        return false;
    if (core_is_lone(node))
        expiry_clock_trust(&node->clock);
    node->config.membership.clock = &node->clock;
    node->env.clock = &node->clock.clock;
    node->lost_power = node->versions.is_dirty;
    node->config.membership.has_held_data = node->versions.existed;
    node->membership = membership_open(&node->config.membership, &node->env, &hooks, error);
    if (node->membership == NULL)
        return false;

    struct hello hello = membership_hello(node->membership, LINK_MEMBERSHIP);
    const struct map *map = membership_map(node->membership);
    node->id = hello.node_id;
    node->process_id = hello.process_id;
    if (map != NULL && !take_map(node, map, error))
        return false;
    /* The last run may have given leases and grants up to the moment it ended. If it had left its
     * chains by then, the members that stayed are waiting those out. */
    if (node->versions.existed && !core_is_lone(node) && is_in_a_chain(node))
        node->held_until_ms = node->now_ms + LEASE_MS + LEASE_MARGIN_MS;
    return true;
}

struct node *node_open(const struct node_config *config, const struct env *env,
                       const struct node_hooks *hooks, struct error *error)
{
    struct node *node = memory_aligned(sizeof *node);
    struct list *lists[] = {&node->retiring, &node->peers,     &node->greeting, &node->holds,
                            &node->ports,    &node->submitted, &node->fetching, &node->mailboxes};

    node->config = *config;
    node->env = *env;
    node->hooks = *hooks;
    node->number = MAP_NO_NODE;
    node->alarm_ms = UINT64_MAX;
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        list_init(lists[i]);
    reclaim_init(&node->reclaim);
    pthread_mutex_init(&node->mutex, NULL);

    node_lock(node);
    bool is_started = start(node, error);
    layout_publish(node);
    pthread_mutex_unlock(&node->mutex);
    if (is_started)
        return node;
    if (node->env.disk != NULL)
        node->env.disk->drain(node->env.disk);
    node_free(node);
    return NULL;
}

void node_get_stats(struct node *node, struct node_stats *stats)
{
    node_lock(node);
    status_get_stats(node, stats);
    pthread_mutex_unlock(&node->mutex);
}

void node_get_status(struct node *node, struct admin_reply *reply)
{
    *reply = (struct admin_reply){0};
    pthread_mutex_lock(&node->mutex);
    membership_status(node->membership, reply);
    pthread_mutex_unlock(&node->mutex);
}

const struct map *node_get_map(struct node *node)
{
    pthread_mutex_lock(&node->mutex);
    const struct map *map = node->map == NULL ? NULL : map_retain(node->map);
    pthread_mutex_unlock(&node->mutex);
    return map;
}

const struct expiry_clock *node_clock(const struct node *node)
{
    return &node->clock;
}

struct volume *node_volume(struct node *node)
{
    return node->volume;
}

void core_limit_memory(struct node *node, uint64_t memory_bytes)
{
    if (memory_bytes < node->config.memory_bytes)
        room_note_lowered_limit(node);
    node->config.memory_bytes = memory_bytes;
    if (node->volume != NULL)
        volume_set_memory_limit(node->volume, memory_bytes);
}

void node_set_memory_limit(struct node *node, uint64_t memory_bytes)
{
    node_lock(node);
    core_limit_memory(node, memory_bytes);
    if (node->map != NULL)
        peers_announce_memory_limit(node, memory_bytes);
    node_unlock(node);
}

void node_leave(struct node *node)
{
    node_lock(node);
    node->leaving_since_ms = node->now_ms;
    membership_leave(node->membership);
    node_unlock(node);
}

static bool holds_up_a_chain(const struct node *node)
{
    for (size_t i = 0; i < node->replica_count; i++) {
        if (node->replicas[i]->position >= 0 && node->replicas[i]->range.synced_count > 1)
            return true;
    }
    return node->map != NULL && !peers_have_map(node);
}

bool node_has_left(struct node *node)
{
    node_lock(node);
    bool has_left =
        !holds_up_a_chain(node) || node->now_ms >= node->leaving_since_ms + LEAVE_MAX_MS;
    pthread_mutex_unlock(&node->mutex);
    return has_left;
}

void node_shut_down(struct node *node)
{
    node_lock(node);
    if (node->env.disk != NULL)
        node->env.disk->drain(node->env.disk);
    expiry_clock_stop(&node->clock);
    if (node->volume != NULL && volume_shut_down(node->volume) && !node->lost_power) {
        node->versions.is_dirty = false;
        versions_reserve(&node->versions);
    }
    if (node->env.disk != NULL)
        node->env.disk->drain(node->env.disk);
    pthread_mutex_unlock(&node->mutex);
}

static void free_ops(struct list *ops)
{
    while (!list_is_empty(ops))
        op_free(op_of(list_pop(ops)));
}

void node_free(struct node *node)
{
    assert(list_is_empty(&node->ports));
    pthread_mutex_lock(&node->mutex);
    greeting_close_all(node);
    peers_free(node);
    layout_free(node);
    lease_drop_holds(node, true);
    if (node->membership != NULL)
        membership_free(node->membership);
    if (node->volume != NULL)
        volume_free(node->volume);
    free_ops(&node->submitted);
    free_ops(&node->fetching);
    reclaim_collect(&node->reclaim);
    pthread_mutex_unlock(&node->mutex);

    if (node->env.disk != NULL)
        reserve_close(node->env.disk);
    versions_free(&node->versions);
    expiry_clock_free(&node->clock);
    map_release(node->map);
    buffer_free(&node->scratch);
    buffer_free(&node->encoded);
    pthread_mutex_destroy(&node->mutex);
    free(node);
}
