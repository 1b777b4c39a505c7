#include "setting_faults.h"

#include "fault_targets.h"

enum { REPLICAS_MAX = 5 };

/* A lone node has a map of its own settings until it has restarted with a peer address. */
static bool can_set(const struct sim *sim)
{
    return !admin_client_is_busy(&sim->admin) && sim->map->nodes[0].peer_address[0] != '\0';
}

bool change_replicas(struct sim *sim)
{
    uint8_t old = sim->scenario.replicas;
    uint8_t replicas = (uint8_t)sim_between(sim, sim->scenario.min_replicas, REPLICAS_MAX);

    /* A store that refuses to evict may have no room for more copies. */
    if (!can_set(sim) || replicas == old || (replicas > old && sim->history.refuses))
        return false;
    sim->hits[replicas > old ? HIT_MORE_REPLICAS : HIT_FEWER_REPLICAS]++;
    sim->scenario.replicas = replicas;
    admin_client_set(&sim->admin, SETTING_REPLICAS, replicas);
    return true;
}

/* The manager refuses a rise while a chain is short, and is asked until it agrees. */
bool change_min_replicas(struct sim *sim)
{
    uint8_t min_replicas = (uint8_t)sim_between(sim, 1, spare_copies(sim) + 1);

    if (!can_set(sim) || min_replicas == sim->scenario.min_replicas || sim->history.refuses)
        return false;
    sim->hits[HIT_MIN_REPLICAS]++;
    sim->scenario.min_replicas = min_replicas;
    admin_client_set(&sim->admin, SETTING_MIN_REPLICAS, min_replicas);
    return true;
}

bool change_failure_timeout(struct sim *sim)
{
    uint32_t timeout_ms = RANDOM_ONE_OF(&sim->random, 400, 800, 1600);

    /* The real release 0.1 would say what it is, and make the manager refuse. */
    if (!can_set(sim) || sim->scenario.mixes_releases ||
        timeout_ms == scenario_settings(&sim->scenario).values[SETTING_FAILURE_TIMEOUT])
        return false;
    sim->hits[HIT_FAILURE_TIMEOUT]++;
    sim->scenario.failure_timeout_ms = timeout_ms;
    admin_client_set(&sim->admin, SETTING_FAILURE_TIMEOUT, timeout_ms);
    return true;
}
