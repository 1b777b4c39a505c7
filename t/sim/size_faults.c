#include "size_faults.h"

#include "fault_targets.h"

#define SMALLEST_BYTES (64 * KIB)

static void squeeze(struct process *process, uint64_t most_bytes)
{
    struct sim *sim = process->sim;

    process->squeezed_bytes = sim_between(sim, SMALLEST_BYTES, max_u64(most_bytes, SMALLEST_BYTES));
    sim_trace(sim, process->name, "is given a store of %u KB",
              (unsigned)(process->squeezed_bytes / KIB));
    sim->hits[HIT_SQUEEZE]++;
    timer_set(&sim->faults.unsqueeze, 2 * SECOND_US + draw_duration_us(sim));
}

static uint64_t held_bytes(struct process *process)
{
    struct node_stats stats;

    node_get_stats(process->node, &stats);
    return stats.local_bytes;
}

static bool has_roomy_stores_that_evict(const struct sim *sim)
{
    return !sim->scenario.tiny && sim->scenario.evicts;
}

bool mistype_size(struct sim *sim)
{
    struct process *process = choose(sim, can_be_emptied);

    if (process == NULL || !has_roomy_stores_that_evict(sim) ||
        spare_copies(sim) < sim->scenario.min_replicas)
        return false;
    squeeze(process, 2 * held_bytes(process));
    process->founds = false;
    process_end(process, ENDING_CRASH, draw_duration_us(sim) / 2);
    return true;
}

static bool join_with(struct sim *sim, uint64_t most_bytes)
{
    if (!can_grow(sim) || sim->processes[0].alone || !has_roomy_stores_that_evict(sim))
        return false;

    struct process *process = process_add(sim, ROLE_BACK);
    squeeze(process, most_bytes);
    process_start_after(process, 0);
    return true;
}

bool join_tiny_node(struct sim *sim)
{
    uint64_t data_bytes = held_bytes(choose(sim, is_holder));

    /* It must be meant for more than it can hold, or it would rightly evict once it was full. */
    return data_bytes > 4 * SMALLEST_BYTES && count(sim, is_holder) < sim->scenario.replicas &&
           sim->scenario.replicas > sim->scenario.min_replicas && join_with(sim, data_bytes / 2);
}

bool join_small_node(struct sim *sim)
{
    return join_with(sim, 2 * held_bytes(choose(sim, is_holder)));
}

bool squeeze_all(struct sim *sim)
{
    struct process *absent = choose(sim, has_data_on_disk);

    if (absent == NULL || !has_roomy_stores_that_evict(sim))
        return false;
    EACH_PROCESS(process, sim) {
        if (!is_holder(process))
            continue;
        squeeze(process, 2 * held_bytes(process));
        process_leave(process, process == absent ? 5 * SECOND_US : MILLISECOND_US);
    }
    timer_set(&sim->faults.unsqueeze, 7 * SECOND_US);
    return true;
}
