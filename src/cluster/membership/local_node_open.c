#include <inttypes.h>
#include <stdio.h>

#include "base/memory.h"
#include "cluster/map/map_edit.h"
#include "cluster/membership/local_node.h"

size_t startup_join_count(const struct membership_config *config)
{
    size_t count = config->join != NULL;

    for (const char *at = config->join; at != NULL && *at != '\0'; at++)
        count += *at == ',';
    return count;
}

void startup_join_address(const struct membership_config *config, size_t position,
                          char address[LINK_ADDRESS_BYTES])
{
    const char *at = config->join;

    for (; position > 0; position--)
        at += strcspn(at, ",") + 1;
    (void)snprintf(address, LINK_ADDRESS_BYTES, "%.*s", (int)strcspn(at, ","), at);
}

bool startup_is_founder(const struct membership_config *config)
{
    char first[LINK_ADDRESS_BYTES];

    if (config->join == NULL)
        return true;
    startup_join_address(config, 0, first);
    return config->peer_address != NULL && strcmp(first, config->peer_address) == 0;
}

static void copy_text(char *to, size_t room_bytes, const char *text)
{
    (void)snprintf(to, room_bytes, "%s", text == NULL ? "" : text);
}

struct map_node startup_describe(const struct membership *membership)
{
    const struct membership_config *config = &membership->config;
    struct map_node node = {.id = membership->file.node_id,
                            .number = MAP_NO_NODE,
                            .role = (uint8_t)config->role,
                            .durable = membership->env->disk != NULL};

    copy_text(node.zone, sizeof node.zone, config->zone);
    copy_text(node.peer_address, sizeof node.peer_address, config->peer_address);
    copy_text(node.client_address, sizeof node.client_address, config->client_address);
    return node;
}

static void apply_settings(const struct membership_config *config, struct map *draft)
{
    bool lone = config->peer_address == NULL;

    draft->value_max_bytes = config->value_max_bytes;
    draft->replicas = lone ? 1 : config->replicas;
    draft->min_replicas = lone ? 1 : config->min_replicas;
}

struct map *startup_found(struct membership *membership)
{
    struct map *draft = map_new_cluster(&membership->env->random);

    apply_settings(&membership->config, draft);
    return draft;
}

static struct map *found_alone(struct membership *membership)
{
    struct map *draft = startup_found(membership);
    struct map_range *range = &draft->ranges[0];

    draft->epoch = range->version = 1;
    draft->manager_id = membership->file.node_id;
    draft->nodes = memory_zeroed(1, sizeof *draft->nodes);
    draft->nodes[0] = startup_describe(membership);
    draft->nodes[0].number = 0;
    draft->node_count = draft->next_number = 1;
    range->member_count = range->synced_count = range->target_count = 1;
    return draft;
}

/* With nobody else to agree with, a node's command line is the cluster's. */
static struct map *reconfigure_alone(const struct membership *membership, const struct map *map)
{
    struct map *draft = map_copy(map);

    apply_settings(&membership->config, draft);
    draft->nodes[0] = startup_describe(membership);
    draft->nodes[0].number = map->nodes[0].number;
    draft->nodes[0].capacity_bytes = map->nodes[0].capacity_bytes;
    draft->moves_pending &= membership->config.peer_address != NULL;
    draft->epoch += map_differs(draft, map);
    return draft;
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

static bool check_map(const struct membership *membership, const struct map *map,
                      struct error *error)
{
    const struct membership_config *config = &membership->config;
    const struct map_node *self = map_node_by_id(map, membership->file.node_id);

    if (self == NULL)
        return error_set(error, "this node was removed from the cluster; empty the directory to "
                                "start as a new node");
    if (config->peer_address == NULL && !is_alone(map))
        return error_set(error,
                         "it holds part of cluster %016" PRIx64 ", in which this node was %s; "
                         "give --peer-listen, or use another directory",
                         map->cluster_id, self->peer_address);
    if (self->peer_address[0] == '\0' && !startup_is_founder(config))
        return error_set(error, "it holds a lone node's data, which cannot --join another "
                                "cluster; leave out --join to found a cluster around the data, "
                                "or use an empty directory");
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

static bool save_draft(struct membership *membership, struct map *draft, struct error *error)
{
    const struct map *stored = membership->file.stored;
    bool saved = (stored != NULL && stored->epoch == draft->epoch) ||
                 map_file_save(&membership->file, draft, error);

    map_release(draft);
    return saved;
}

bool startup_prepare(struct membership *membership, struct error *error)
{
    if (!check_config(&membership->config, error) ||
        !map_file_open(&membership->file, membership->env, error))
        return false;

    const struct map *map = membership->file.stored;
    if (map == NULL && membership->config.has_held_data)
        return error_set(error,
                         "%s/map is missing: restore it, or empty the directory to start as a new "
                         "node",
                         membership->env->disk->path);
    if (map == NULL && membership->config.peer_address == NULL)
        return save_draft(membership, found_alone(membership), error);
    if (map == NULL)
        return map_file_save(&membership->file, NULL, error);
    if (!check_map(membership, map, error))
        return error_wrap(error, "%s", membership->env->disk->path);
    return !is_alone(map) || save_draft(membership, reconfigure_alone(membership, map), error);
}
