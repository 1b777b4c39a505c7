/* A node's start: checks its options against the map file, and makes a lone node's map. */
#include <inttypes.h>

#include "base/memory.h"
#include "cluster/map/map_edit.h"
#include "cluster/membership/flags_file.h"
#include "cluster/membership/local_node.h"

static void apply_settings(const struct membership_config *config, struct map *map)
{
    bool lone = config->peer_address == NULL;

    map->value_max_bytes = config->value_max_bytes;
    map->replicas = lone ? 1 : config->replicas;
    map->min_replicas = lone ? 1 : config->min_replicas;
    map->failure_timeout_ms = lone ? FAILURE_TIMEOUT_DEFAULT_MS : config->failure_timeout_ms;
}

struct map *local_node_new_cluster(const struct local_node *local)
{
    struct map *map = map_new_cluster(&local->env->random);

    apply_settings(&local->config, map);
    return map;
}

static struct map *found_alone(struct local_node *local)
{
    struct map *map = local_node_new_cluster(local);
    struct map_range *range = &map->ranges[0];

    map->epoch = range->version = 1;
    map->manager_id = local->file.node_id;
    map->nodes = memory_zeroed(1, sizeof *map->nodes);
    map->nodes[0] = local_node_describe(local);
    map->nodes[0].number = 0;
    map->node_count = map->next_number = 1;
    range->member_count = range->synced_count = range->target_count = 1;
    return map;
}

static struct map_settings flags_of(const struct membership_config *config)
{
    return (struct map_settings){{[SETTING_REPLICAS] = config->replicas,
                                  [SETTING_MIN_REPLICAS] = config->min_replicas,
                                  [SETTING_FAILURE_TIMEOUT] = config->failure_timeout_ms}};
}

/* Takes back the settings whose flags are as they were at the last start. The two numbers of
 * replicas go together, since one bounds the other. */
static void keep_settings(const struct local_node *local, struct map *map, const struct map *old)
{
    struct map_settings last = flags_file_load(local->env, flags_of(&local->config));

    if (last.values[SETTING_REPLICAS] == map->replicas &&
        last.values[SETTING_MIN_REPLICAS] == map->min_replicas) {
        map->replicas = old->replicas;
        map->min_replicas = old->min_replicas;
    }
    if (last.values[SETTING_FAILURE_TIMEOUT] == map->failure_timeout_ms)
        map->failure_timeout_ms = old->failure_timeout_ms;
}

/* The only node of a cluster may change the cluster's settings on its command line. */
static struct map *reconfigure_alone(const struct local_node *local, const struct map *old)
{
    struct map *map = map_copy(old);

    apply_settings(&local->config, map);
    if (local->config.peer_address != NULL && old->nodes[0].peer_address[0] != '\0')
        keep_settings(local, map, old);
    map->nodes[0] = local_node_describe(local);
    map->nodes[0].number = old->nodes[0].number;
    map->nodes[0].capacity_bytes = old->nodes[0].capacity_bytes;
    map->moves_pending &= local->config.peer_address != NULL;
    map->epoch += map_differs(map, old);
    return map;
}

static bool check_config(const struct membership_config *config, struct error *error)
{
    if (config->zone != NULL && strlen(config->zone) >= MAP_ZONE_BYTES)
        return error_set(error, "--zone is longer than %d bytes", MAP_ZONE_BYTES - 1);
    if (config->peer_address == NULL)
        return config->role != ROLE_FRONT || error_set(error, "--role front needs --peer-listen");
    if (config->peer_address[0] == '\0' || strlen(config->peer_address) >= LINK_ADDRESS_BYTES)
        return error_set(error, "the peer address is empty or too long");
    if (config->min_replicas == 0 || config->min_replicas > config->replicas ||
        config->replicas > MAP_REPLICAS_MAX)
        return error_set(error, "--replicas must be from --min-replicas to %d", MAP_REPLICAS_MAX);
    return true;
}

static bool is_alone(const struct map *map)
{
    return map->node_count == 1 && !map->elected;
}

static bool holds_ranges(const struct map *map, const struct map_node *node)
{
    for (size_t i = 0; i < map->range_count; i++)
        if (map_range_involves(&map->ranges[i], node->number))
            return true;
    return false;
}

static bool check_map(const struct local_node *local, const struct map *map, struct error *error)
{
    const struct membership_config *config = &local->config;
    const struct map_node *self = map_node_by_id(map, local->file.node_id);

    if (self == NULL)
        return error_set(error, "this node was removed from the cluster; empty the directory to "
                                "start as a new node");
    if (config->peer_address == NULL && !is_alone(map))
        return error_set(error,
                         "it holds part of cluster %016" PRIx64 ", in which this node was %s; "
                         "give --peer-listen, or use another directory",
                         map->cluster_id, self->peer_address);
    if (self->peer_address[0] == '\0' && !join_is_founder(config) && config->voters == NULL)
        return error_set(error, "it holds a lone node's data, which cannot --join another "
                                "cluster; leave out --join to found a cluster around the data, "
                                "or use an empty directory");
    if (config->role == ROLE_FRONT && self->peer_address[0] == '\0')
        return error_set(error, "it holds a lone node's data, which --role front would abandon; "
                                "leave the role out to found a cluster around the data, or use "
                                "an empty directory");
    if (config->role == ROLE_FRONT && holds_ranges(map, self))
        return error_set(error, "it holds data, which --role front would abandon; keep the "
                                "role, or use `fawnd drain` first");
    if (!is_alone(map) && config->value_max_bytes != map->value_max_bytes)
        return error_set(error,
                         "-I is %u bytes and the cluster's is %u; give every node the "
                         "same -I",
                         config->value_max_bytes, map->value_max_bytes);
    return true;
}

static bool save_and_release(struct local_node *local, struct map *map, struct error *error)
{
    const struct map *stored = local->file.stored;
    bool saved =
        (stored != NULL && stored->epoch == map->epoch) || map_file_save(&local->file, map, error);

    map_release(map);
    return saved;
}

static bool prepare_file(struct local_node *local, struct error *error)
{
    if (!check_config(&local->config, error) || !map_file_open(&local->file, local->env, error))
        return false;

    const struct map *map = local->file.stored;
    if (map == NULL && local->config.has_held_data)
        return error_set(error,
                         "%s/map is missing: restore it, or empty the directory to start as a new "
                         "node",
                         local->env->disk->path);
    if (map == NULL && local->config.peer_address == NULL)
        return save_and_release(local, found_alone(local), error);
    if (map == NULL)
        return map_file_save(&local->file, NULL, error);
    if (!check_map(local, map, error))
        return error_wrap(error, "%s", local->env->disk->path);
    return !is_alone(map) || save_and_release(local, reconfigure_alone(local, map), error);
}

bool local_node_open(struct local_node *local, struct error *error)
{
    local->process_id = random_id(&local->env->random);
    if (local->config.failure_timeout_ms == 0)
        local->config.failure_timeout_ms = FAILURE_TIMEOUT_DEFAULT_MS;
    if (!prepare_file(local, error))
        return false;
    if (local->config.peer_address != NULL && local->env->disk != NULL)
        flags_file_update(local->env, flags_of(&local->config));
    map_assign(&local->known, local->file.stored);
    map_assign(&local->adopted, local->file.stored);
    return true;
}

void local_node_close(struct local_node *local)
{
    map_file_close(&local->file);
    map_release(local->known);
    map_release(local->adopted);
}
