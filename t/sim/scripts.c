#include "scripts.h"

#include "sim.h"
#include "watch.h"

static bool has_evicted(struct sim *sim)
{
    return sim->hits[HIT_EVICTION] > 0;
}

static bool resize(struct sim *sim, struct process *process, uint64_t capacity_bytes)
{
    process->capacity_bytes = capacity_bytes;
    process_leave(process, MILLISECOND_US);
    return faults_wait(&sim->faults, sim->timeline.now_us + 2 * SECOND_US) &&
           sim_wait(sim, watch_is_calm, "take a larger node back");
}

/* Each eviction takes several slow round trips, so the joiner has to ask for all that it lacks in
 * a few of them. A segment at a time, the writers would keep ahead of it for ever. */
static bool play_small_joiner(struct sim *sim)
{
    sim->faults.excused_until_us = NEVER_US;
    EACH_PROCESS(process, sim) {
        if (!resize(sim, process, 2 * TINY_BYTES))
            return false;
    }
    sim->hits[HIT_EVICTION] = 0;
    if (!sim_wait(sim, has_evicted, "fill up"))
        return false;

    struct process *joiner = process_add(sim, ROLE_BACK);
    joiner->capacity_bytes = TINY_BYTES;
    process_start_after(joiner, 0);
    return sim_wait(sim, watch_is_calm, "give the small joiner its copies");
}

const struct script scripts[] = {
    {"a joiner of half the size catches up with a full cache",
     {.data_nodes = 2,
      .tiny = true,
      .evicts = true,
      .replicas = 3,
      .min_replicas = 1,
      .repair_delay_ms = 30000,
      .request_timeout_ms = 5000,
      .value_max_bytes = VALUE_MAX_BYTES,
      .budget_bytes = 4 * MIB,
      .network_delay_us = 20000,
      .disk_delay_us = 1000,
      .clients = 4,
      .hot_keys = 1,
      .cold_keys = 600,
      .cold_value_bytes = VALUE_MAX_BYTES,
      .batch = 4,
      .think_us = 120000,
      .read_percent = 30},
     play_small_joiner},
};

const size_t script_count = COUNT_OF(scripts);
