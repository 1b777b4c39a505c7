#include "cluster/manager/manager.h"

#include "base/memory.h"
#include "cluster/map/map_edit.h"

enum {
    /* A changed report starts a pass at once, until the passes since the last tick have covered
     * this many ranges. So in a large cluster changes are batched. */
    RANGES_FOR_EACH_TICK = 8192,
};

static void allow_passes(struct manager *manager)
{
    manager->passes_left = max_size(RANGES_FOR_EACH_TICK / manager->map->range_count, 2);
}

struct manager *manager_open(const struct manager_config *config, struct env *env,
                             const struct map *map)
{
    struct manager *manager = memory_zeroed(1, sizeof *manager);
    struct node_table *table = &manager->table;

    manager->config = *config;
    manager->env = env;
    manager->map = map_retain(map);
    manager->settings = map_get_settings(map);
    table->log = env->log;
    table->now_ms = clock_steady_ms(env->clock);
    table->grace_until_ms = table->now_ms + (map->node_count > 1 ? config->grace_ms : 0);
    node_table_load(table, map);
    manager->plan = (struct plan){.table = table, .repair_delay_ms = config->repair_delay_ms};
    manager->plan.settled_epoch = manager->plan.ticked_epoch = map->epoch;
    /* The manager before may have merged ranges a moment ago. */
    if (map->node_count > 1)
        manager->plan.merged_until_ms = table->now_ms + timing_fresh_ms(table->timeout_ms);
    allow_passes(manager);
    return manager;
}

void manager_free(struct manager *manager)
{
    if (manager == NULL)
        return;
    node_table_free(&manager->table);
    map_release(manager->map);
    map_release(manager->proposed);
    free(manager);
}

void manager_read_clock(struct manager *manager)
{
    struct node_table *table = &manager->table;
    uint64_t now_ms = clock_steady_ms(manager->env->clock);

    /* After so long a gap between calls, it is the manager that has stood still. */
    if (now_ms - table->now_ms > table->timeout_ms / 2)
        table->grace_until_ms =
            max_u64(table->grace_until_ms, now_ms + timing_grace_ms(table->timeout_ms));
    table->now_ms = now_ms;
}

void manager_tick(struct manager *manager)
{
    manager_read_clock(manager);
    allow_passes(manager);
    plan_tick(&manager->plan, manager->map->epoch);
    manager->needs_pass = true;
}

/* Whether its map, or one that it is about to write, has a timeout other than the default. */
static bool has_own_timeout(const struct manager *manager)
{
    const struct map *newest = manager->proposed != NULL ? manager->proposed : manager->map;

    return manager->map->failure_timeout_ms != FAILURE_TIMEOUT_DEFAULT_MS ||
           newest->failure_timeout_ms != FAILURE_TIMEOUT_DEFAULT_MS ||
           manager->settings.values[SETTING_FAILURE_TIMEOUT] != FAILURE_TIMEOUT_DEFAULT_MS;
}

static enum admission admit(struct manager *manager, struct reporter *reporter,
                            struct node_entry **entry, struct error *error)
{
    struct introduction *introduction = &reporter->introduction;

    if (introduction->value_max_bytes != manager->map->value_max_bytes) {
        error_set(error, "its -I is %u bytes and the cluster's is %u; give every node the same -I",
                  introduction->value_max_bytes, manager->map->value_max_bytes);
        return ADMISSION_REFUSED;
    }

    if (introduction->release < RELEASE_FAILURE_TIMEOUT && has_own_timeout(manager)) {
        error_set(error, "the cluster has a --failure-timeout, which needs a newer fawnd");
        return ADMISSION_REFUSED;
    }

    enum admission admission =
        node_table_admit(&manager->table, introduction, reporter->asked_ms, entry, error);
    if (admission == ADMISSION_GRANTED) {
        manager->needs_pass = true;
        introduction->node.number = (*entry)->node.number;
    }
    return admission;
}

static struct node_entry *find_reporter(const struct manager *manager,
                                        const struct reporter *reporter)
{
    return node_table_process(&manager->table, reporter->introduction.node.number,
                              reporter->introduction.process_id);
}

enum admission manager_hear(struct manager *manager, struct reporter *reporter,
                            const struct heartbeat *heartbeat, struct error *error)
{
    struct node_entry *entry = find_reporter(manager, reporter);

    manager_read_clock(manager);
    if (entry == NULL) {
        enum admission admission = admit(manager, reporter, &entry, error);
        if (admission != ADMISSION_GRANTED)
            return admission;
    }
    node_table_hear_complaints(&manager->table, entry, &heartbeat->report);
    manager->needs_pass |= node_table_hear(&manager->table, entry, heartbeat);
    /* Dropping a lost node waits for the next heartbeat of another member. */
    manager->needs_pass |= manager->table.now_ms - manager->table.last_lost_ms < 2UL * HEARTBEAT_MS;
    reporter->eviction = entry->eviction;
    return ADMISSION_GRANTED;
}

void manager_hang_up(struct manager *manager, const struct reporter *reporter)
{
    struct node_entry *entry = find_reporter(manager, reporter);

    if (entry == NULL)
        return;
    entry->connected = false;
    entry->suspicion = SUSPICION_HUNG_UP;
    manager->has_hang_ups = true;
}

const struct map_node *manager_take_hang_up(struct manager *manager)
{
    for (size_t i = 0; manager->has_hang_ups && i < manager->table.count; i++) {
        struct node_entry *entry = manager->table.entries[i];
        if (entry->suspicion == SUSPICION_HUNG_UP) {
            entry->suspicion = SUSPICION_PROBED;
            return &entry->node;
        }
    }
    manager->has_hang_ups = false;
    return NULL;
}

static void lose(struct manager *manager, struct node_entry *entry, enum suspicion suspicion,
                 uint64_t lost_ms)
{
    entry->suspicion = suspicion;
    entry->lost_ms = lost_ms;
    manager->table.last_lost_ms = manager->table.now_ms;
    manager->needs_pass = true;
}

void manager_hear_refusal(struct manager *manager, uint16_t number)
{
    struct node_entry *entry = node_table_at(&manager->table, number);

    manager_read_clock(manager);
    if (entry != NULL && entry->suspicion == SUSPICION_PROBED)
        lose(manager, entry, SUSPICION_REFUSING, manager->table.now_ms);
}

void manager_note_deposed(struct manager *manager, uint64_t id, uint64_t lost_ms)
{
    struct node_entry *entry = node_table_find(&manager->table, id);

    assert(id != manager->config.node_id);
    if (entry != NULL)
        lose(manager, entry, SUSPICION_DEPOSED, lost_ms);
}

/* If every link of an elected manager breaks, the fault is more likely its own. It then leaves the
 * others time to elect another, unless they are too few to have an opinion. */
static bool can_trust_refusals(const struct manager *manager)
{
    const struct node_table *table = &manager->table;

    for (size_t i = 0; i < table->count; i++) {
        if (table->entries[i]->node.id != manager->config.node_id &&
            node_table_is_live(table, table->entries[i]))
            return true;
    }
    return !manager->config.elected || table->count <= 2;
}

/* Every chain gets a new version, so that none of the old term's can be mistaken for it. */
static void begin_term(const struct manager *manager, struct map *next)
{
    next->epoch = map_next_term(next->epoch, clock_unix_seconds(manager->env->clock));
    for (size_t i = 0; i < next->range_count; i++)
        next->ranges[i].version = next->epoch;
}

const struct map *manager_propose(struct manager *manager)
{
    if (!manager->needs_pass || manager->proposed != NULL || manager->passes_left == 0)
        return NULL;
    manager->needs_pass = false;
    manager->passes_left--;
    manager_read_clock(manager);

    manager->table.trusts_refusals = can_trust_refusals(manager);

    struct map *next = map_copy(manager->map);
    next->epoch++;
    next->manager_id = manager->config.node_id;
    next->elected = manager->config.elected;
    map_put_settings(next, manager->settings);
    if (manager->config.new_term)
        begin_term(manager, next);
    plan_run(&manager->plan, next);
    if (!map_differs(next, manager->map)) {
        map_release(next);
        return NULL;
    }
    assert(map_check(next, &(struct error){{0}}));
    assert(map_may_follow(next, manager->map));
    manager->config.new_term = false;
    manager->proposed = next;
    return next;
}

static void log_state(const struct manager *manager, enum cluster_state before)
{
    static const char *const meanings[] = {
        [CLUSTER_OK] = "every range has all its copies",
        [CLUSTER_REBALANCING] = "ranges are moving",
        [CLUSTER_DEGRADED] = "some ranges are short of copies",
        [CLUSTER_UNAVAILABLE] = "some ranges cannot be served; `fawnd status` says what they need",
    };
    enum cluster_state state = map_health(manager->map).state;

    if (state != before)
        log_line(manager->env->log,
                 state == CLUSTER_UNAVAILABLE ? LOG_LEVEL_WARNING : LOG_LEVEL_NOTICE,
                 "the cluster is %s: %s", cluster_state_name(state), meanings[state]);
}

void manager_stored(struct manager *manager)
{
    enum cluster_state before = map_health(manager->map).state;

    assert(manager->proposed != NULL);
    map_release(manager->map);
    manager->map = manager->proposed;
    manager->table.timeout_ms = manager->map->failure_timeout_ms;
    manager->proposed = NULL;
    manager->needs_pass = true;
    log_state(manager, before);
}

bool manager_is_isolated(const struct manager *manager)
{
    const struct node_table *table = &manager->table;
    size_t lost = 0;
    bool suspects = false;

    for (size_t i = 0; i < table->count; i++) {
        const struct node_entry *entry = table->entries[i];
        if (entry->node.id == manager->config.node_id || entry->node.down)
            continue;
        if (node_table_is_fresh(table, entry))
            return false;
        lost++;
        suspects |= node_table_is_silent(table, entry);
    }
    /* A new manager knows at once that the old one has gone, before the others have dialled it. */
    return suspects && lost >= 2 && !node_table_is_in_grace(table);
}
