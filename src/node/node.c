#include "node/node.h"

#include "base/memory.h"
#include "base/reserve.h"
#include "node/greeting.h"
#include "node/peer.h"
#include "node/state.h"
#include "node/status.h"

enum { LEAVE_MAX_MS = 1000, FRONT_RESERVE_BYTES = 512 * KIB };

static bool open_volume(struct node *node, struct error *error)
{
    if (node->site.volume != NULL || node->config.membership.role == ROLE_FRONT)
        return true;

    struct volume_config config = {
        .env = &node->site.env,
        .reclaim = &node->reclaim,
        .hash_secret = node->site.map->hash_secret,
        .memory_bytes = node->kv.config.memory_bytes,
        .disk_bytes = node->config.disk_bytes,
        .value_max_bytes = node->site.map->value_max_bytes,
        .scrub_period_ms = node->config.scrub_period_ms,
        .evicts = node->config.evicts,
        .keeps_excess = !node->site.is_lone,
        .must_exist = node->site.versions.existed,
    };
    node->site.volume = volume_open(&config, error);
    if (node->site.volume == NULL)
        return false;
    versions_recover(&node->site.versions, volume_last_version(node->site.volume));
    node->site.turn.report_is_due = true;
    return true;
}

/* A front needs room only for its map. On other nodes the volume keeps the reserve. */
static void fill_front_reserve(struct node *node)
{
    struct disk *disk = node->site.env.disk;

    if (disk == NULL || node->site.volume != NULL)
        return;
    struct reserve_status reserve = reserve_status(disk);
    if (reserve.needs_fill && !reserve.is_filling)
        reserve_fill(disk, FRONT_RESERVE_BYTES);
}

static bool take_map(struct node *node, const struct map *map, struct error *error)
{
    const struct map *old = node->site.map;
    const struct map_node *self = map_node_by_id(map, node->site.id);

    node->site.map = map_retain(map);
    node->site.number = self == NULL ? MAP_NO_NODE : self->number;
    node->site.has_moved = self != NULL && !node->site.is_lone &&
                           strcmp(self->peer_address, node->config.membership.peer_address) != 0;
    node->layout.view_is_stale = node->site.turn.is_busy = true;
    if (old != NULL)
        lease_hold_dropped(&node->site, old);
    map_release(old);
    if (map->node_count == 1)
        expiry_clock_trust(&node->clock);
    if (!open_volume(node, error))
        return false;
    fill_front_reserve(node);

    /* In this order: the heartbeats that announce the map also hand back its leases. */
    layout_reconcile(node);
    peers_adopt(node);
    site_save_versions(&node->site);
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

static bool start(struct node *node, struct error *error)
{
    struct membership_hooks hooks = {node, adopt, report, fail};

    if (node->site.env.disk != NULL)
        reserve_open(node->site.env.disk);
    if (!versions_open(&node->site.versions, &node->site.env, error) ||
        !expiry_clock_open(&node->clock, &node->site.env, node->config.boot_id, error))
        return false;
    if (node->site.is_lone)
        expiry_clock_trust(&node->clock);
    node->config.membership.clock = &node->clock;
    node->site.env.clock = &node->clock.clock;
    node->site.lost_power = node->site.versions.is_dirty;
    node->config.membership.has_held_data = node->site.versions.existed;
    node->membership = membership_open(&node->config.membership, &node->site.env, &hooks, error);
    if (node->membership == NULL)
        return false;

    struct hello hello = membership_hello(node->membership, LINK_MEMBERSHIP);
    const struct map *map = membership_map(node->membership);
    node->started_ms = node->site.turn.now_ms;
    node->site.id = hello.node_id;
    node->site.process_id = hello.process_id;
    if (map != NULL && !take_map(node, map, error))
        return false;
    /* The last run may have given leases and grants up to the moment it ended. If it had left its
     * chains by then, the members that stayed are waiting the leases out. */
    if (node->site.versions.existed && !node->site.is_lone && map != NULL)
        lease_hold_all(&node->site,
                       node->site.turn.now_ms + (map_has_member(map, node->site.number)
                                                     ? timing_lease_wait_ms(LEASE_MAX_MS)
                                                     : SUBLEASE_MS));
    return true;
}

struct node *node_open(const struct node_config *config, const struct env *env,
                       const struct node_hooks *hooks, struct error *error)
{
    struct node *node = memory_aligned(sizeof *node);
    struct kv_config kv_config = {config->memory_bytes, config->evicts, hooks->evicted,
                                  hooks->context};

    node->config = *config;
    node->hooks = *hooks;
    site_init(&node->site, env, config->sync, config->membership.peer_address == NULL);
    node->site.room.can_free = config->evicts;
    kv_init(&node->kv, &node->site, &kv_config);
    list_init(&node->ports);
    list_init(&node->greetings);
    list_init(&node->layout.retired);
    reclaim_init(&node->reclaim);
    pthread_mutex_init(&node->mutex, NULL);

    turn_lock(node);
    bool is_started = start(node, error);
    layout_publish(node);
    pthread_mutex_unlock(&node->mutex);
    if (is_started)
        return node;
    if (node->site.env.disk != NULL)
        node->site.env.disk->drain(node->site.env.disk);
    node_free(node);
    return NULL;
}

void node_get_stats(struct node *node, struct node_stats *stats)
{
    turn_lock(node);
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
    const struct map *map = node->site.map == NULL ? NULL : map_retain(node->site.map);
    pthread_mutex_unlock(&node->mutex);
    return map;
}

const struct expiry_clock *node_clock(const struct node *node)
{
    return &node->clock;
}

struct volume *node_volume(struct node *node)
{
    return node->site.volume;
}

void node_set_memory_limit(struct node *node, uint64_t memory_bytes)
{
    node_begin_turn(node);
    room_set_memory_limit(node, memory_bytes);
    if (node->site.map != NULL)
        peers_announce_memory_limit(node, memory_bytes);
    node_end_turn(node);
}

void node_set_secret_progress(struct node *node, struct secret_progress progress)
{
    pthread_mutex_lock(&node->mutex);
    node->secret_progress = progress;
    pthread_mutex_unlock(&node->mutex);
}

void node_leave(struct node *node)
{
    node_begin_turn(node);
    node->leaving_since_ms = node->site.turn.now_ms;
    membership_leave(node->membership);
    node_end_turn(node);
}

static bool holds_up_a_chain(const struct node *node)
{
    for (size_t i = 0; i < node->site.replica_count; i++) {
        if (replica_is_member(node->site.replicas[i]) &&
            node->site.replicas[i]->place.range.synced_count > 1)
            return true;
    }
    return node->site.map != NULL && !peers_have_map(node);
}

bool node_has_left(struct node *node)
{
    turn_lock(node);
    bool has_left =
        !holds_up_a_chain(node) || node->site.turn.now_ms >= node->leaving_since_ms + LEAVE_MAX_MS;
    pthread_mutex_unlock(&node->mutex);
    return has_left;
}

void node_shut_down(struct node *node)
{
    turn_lock(node);
    if (node->site.env.disk != NULL)
        node->site.env.disk->drain(node->site.env.disk);
    expiry_clock_stop(&node->clock);
    if (node->site.volume != NULL && volume_shut_down(node->site.volume) && !node->site.lost_power)
        versions_save(&node->site.versions, false);
    if (node->site.env.disk != NULL)
        node->site.env.disk->drain(node->site.env.disk);
    pthread_mutex_unlock(&node->mutex);
}

void node_free(struct node *node)
{
    assert(list_is_empty(&node->ports));
    pthread_mutex_lock(&node->mutex);
    greeting_close_all(node);
    peers_free(node);
    layout_free(node);
    if (node->membership != NULL)
        membership_free(node->membership);
    if (node->site.volume != NULL)
        volume_free(node->site.volume);
    kv_free(&node->kv);
    reclaim_collect(&node->reclaim);
    pthread_mutex_unlock(&node->mutex);

    if (node->site.env.disk != NULL)
        reserve_close(node->site.env.disk);
    site_free(&node->site);
    expiry_clock_free(&node->clock);
    pthread_mutex_destroy(&node->mutex);
    free(node);
}
