#include "fault_targets.h"

#include "watch.h"

enum { RUNNING_MAX = 7 };

uint64_t draw_duration_us(struct sim *sim)
{
    uint64_t limit_ms = RANDOM_ONE_OF(&sim->random, 20, 500, 1200, 1200, 4000);

    return sim_between(sim, limit_ms / 3, limit_ms) * MILLISECOND_US;
}

bool is_present(const struct process *process)
{
    return process->state != PROCESS_GONE;
}

bool is_untroubled(const struct process *process)
{
    return process_is_alive(process) && !timer_is_set(&process->end);
}

bool has_working_disk(const struct process *process)
{
    return is_untroubled(process) && process->disk != NULL;
}

struct process *manager_of(struct sim *sim)
{
    return watch_process_of(sim, map_node_by_id(sim->map, sim->map->manager_id));
}

bool keeps_the_map(const struct process *process)
{
    return !process->sim->scenario.elects && manager_of(process->sim) == process;
}

bool can_crash(const struct process *process)
{
    if (!is_present(process) || process->removed)
        return false;
    if (process->disk != NULL)
        return true;
    /* A drain may be about to make it the manager. */
    return process->role == ROLE_FRONT && !keeps_the_map(process) &&
           !admin_client_is_busy(&process->sim->admin) && !process->draining;
}

bool can_stop(const struct process *process)
{
    return can_crash(process) && is_untroubled(process);
}

bool is_holder(const struct process *process)
{
    return is_present(process) && process->role != ROLE_FRONT && !process->draining;
}

bool serves_clients(const struct process *process)
{
    return is_present(process) && process->role != ROLE_BACK && !process->draining;
}

bool can_be_emptied(const struct process *process)
{
    return is_holder(process) && !keeps_the_map(process);
}

bool has_data_on_disk(const struct process *process)
{
    return can_be_emptied(process) && process->disk != NULL;
}

size_t count(struct sim *sim, bool (*fits)(const struct process *process))
{
    size_t total = 0;

    EACH_PROCESS(process, sim)
        total += fits(process);
    return total;
}

bool is_dispensable(const struct process *process)
{
    struct sim *sim = process->sim;

    return is_untroubled(process) && !process->draining &&
           count(sim, is_holder) - is_holder(process) >= sim->scenario.min_replicas &&
           count(sim, serves_clients) > serves_clients(process);
}

bool can_drain(const struct process *process)
{
    const struct map *map = process->sim->map;

    for (size_t i = 0; i < map->node_count; i++) {
        if (!map_node_is_tombstone(map, &map->nodes[i]) &&
            watch_process_of(process->sim, &map->nodes[i]) == process)
            return is_dispensable(process);
    }
    return false;
}

struct process *choose(struct sim *sim, bool (*fits)(const struct process *process))
{
    struct process *chosen = NULL;
    uint64_t seen = 0;

    EACH_PROCESS(process, sim) {
        if (fits(process) && sim_between(sim, 0, seen++) == 0)
            chosen = process;
    }
    return chosen;
}

size_t spare_copies(struct sim *sim)
{
    return min_size(sim->scenario.replicas, count(sim, is_holder)) - 1;
}

void allow_loss(struct sim *sim, enum operation_kind kind, uint64_t from_us, uint64_t to_us)
{
    (void)history_add(&sim->history, &(struct operation){.kind = kind,
                                                         .key = EVERY_KEY,
                                                         .started_us = from_us,
                                                         .answered_us = to_us});
}

bool can_grow(struct sim *sim)
{
    return sim->process_count < PROCESSES_MAX && count(sim, is_present) < RUNNING_MAX;
}
