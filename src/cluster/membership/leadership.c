#include "cluster/membership/leadership.h"

#include <inttypes.h>

#include "cluster/map/map_codec.h"
#include "cluster/map/map_edit.h"

static void stop_manager(struct leadership *leadership)
{
    manager_free(leadership->manager);
    leadership->manager = NULL;
    local_node_set_managed(leadership->local, 0);
}

void leadership_set_elected(struct leadership *leadership, bool is_elected)
{
    if (leadership->manager != NULL && !is_elected && leadership->local->state == LOCAL_RUNNING)
        log_notice(leadership->local->env->log, "this node is no longer the manager");
    stop_manager(leadership);
    leadership->is_elected = is_elected;
}

void leadership_step_down(struct leadership *leadership)
{
    bool was_elected = leadership->is_elected;

    leadership_set_elected(leadership, false);
    if (was_elected)
        leadership->store->resign(leadership->store);
}

void leadership_choose_store(struct leadership *leadership)
{
    const struct local_node *local = leadership->local;
    struct voter_source *voters = local->config.voters;
    struct map_store *next = local->config.map_store;

    if (next == NULL || leadership->store == next ||
        (voters != NULL && !voters->is_ready(voters) &&
         (local->known == NULL || !local->known->elected)))
        return;
    /* A map that is on its way to the file must first arrive there. */
    if (leadership->manager != NULL && leadership->manager->proposed != NULL)
        return;
    stop_manager(leadership);
    next->events = leadership->store->events;
    leadership->store = next;
}

bool leadership_report(struct leadership *leadership)
{
    struct reporter *self = &leadership->self;
    struct heartbeat heartbeat;
    struct error error = {"it is not in the map"};

    local_node_heartbeat(leadership->local, &heartbeat);
    if (manager_hear(leadership->manager, self, &heartbeat, &error) == ADMISSION_GRANTED) {
        local_node_set_eviction(leadership->local, self->eviction);
        return true;
    }
    error_wrap(&error, "this node cannot be part of the cluster");
    local_node_fail(leadership->local, &error);
    stop_manager(leadership);
    return false;
}

bool leadership_take(struct leadership *leadership, const struct map *map, enum takeover takeover)
{
    struct local_node *local = leadership->local;
    struct manager_config config = {.node_id = local->file.node_id,
                                    .repair_delay_ms = local->config.repair_delay_ms,
                                    .grace_ms = timing_grace_ms(map->failure_timeout_ms) +
                                                (takeover == TAKEOVER_AT_START ? STARTING_MS : 0),
                                    .elected = leadership->is_elected,
                                    .new_term = takeover == TAKEOVER_NEW_TERM};

    assert(leadership->manager == NULL);
    assert(leadership->is_elected == map_store_holds_elections(leadership->store));
    /* A node that is busy with a huge value cannot dial the new manager yet. */
    config.grace_ms += link_busy_max_ms(map->value_max_bytes);
    leadership->manager = manager_open(&config, local->env, map);
    leadership->tenures++;
    local_node_set_managed(local, map->cluster_id);
    leadership->self = (struct reporter){.introduction = local_node_introduction(local),
                                         .asked_ms = local_node_now_ms(local)};
    if (!leadership_report(leadership))
        return false;
    if (map->epoch == 0)
        log_notice(local->env->log, "founding cluster %016" PRIx64 ", with --replicas %u",
                   map->cluster_id, map->replicas);
    else
        log_notice(local->env->log, "this node is the manager of cluster %016" PRIx64,
                   map->cluster_id);
    return true;
}

void leadership_follow(struct leadership *leadership, const struct map *map)
{
    const struct map *own = leadership->manager == NULL ? NULL : leadership->manager->proposed;

    /* Another node may read this manager's map from etcd, and pass it on before etcd answers. */
    if (!local_node_wants_map(leadership->local, map) ||
        (own != NULL && own->epoch == map->epoch && !map_differs(own, map)))
        return;
    if (leadership->manager != NULL)
        leadership_step_down(leadership);
    local_node_take_map(leadership->local, map);
}

bool leadership_follow_frame(struct leadership *leadership, struct slice body,
                             const struct map **base)
{
    struct error error;
    const struct map *map = map_decode_change(body, base == NULL ? NULL : *base, &error);

    if (map == NULL) {
        log_info(leadership->local->env->log, "ignoring a map from another node: %s", error.text);
        return false;
    }
    if (base != NULL)
        map_assign(base, map);
    leadership_follow(leadership, map);
    map_release(map);
    return true;
}
