#include "cluster/membership/election.h"

#include <inttypes.h>

enum {
    /* A founder with no state may be a manager that has lost it, so it first waits to be dialed.
     * The other nodes dial it every heartbeat, and another manager would probe it twice in this
     * time. */
    LISTEN_MS = 1000,
    CALL_EVERY_MS = 400,
    CALLS_MAX = 64, /* at once */
    ABSTAIN_MS = 1500,
    /* A large cluster's nodes each check less often, so that the store sees ten checks a second. */
    STORE_CHECK_MIN_MS = 2000,
    STORE_CHECK_MS_FOR_EACH_NODE = 100,
};

static void abstain(struct election *election)
{
    leadership_step_down(election->leadership);
    election->abstains_until_ms = local_node_now_ms(election->local) + ABSTAIN_MS;
}

/* A probe that is answered has done its work: whichever of the two had the newer map passed it on.
 */
static void on_called(void *context, const struct probe_outcome *result)
{
    const struct election *election = context;

    if (result->is_port_closed && election->leadership->manager != NULL)
        manager_hear_refusal(election->leadership->manager, (uint16_t)result->tag);
}

static void call_on(struct election *election, const struct map_node *node)
{
    probe_start(election->prober, node->peer_address,
                (struct probe_request){on_called, election, node->number, false});
}

/* A node that is not heard may not know where the manager is, or may know of a newer one. */
static void call_on_absent(struct election *election)
{
    const struct node_table *table = &election->leadership->manager->table;
    size_t calls = probe_count(election->prober, on_called);

    for (size_t i = 0; i < table->count && calls < CALLS_MAX; i++) {
        const struct node_entry *entry = table->entries[election->next_to_call++ % table->count];
        const char *address = entry->node.peer_address;
        if (node_table_is_fresh(table, entry) || entry->node.replaced || entry->forgotten ||
            local_node_has_address(election->local, address))
            continue;
        call_on(election, &entry->node);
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
static void call_on_join_addresses(struct election *election)
{
    char address[LINK_ADDRESS_BYTES];

    for (size_t i = 0; i < join_count(&election->local->config); i++) {
        join_address(&election->local->config, i, address);
        if (!is_in_map(election->leadership->manager->map, address) &&
            probe_count(election->prober, on_called) < CALLS_MAX)
            probe_start(election->prober, address,
                        (struct probe_request){on_called, election, MAP_NO_NODE, false});
    }
}

void election_on_swapped(struct election *election)
{
    struct manager *manager = election->leadership->manager;
    struct local_node *local = election->local;
    const struct map *previous = NULL;

    if (manager == NULL || manager->proposed == NULL)
        return;

    bool is_first = manager->map->manager_id != local->file.node_id;
    manager_stored(manager);
    election->stored_epoch = manager->map->epoch;
    map_assign(&previous, local->known);
    local_node_take_map(local, manager->map);
    if (previous != NULL)
        membership_server_push(election->server, previous);
    map_release(previous);
    if (manager->map->manager_id != local->file.node_id)
        abstain(election); /* it was drained, and has named its successor */
    else if (is_first)
        call_on_absent(election);
}

void election_on_result(struct election *election, const struct map *stored, bool is_elected)
{
    struct error error;

    leadership_set_elected(election->leadership, is_elected);
    election->stored_epoch = stored == NULL ? 0 : stored->epoch;
    if (stored == NULL)
        return;

    uint64_t own = local_node_hello(election->local).cluster_id;
    if (own == 0 || own == stored->cluster_id) {
        leadership_follow(election->leadership, stored);
        return;
    }
    error_set(&error,
              "this node has another cluster's data (cluster %016" PRIx64 ", and etcd has "
              "%016" PRIx64 "); check --etcd and --cluster-name, or empty its data directory",
              own, stored->cluster_id);
    /* Requests do not depend on the store, so a node that is serving them goes on. */
    if (!manager_client_was_ever_managed(election->client))
        local_node_fail(election->local, &error);
    else if (!election->warned_of_other_cluster)
        log_error(election->local->env->log, "%s", error.text);
    election->warned_of_other_cluster = true;
    abstain(election);
}

void election_start(struct election *election)
{
    const struct local_node *local = election->local;

    if (local->known != NULL && local->known->manager_id == local->file.node_id &&
        !local_node_has_address(local, map_manager(local->known)->peer_address))
        election->twin = TWIN_POSSIBLE;
}

static void on_twin_asked(void *context, const struct probe_outcome *result)
{
    struct election *election = context;
    struct error error;

    assert(election->twin == TWIN_ASKED);
    election->twin = TWIN_NONE;
    if (result->hello == NULL || result->hello->node_id != election->local->file.node_id)
        return;
    node_table_explain_twin(&error, result->hello->node_id, result->address);
    local_node_fail(election->local, &error);
}

static bool take_over(struct election *election, const struct map *map)
{
    bool is_starting =
        election->local->ticks < TICKS(timing_grace_ms(map->failure_timeout_ms) + STARTING_MS) &&
        election->client->admitted_by == 0;
    const struct map_node *loser = challenge_loser(&election->challenge);

    if (!leadership_take(election->leadership, map,
                         is_starting ? TAKEOVER_AT_START : TAKEOVER_SAME_TERM))
        return false;
    if (loser != NULL)
        manager_note_deposed(election->leadership->manager, loser->id, election->challenge.lost_ms);
    return true;
}

static bool resume(struct election *election)
{
    if (election->twin == TWIN_POSSIBLE) {
        election->twin = TWIN_ASKED;
        probe_start(election->prober, map_manager(election->local->known)->peer_address,
                    (struct probe_request){.done = on_twin_asked, .context = election});
    }
    return election->twin == TWIN_NONE && take_over(election, election->local->known);
}

/* The voters' etcd may be new while one of them has a lone node's data, or an earlier cluster's. */
static bool may_found(const struct election *election)
{
    const struct membership_config *config = &election->local->config;

    if (config->voters == NULL)
        return join_is_founder(config);
    return map_store_holds_elections(election->leadership->store) &&
           config->voters->are_all_new(config->voters);
}

/* A front with no disk has nothing to serve until another node comes, so it waits for one, whose
 * map or lack of one tells it whether there is a cluster already. */
static bool found_cluster(struct election *election)
{
    const struct local_node *local = election->local;
    bool waits = local->config.role == ROLE_FRONT && local->env->disk == NULL &&
                 !election->leadership->is_elected && !election->server->has_met_newcomer;

    if (!may_found(election) ||
        local->ticks <= TICKS(max_u64(LISTEN_MS, local_node_timeout_ms(local))) || waits)
        return false;

    struct map *map = local_node_new_cluster(local);
    bool is_taken = take_over(election, map);
    map_release(map);
    return is_taken;
}

/* Two managers with a store each would fork the map, so only the one with the file may move it. */
static void defer_to_file_manager(struct election *election)
{
    if (!election->warned_of_file_manager)
        log_warning(election->local->env->log,
                    "the map is not in etcd yet; restart the manager, %s, with %s to move it",
                    map_manager(election->local->known)->peer_address,
                    election->local->config.voters != NULL ? "--voters" : "--etcd");
    election->warned_of_file_manager = true;
    abstain(election);
}

static bool try_to_lead(struct election *election)
{
    const struct local_node *local = election->local;
    const struct map *known = local->known;
    bool is_elected = election->leadership->is_elected;

    if (map_store_holds_elections(election->leadership->store) && !is_elected)
        return false;
    if (known == NULL)
        return found_cluster(election);
    if (is_elected && election->stored_epoch == known->epoch)
        return take_over(election, known);
    if (!known->elected && known->manager_id == local->file.node_id)
        return resume(election);
    /* Either etcd lacks the newest map, or this is the manager come back with an empty disk. */
    if (known->elected
            ? is_elected
            : election->client->state != CLIENT_ADMITTED && local_node_replaces_manager(local))
        failover_attempt(election->failover);
    else if (is_elected)
        defer_to_file_manager(election);
    return election->leadership->manager != NULL;
}

static bool is_candidate(const struct election *election)
{
    const struct local_node *local = election->local;
    const struct map_node *self =
        local->known == NULL ? NULL : map_node_by_id(local->known, local->file.node_id);

    if (local->known == NULL && !may_found(election))
        return false;
    return !local->is_leaving && (self == NULL || !self->draining) &&
           local_node_now_ms(local) >= election->abstains_until_ms;
}

static void seek(struct election *election)
{
    struct map_store *store = election->leadership->store;
    const struct map_node *loser = challenge_loser(&election->challenge);

    store->seek(store, is_candidate(election), loser == NULL ? NULL : loser->peer_address);
}

/* A challenge that has just been won does not wait for the next tick. */
static void advance_challenge(struct election *election)
{
    if (is_candidate(election))
        challenge_advance(&election->challenge);

    bool is_won = challenge_loser(&election->challenge) != NULL;
    if (is_won && !election->has_sought_to_depose)
        seek(election);
    election->has_sought_to_depose = is_won;
}

bool election_advance(struct election *election)
{
    const struct leadership *leadership = election->leadership;

    if (map_store_holds_elections(leadership->store) && !leadership->is_elected)
        advance_challenge(election);
    if (leadership->manager == NULL)
        return try_to_lead(election);
    for (const struct map_node *node; (node = manager_take_hang_up(leadership->manager)) != NULL;)
        call_on(election, node);

    const struct map *next = manager_propose(leadership->manager);
    if (next != NULL)
        leadership->store->swap(leadership->store, next);
    return next != NULL;
}

/* A manager that hears nobody may be the node that is cut off, so it resigns, but only once: if no
 * other node stands, it is elected again and stays. */
static void consider_resigning(struct election *election)
{
    const struct manager *manager = election->leadership->manager;

    if (election->local->is_leaving) {
        if (manager->proposed == NULL && manager->map->node_count > 1)
            abstain(election);
    } else if (!manager_is_isolated(manager)) {
        election->resigned_for_isolation &= node_table_is_in_grace(&manager->table);
    } else if (!election->resigned_for_isolation) {
        election->resigned_for_isolation = true;
        log_warning(election->local->env->log,
                    "no other node is heard; letting another be the manager");
        abstain(election);
    }
}

/* While all is well nothing is written, so a store's failure would show only when it matters. */
static void check_store(const struct local_node *local, struct map_store *store)
{
    size_t node_count = local->known == NULL ? 0 : local->known->node_count;
    size_t period_ms = max_size(STORE_CHECK_MIN_MS, node_count * STORE_CHECK_MS_FOR_EACH_NODE);

    if (local->ticks % TICKS(period_ms) == 0)
        store->check(store);
}

void election_tick(struct election *election)
{
    const struct leadership *leadership = election->leadership;
    struct map_store *store = leadership->store;

    if (leadership->manager != NULL)
        manager_tick(leadership->manager);
    if (map_store_holds_elections(store)) {
        check_store(election->local, store);
        if (leadership->manager != NULL)
            consider_resigning(election);
        if (!leadership->is_elected && !manager_client_is_managed(election->client))
            seek(election);
    }
    if (leadership->manager != NULL && election->local->ticks % TICKS(CALL_EVERY_MS) == 0) {
        call_on_absent(election);
        call_on_join_addresses(election);
    }
}
