#include <inttypes.h>

#include "cluster/map/map_edit.h"
#include "cluster/membership/local_node.h"

enum {
    /* A founder with no state may be a manager that has lost it. The other nodes dial its address
     * every heartbeat, and another manager would call on it twice in this time. */
    LISTEN_MS = 1000,
    CALL_EVERY_MS = 400,
    CALLS_MAX = 64, /* at once */
    ABSTAIN_MS = 1500,
    /* A large cluster's nodes each check less often, so that the store sees ten checks a second. */
    STORE_CHECK_MIN_MS = 2000,
    STORE_CHECK_MS_FOR_EACH_NODE = 100,
};

static void close_manager(struct membership *membership)
{
    manager_free(membership->office.manager);
    membership->office.manager = NULL;
    map_file_retract(&membership->file);
}

void office_leave(struct membership *membership)
{
    struct office *office = &membership->office;

    if (office->manager != NULL && !membership->failed)
        log_notice(membership->env->log, "this node is no longer the manager");
    close_manager(membership);
    if (office->leads)
        office->store->resign(office->store);
    office->leads = false;
}

static void abstain(struct membership *membership)
{
    office_leave(membership);
    membership->office.abstains_until_ms = member_now_ms(membership) + ABSTAIN_MS;
}

bool office_report(struct membership *membership)
{
    struct office *office = &membership->office;
    struct heartbeat heartbeat;
    struct error error = {"it is not in the map"};

    member_take_pulse(membership, &heartbeat);
    if (manager_hear(office->manager, &office->self, &heartbeat, &error) == ADMISSION_GRANTED) {
        member_hear_eviction_policy(membership, office->self.eviction);
        return true;
    }
    error_wrap(&error, "this node cannot be part of the cluster");
    member_fail(membership, &error);
    close_manager(membership);
    return false;
}

/* The probe itself does the work: whichever of the two has the newer map passes it on. */
static void on_called(struct membership *membership, const struct probe_result *result)
{
    (void)membership;
    (void)result;
}

/* A node that is not heard may not know where the manager is, or may know of a newer one. */
static void call_on_absent(struct membership *membership)
{
    struct office *office = &membership->office;
    const struct node_table *table = &office->manager->table;
    size_t calls = probe_count(membership, on_called);

    for (size_t i = 0; i < table->count && calls < CALLS_MAX; i++) {
        const struct node_entry *entry = table->entries[office->next_to_call++ % table->count];
        if (node_table_is_fresh(table, entry) || entry->node.replaced || entry->forgotten ||
            member_has_address(membership, entry->node.peer_address))
            continue;
        probe_start(membership, entry->node.peer_address, false, 0, on_called);
        calls++;
    }
}

static bool is_in_map(const struct map *map, const char *address)
{
    for (size_t i = 0; i < map->node_count; i++)
        if (strcmp(map->nodes[i].peer_address, address) == 0)
            return true;
    return false;
}

/* A founder that was drained or forgotten may be started again, empty. Nobody else would dial it,
 * and it would found a second cluster at the address that the others --join. */
static void call_on_join_addresses(struct membership *membership)
{
    char address[LINK_ADDRESS_BYTES];

    for (size_t i = 0; i < startup_join_count(&membership->config); i++) {
        startup_join_address(&membership->config, i, address);
        if (!is_in_map(membership->office.manager->map, address) &&
            probe_count(membership, on_called) < CALLS_MAX)
            probe_start(membership, address, false, 0, on_called);
    }
}

bool office_take(struct membership *membership, const struct map *map, bool new_term)
{
    struct office *office = &membership->office;
    struct manager_config config = {.node_id = membership->file.node_id,
                                    .repair_delay_ms = membership->config.repair_delay_ms,
                                    .grace_ms = GRACE_MS,
                                    .elected = office_is_elective(office),
                                    .new_term = new_term};

    /* If this node has just started, the whole cluster may have. */
    if (!new_term && membership->ticks < TICKS(GRACE_AFTER_START_MS) &&
        !membership->uplink.ever_answered)
        config.grace_ms = GRACE_AFTER_START_MS;
    /* A node that is busy with a huge value cannot dial the new manager yet. */
    config.grace_ms += link_busy_max_ms(map->value_max_bytes);
    office->manager = manager_open(&config, membership->env, map);
    office->self = (struct reporter){.introduction = member_introduction(membership),
                                     .asked_ms = member_now_ms(membership)};
    if (!office_report(membership))
        return false;
    office->ever_held = true;
    if (map->epoch == 0)
        log_notice(membership->env->log, "founding cluster %016" PRIx64 ", with --replicas %u",
                   map->cluster_id, map->replicas);
    else
        log_notice(membership->env->log, "this node is the manager of cluster %016" PRIx64,
                   map->cluster_id);
    return true;
}

bool office_has_proposed(const struct membership *membership, const struct map *map)
{
    const struct manager *manager = membership->office.manager;

    return manager != NULL && manager->proposed != NULL && manager->proposed->epoch == map->epoch &&
           !map_differs(manager->proposed, map);
}

static void on_swapped(void *context)
{
    struct membership *membership = context;
    struct manager *manager = membership->office.manager;

    if (manager == NULL || manager->proposed == NULL)
        return;

    bool first = manager->map->manager_id != membership->file.node_id;
    manager_stored(manager);
    membership->office.stored_epoch = manager->map->epoch;
    member_publish(membership, manager->map);
    if (manager->map->manager_id != membership->file.node_id)
        abstain(membership);
    else if (first)
        call_on_absent(membership);
    member_settle(membership);
}

static void learn_stored(struct membership *membership, const struct map *stored)
{
    struct office *office = &membership->office;
    uint64_t own = membership_hello(membership, LINK_MEMBERSHIP).cluster_id;
    struct error error;

    office->stored_epoch = stored == NULL ? 0 : stored->epoch;
    if (stored == NULL)
        return;
    if (own == 0 || own == stored->cluster_id) {
        member_learn(membership, stored);
        return;
    }
    error_set(&error,
              "this node has another cluster's data (cluster %016" PRIx64 ", and etcd has "
              "%016" PRIx64 "); check --etcd and --cluster-name, or empty its data directory",
              own, stored->cluster_id);
    /* Requests do not depend on the store, so a node that is serving them goes on. */
    if (!office->ever_held && !membership->uplink.ever_answered)
        member_fail(membership, &error);
    else if (!office->warned_of_stranger)
        log_error(membership->env->log, "%s", error.text);
    office->warned_of_stranger = true;
    abstain(membership);
}

static void on_election(struct membership *membership, const struct map *stored, bool leads)
{
    if (membership->office.manager != NULL && !leads)
        log_notice(membership->env->log, "this node is no longer the manager");
    close_manager(membership);
    membership->office.leads = leads;
    learn_stored(membership, stored);
    member_settle(membership);
}

static void on_lead(void *context, const struct map *stored)
{
    on_election(context, stored, true);
}

static void on_follow(void *context, const struct map *stored)
{
    on_election(context, stored, false);
}

void office_init(struct membership *membership)
{
    struct office *office = &membership->office;
    const struct map *known = membership->known;

    office->store = membership->config.map_store;
    if (office->store == NULL)
        office->store = &membership->file.store;
    office->store->events = (struct map_store_events){membership, on_swapped, on_lead, on_follow};
    if (known != NULL && known->manager_id == membership->file.node_id &&
        !member_has_address(membership, map_manager(known)->peer_address))
        office->twin = TWIN_POSSIBLE;
}

static void on_twin_asked(struct membership *membership, const struct probe_result *result)
{
    struct error error;

    membership->office.twin = TWIN_NONE;
    if (result->hello == NULL || result->hello->node_id != membership->file.node_id)
        return;
    node_table_explain_twin(&error, membership->file.node_id, result->address);
    member_fail(membership, &error);
}

static bool resume(struct membership *membership)
{
    struct office *office = &membership->office;

    if (office->twin == TWIN_POSSIBLE) {
        office->twin = TWIN_ASKED;
        probe_start(membership, map_manager(membership->known)->peer_address, false, 0,
                    on_twin_asked);
    }
    return office->twin == TWIN_NONE && office_take(membership, membership->known, false);
}

/* A front with no disk has nothing to serve or to lose until another node comes, and then it can
 * tell for sure whether there was a cluster before. */
static bool found(struct membership *membership)
{
    const struct membership_config *config = &membership->config;
    bool waits = config->role == ROLE_FRONT && membership->env->disk == NULL &&
                 !office_is_elective(&membership->office) && !membership->office.has_newcomer;

    if (!startup_is_founder(config) || membership->ticks <= TICKS(LISTEN_MS) || waits)
        return false;

    struct map *draft = startup_found(membership);
    bool taken = office_take(membership, draft, false);
    map_release(draft);
    return taken;
}

bool office_is_inherited(const struct membership *membership)
{
    struct map_node self = startup_describe(membership);

    return map_node_by_id(membership->known, self.id) == NULL &&
           map_node_replaces(&self, map_manager(membership->known));
}

/* Two managers with a store each would fork the map, so only the one with the file may move it. */
static void defer_to_file_manager(struct membership *membership)
{
    if (!membership->office.warned_of_file_manager)
        log_warning(membership->env->log,
                    "the map is not in etcd yet; restart the manager, %s, with --etcd to move it",
                    map_manager(membership->known)->peer_address);
    membership->office.warned_of_file_manager = true;
    abstain(membership);
}

static bool seek_office(struct membership *membership)
{
    const struct office *office = &membership->office;
    const struct map *known = membership->known;
    bool elective = office_is_elective(office);

    if (elective && !office->leads)
        return false;
    if (known == NULL)
        return found(membership);
    if (elective && office->stored_epoch == known->epoch)
        return office_take(membership, known, false);
    if (!known->elected && known->manager_id == membership->file.node_id)
        return resume(membership);
    if (known->elected ? elective : !membership->uplink.answered && office_is_inherited(membership))
        succession_attempt(membership);
    else if (elective)
        defer_to_file_manager(membership);
    return office->manager != NULL;
}

bool office_work(struct membership *membership)
{
    struct office *office = &membership->office;

    if (office->manager == NULL)
        return seek_office(membership);

    const struct map *next = manager_propose(office->manager);
    if (next != NULL)
        office->store->swap(office->store, next);
    return next != NULL;
}

/* Another node may be better placed. If none stands, this one is elected again, and stays. */
static bool should_resign(struct membership *membership)
{
    struct office *office = &membership->office;
    struct manager *manager = office->manager;

    if (membership->leaving)
        return manager->proposed == NULL && manager->map->node_count > 1;
    if (!manager_is_isolated(manager)) {
        office->resigned_for_isolation &= manager->table.now_ms < manager->table.grace_until_ms;
        return false;
    }
    if (office->resigned_for_isolation)
        return false;
    office->resigned_for_isolation = true;
    log_warning(membership->env->log, "no other node is heard; letting another be the manager");
    return true;
}

static bool is_candidate(const struct membership *membership)
{
    const struct map *known = membership->known;
    const struct map_node *self =
        known == NULL ? NULL : map_node_by_id(known, membership->file.node_id);

    return !membership->leaving && (self == NULL || !self->draining) &&
           member_now_ms(membership) >= membership->office.abstains_until_ms;
}

void office_explain_store(const struct membership *membership, struct error *trouble)
{
    struct map_store *store = membership->config.map_store;

    if (store == NULL || store->is_usable(store, trouble))
        trouble->text[0] = '\0';
}

/* While all is well nothing is written, so a store's failure would show only when it matters. */
static void check_store(struct membership *membership)
{
    size_t node_count = membership->known == NULL ? 0 : membership->known->node_count;
    size_t period_ms = max_size(STORE_CHECK_MIN_MS, node_count * STORE_CHECK_MS_FOR_EACH_NODE);

    if (membership->ticks % TICKS(period_ms) == 0)
        membership->office.store->check(membership->office.store);
}

void office_tick(struct membership *membership)
{
    struct office *office = &membership->office;
    bool elective = office_is_elective(office);

    if (elective)
        check_store(membership);
    if (office->manager != NULL && elective && should_resign(membership))
        abstain(membership);
    if (office->manager != NULL) {
        manager_tick(office->manager);
        if (membership->ticks % TICKS(CALL_EVERY_MS) == 0) {
            call_on_absent(membership);
            call_on_join_addresses(membership);
        }
    } else if (elective && !office->leads && !member_is_managed(membership)) {
        office->store->seek(office->store, is_candidate(membership));
    }
}
