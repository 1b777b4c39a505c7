#include <inttypes.h>

#include "base/memory.h"
#include "cluster/map/map_codec.h"
#include "cluster/membership/local_node.h"

static bool is_lone(const struct membership *membership)
{
    return membership->config.peer_address == NULL;
}

void member_fail(struct membership *membership, const struct error *error)
{
    if (membership->failed)
        return;
    membership->failed = true;
    membership->failure = *error;
}

static void on_saved(struct map_file *file, const struct error *error)
{
    struct membership *membership = CONTAINER_OF(file, struct membership, file);

    if (error != NULL) {
        struct error failure = *error;
        error_wrap(&failure, "cannot save the cluster's map");
        member_fail(membership, &failure);
    }
    member_settle(membership);
}

struct membership *membership_open(const struct membership_config *config, struct env *env,
                                   const struct membership_hooks *hooks, struct error *error)
{
    struct membership *membership = memory_zeroed(1, sizeof *membership);

    membership->config = *config;
    membership->env = env;
    membership->hooks = *hooks;
    membership->process_id = random_id(&env->random);
    membership->file.saved = on_saved;
    list_init(&membership->probes);
    list_init(&membership->callers);
    if (!startup_prepare(membership, error)) {
        membership_free(membership);
        return NULL;
    }
    map_assign(&membership->known, membership->file.stored);
    map_assign(&membership->adopted, membership->file.stored);
    if (!is_lone(membership))
        office_init(membership);
    return membership;
}

void membership_free(struct membership *membership)
{
    if (membership == NULL)
        return;
    succession_cancel(membership);
    reception_close_all(membership);
    probe_close_all(membership);
    uplink_close(membership);
    detector_close(membership);
    manager_free(membership->office.manager);
    if (membership->config.map_store != NULL)
        membership->config.map_store->events = (struct map_store_events){0};
    map_file_close(&membership->file);
    map_release(membership->known);
    map_release(membership->adopted);
    free(membership);
}

/* A front holds nothing, so one that was merely away for too long may simply join again. */
static bool is_removal(const struct membership *membership)
{
    const struct map *last = map_file_newest(&membership->file);
    uint64_t id = membership->file.node_id;
    const struct map_node *self = last == NULL ? NULL : map_node_by_id(last, id);

    return self != NULL && (membership->config.role != ROLE_FRONT || self->draining ||
                            (last->manager_id == id && !last->elected));
}

static bool is_promised(const struct membership *membership)
{
    return member_now_ms(membership) < membership->promised_until_ms;
}

static bool is_same_term(const struct membership *membership, const struct map *map)
{
    return map->epoch >> MAP_TERM_SHIFT == member_known_epoch(membership) >> MAP_TERM_SHIFT;
}

static void take_map(struct membership *membership, const struct map *map)
{
    if (!is_same_term(membership, map))
        membership->promised_until_ms = 0;
    map_assign(&membership->known, map);

    bool named = map_node_by_id(map, membership->file.node_id) != NULL;
    membership->removed = !named && is_removal(membership);
    if ((named || membership->removed) && map != map_file_newest(&membership->file))
        map_file_put(&membership->file, map);
}

/* The cluster that this node is committed to, or 0. */
static uint64_t own_cluster_id(const struct membership *membership)
{
    const struct manager *manager = membership->office.manager;
    const struct map *map = manager != NULL ? manager->map : map_file_newest(&membership->file);

    return map == NULL ? 0 : map->cluster_id;
}

static bool is_news(const struct membership *membership, const struct map *map)
{
    if (membership->known == NULL || membership->known->cluster_id != map->cluster_id)
        return own_cluster_id(membership) == 0;
    if (is_promised(membership) && membership->promised_id != membership->file.node_id &&
        is_same_term(membership, map))
        return false;
    return map->epoch > membership->known->epoch && !office_has_proposed(membership, map);
}

void member_learn(struct membership *membership, const struct map *map)
{
    if (membership->failed || membership->removed || is_lone(membership) ||
        !is_news(membership, map))
        return;
    if (membership->office.manager != NULL)
        office_leave(membership);
    take_map(membership, map);
}

bool member_receive_map(struct membership *membership, struct slice body, const struct map **base)
{
    struct error error;
    const struct map *map = map_decode_change(body, base == NULL ? NULL : *base, &error);

    if (map == NULL) {
        log_info(membership->env->log, "ignoring a map from another node: %s", error.text);
        return false;
    }
    if (base != NULL)
        map_assign(base, map);
    member_learn(membership, map);
    map_release(map);
    return true;
}

void member_publish(struct membership *membership, const struct map *map)
{
    const struct map *previous = NULL;

    map_assign(&previous, membership->known);
    take_map(membership, map);
    reception_push(membership, previous);
    map_release(previous);
}

bool member_promise(struct membership *membership, uint64_t successor_id)
{
    if (is_promised(membership) && membership->promised_id != successor_id)
        return false;
    membership->promised_id = successor_id;
    membership->promised_until_ms = member_now_ms(membership) + PROMISE_MS;
    return true;
}

struct introduction member_introduction(const struct membership *membership)
{
    struct introduction introduction = {.node = startup_describe(membership),
                                        .process_id = membership->process_id,
                                        .known_epoch = member_known_epoch(membership),
                                        .value_max_bytes = membership->config.value_max_bytes};
    const struct map *last = map_file_newest(&membership->file);
    const struct map_node *self = last == NULL ? NULL : map_node_by_id(last, introduction.node.id);

    if (self != NULL)
        introduction.node.number = self->number;
    return introduction;
}

void member_take_pulse(struct membership *membership, struct heartbeat *heartbeat)
{
    struct report *report = &heartbeat->report;

    heartbeat->epoch = membership->adopted == NULL ? 0 : membership->adopted->epoch;
    heartbeat->leaving = membership->leaving;
    heartbeat->clock = expiry_clock_read(membership->config.clock);
    report->capacity_bytes = report->used_bytes = report->items = 0;
    report->room = (struct room_report){0};
    report->range_count = report->unreachable_count = report->observation_count = 0;
    membership->hooks.report(membership->hooks.context, report);
}

static void announce_joining(const struct membership *membership, const struct map *map)
{
    struct log *log = membership->env->log;

    log_notice(log, "joined cluster %016" PRIx64 " as node %016" PRIx64, map->cluster_id,
               membership->file.node_id);
    if (map->replicas != membership->config.replicas ||
        map->min_replicas != membership->config.min_replicas)
        log_notice(log, "the cluster's --replicas %u and --min-replicas %u apply, not this node's",
                   map->replicas, map->min_replicas);
}

static bool adopt_stored(struct membership *membership)
{
    const struct map *map = membership->file.stored;
    struct error error;

    if (map == membership->adopted)
        return false;
    if (map_node_by_id(map, membership->file.node_id) == NULL) {
        error_set(&error, "this node was removed from the cluster by `fawnd drain` or `fawnd "
                          "forget`, or was replaced; with an empty data directory it can join "
                          "again as a new node");
        member_fail(membership, &error);
        return false;
    }
    if (membership->adopted == NULL && map->manager_id != membership->file.node_id)
        announce_joining(membership, map);
    map_assign(&membership->adopted, map);
    membership->report_due = true;
    membership->hooks.adopt(membership->hooks.context, map);
    return true;
}

static bool report_if_due(struct membership *membership)
{
    if (!membership->report_due || membership->removed)
        return false;
    membership->report_due = false;
    if (membership->office.manager != NULL)
        office_report(membership);
    else
        uplink_report(membership);
    return true;
}

/* Adopting and failing call the owner back, which must not happen inside its own calls. */
static void settle(struct membership *membership, bool calls_back)
{
    struct map_store *store = membership->office.store;
    bool busy = true;

    if (membership->settling || is_lone(membership) || membership->ticks == 0)
        return;
    membership->settling = true;
    while (busy && !membership->failed) {
        if (store->poll != NULL)
            store->poll(store);
        busy = (calls_back && adopt_stored(membership)) || report_if_due(membership) ||
               (!membership->failed && !membership->removed && office_work(membership));
    }
    if (!membership->failed) {
        uplink_steer(membership);
    } else if (calls_back && !membership->failure_told) {
        membership->failure_told = true;
        office_leave(membership);
        uplink_close(membership);
        membership->hooks.fail(membership->hooks.context, membership->failure.text);
    }
    membership->settling = false;
}

void member_settle(struct membership *membership)
{
    settle(membership, true);
}

void membership_tick(struct membership *membership)
{
    if (is_lone(membership))
        return;
    membership->ticks++;
    if (!membership->failed) {
        membership->report_due = true;
        map_file_tick(&membership->file);
        probe_tick(membership);
        reception_tick(membership);
        office_tick(membership);
        uplink_tick(membership);
        detector_tick(membership);
    }
    member_settle(membership);
}

void membership_report_now(struct membership *membership)
{
    membership->report_due = true;
    settle(membership, false);
}

void membership_leave(struct membership *membership)
{
    membership->leaving = true;
    membership_report_now(membership);
}

void membership_offer(struct membership *membership, const struct map *map)
{
    member_learn(membership, map);
}

const struct map *membership_map(const struct membership *membership)
{
    return membership->adopted;
}

struct hello membership_hello(const struct membership *membership, enum link_purpose purpose)
{
    return (struct hello){.purpose = (uint8_t)purpose,
                          .cluster_id = own_cluster_id(membership),
                          .node_id = membership->file.node_id,
                          .process_id = membership->process_id};
}

bool membership_hears_manager(const struct membership *membership)
{
    const struct uplink *uplink = &membership->uplink;

    return is_lone(membership) || membership->office.manager != NULL ||
           (uplink->ever_answered &&
            member_now_ms(membership) - uplink->answered_ms < SUSPICION_MS);
}

void membership_observe(struct membership *membership, struct viewpoint *viewpoint)
{
    struct heartbeat pulse;

    *viewpoint = (struct viewpoint){.node_id = membership->file.node_id,
                                    .is_joining = membership->adopted == NULL,
                                    .hears_manager = membership_hears_manager(membership)};
    office_explain_store(membership, &viewpoint->etcd_trouble);
    if (viewpoint->is_joining)
        return;
    member_take_pulse(membership, &pulse);
    detector_describe(membership, &pulse.report, &viewpoint->observations);
}

void member_hear_eviction_policy(struct membership *membership, enum eviction_policy policy)
{
    if (policy != EVICTION_UNDECIDED)
        membership->eviction = policy;
}

enum eviction_policy membership_eviction_policy(const struct membership *membership)
{
    return membership->eviction;
}

bool membership_was_drained(const struct membership *membership)
{
    const struct map *last = membership->adopted;

    return membership->removed && last != NULL &&
           map_node_by_id(last, membership->file.node_id)->draining;
}

bool member_is_managed(const struct membership *membership)
{
    return membership->office.manager != NULL ||
           (membership->uplink.answered && membership_hears_manager(membership));
}
