#include "cluster/manager/manager.h"

#include "base/memory.h"
#include "cluster/map/map_edit.h"

enum {
    PAUSE_MS = 4 * HEARTBEAT_MS, /* a longer gap between calls means that the manager stood still */
    /* News is acted on at once, but only for so many ranges' worth of passes in a heartbeat: in a
     * large cluster it is batched instead. */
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
    struct roster *roster = &manager->roster;

    manager->config = *config;
    manager->env = env;
    manager->map = map_retain(map);
    roster->log = env->log;
    manager->opened_ms = roster->now_ms = clock_steady_ms(env->clock);
    roster->excused_until_ms = roster->now_ms + (map->node_count > 1 ? config->grace_ms : 0);
    roster_load(roster, map);
    manager->plan = (struct plan){.roster = roster, .repair_delay_ms = config->repair_delay_ms};
    /* The manager before may have merged ranges a moment ago. */
    if (map->node_count > 1)
        manager->plan.merged_until_ms = roster->now_ms + FRESH_MS;
    allow_passes(manager);
    return manager;
}

void manager_free(struct manager *manager)
{
    if (manager == NULL)
        return;
    roster_free(&manager->roster);
    map_release(manager->map);
    map_release(manager->proposed);
    free(manager);
}

void manager_read_clock(struct manager *manager)
{
    struct roster *roster = &manager->roster;
    uint64_t now_ms = clock_steady_ms(manager->env->clock);

    if (now_ms - roster->now_ms > PAUSE_MS)
        roster->excused_until_ms = max_u64(roster->excused_until_ms, now_ms + GRACE_MS);
    roster->now_ms = now_ms;
}

void manager_tick(struct manager *manager)
{
    manager_read_clock(manager);
    allow_passes(manager);
    manager->has_news = true;
}

/* Whether the roster could lack it only because it was removed. An earlier manager may have
 * admitted it under a map that was never stored. */
static bool has_been_member(const struct manager *manager, const struct reporter *reporter,
                            const struct heartbeat *heartbeat)
{
    return reporter->was_admitted &&
           (reporter->admitted_ms >= manager->opened_ms || heartbeat->epoch != 0);
}

static enum admission admit(struct manager *manager, struct reporter *reporter,
                            const struct heartbeat *heartbeat, struct peer **peer,
                            struct error *error)
{
    struct introduction introduction = reporter->introduction;

    if (introduction.value_max_bytes != manager->map->value_max_bytes) {
        error_set(error, "its -I is %u bytes and the cluster's is %u; give every node the same -I",
                  introduction.value_max_bytes, manager->map->value_max_bytes);
        return ADMISSION_REFUSED;
    }
    if (has_been_member(manager, reporter, heartbeat))
        introduction.node.number = reporter->number;

    enum admission admission =
        roster_admit(&manager->roster, &introduction, reporter->asked_ms, peer, error);
    if (admission == ADMISSION_GRANTED) {
        reporter->was_admitted = manager->has_news = true;
        reporter->admitted_ms = manager->roster.now_ms;
        reporter->number = (*peer)->node.number;
    }
    return admission;
}

static struct peer *find_reporter(const struct manager *manager, const struct reporter *reporter)
{
    return roster_process(&manager->roster, reporter->number, reporter->introduction.process_id);
}

enum admission manager_hear(struct manager *manager, struct reporter *reporter,
                            const struct heartbeat *heartbeat, struct error *error)
{
    struct peer *peer = find_reporter(manager, reporter);

    manager_read_clock(manager);
    if (peer == NULL) {
        enum admission admission = admit(manager, reporter, heartbeat, &peer, error);
        if (admission != ADMISSION_GRANTED)
            return admission;
    }
    manager->has_news |= roster_hear(&manager->roster, peer, heartbeat);
    reporter->eviction = peer->eviction;
    return ADMISSION_GRANTED;
}

void manager_hang_up(struct manager *manager, const struct reporter *reporter)
{
    struct peer *peer = find_reporter(manager, reporter);

    if (peer != NULL)
        peer->connected = false;
}

/* Every chain gets a new version, so that none of the old term's can be mistaken for it. */
static void begin_term(const struct manager *manager, struct map *draft)
{
    draft->epoch = draft_next_term(draft->epoch, clock_unix_seconds(manager->env->clock));
    for (size_t i = 0; i < draft->range_count; i++)
        draft->ranges[i].version = draft->epoch;
}

const struct map *manager_propose(struct manager *manager)
{
    if (!manager->has_news || manager->proposed != NULL || manager->passes_left == 0)
        return NULL;
    manager->has_news = false;
    manager->passes_left--;
    manager_read_clock(manager);

    struct map *draft = draft_copy(manager->map);
    draft->epoch++;
    draft->manager_id = manager->config.node_id;
    draft->elected = manager->config.elected;
    if (manager->config.new_term)
        begin_term(manager, draft);
    plan_run(&manager->plan, draft);
    if (!draft_differs(draft, manager->map)) {
        map_release(draft);
        return NULL;
    }
    assert(draft_check(draft, &(struct error){{0}}));
    manager->config.new_term = false;
    manager->proposed = draft;
    return draft;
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

    map_release(manager->map);
    manager->map = manager->proposed;
    manager->proposed = NULL;
    manager->has_news = true;
    log_state(manager, before);
}

bool manager_is_isolated(struct manager *manager)
{
    const struct roster *roster = &manager->roster;
    size_t lost = 0;
    bool suspects = false;

    manager_read_clock(manager);
    for (size_t i = 0; i < roster->count; i++) {
        const struct peer *peer = roster->peers[i];
        if (peer->node.id == manager->config.node_id || peer->node.down)
            continue;
        if (roster_is_fresh(roster, peer))
            return false;
        lost++;
        suspects |= roster_is_silent(roster, peer);
    }
    return suspects && lost >= 2;
}
