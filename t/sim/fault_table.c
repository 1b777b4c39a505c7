/* Every fault, and those of processes, the network and membership. faults.h says when they come. */
#include <stdlib.h>

#include "cluster/timing.h"
#include "disk_faults.h"
#include "fault_targets.h"
#include "setting_faults.h"
#include "size_faults.h"

enum { PATIENT_REPAIR_MS = 10000 }; /* longer than any process stays down */

/* Processes. */

/* With every write synced, a power cut is no worse than a crash. */
static enum ending draw_harmless_ending(struct sim *sim)
{
    return sim->scenario.sync == SYNC_ALWAYS && sim_chance(sim, 60) ? ENDING_POWER_CUT
                                                                    : ENDING_CRASH;
}

/* Now, or between two calls to the disk. */
static void end_soon(struct process *process, enum ending ending, uint64_t downtime_us)
{
    struct sim *sim = process->sim;

    if (!has_working_disk(process) || sim_chance(sim, 50)) {
        process_end(process, ending, downtime_us);
        return;
    }
    fake_disk_arm(process->disk, FAKE_FAULT_POWER_OFF, FAKE_CALL_CHANGE, sim_between(sim, 1, 20));
    process_doom(process, ending, SECOND_US, downtime_us);
}

static bool crash_one(struct sim *sim)
{
    struct process *process = choose(sim, can_crash);

    if (process == NULL)
        return false;
    sim->hits[HIT_CRASH]++;
    end_soon(process, draw_harmless_ending(sim), draw_duration_us(sim));
    return true;
}

static bool crash_many(struct sim *sim)
{
    unsigned percent = RANDOM_ONE_OF(&sim->random, 50, 100);
    enum ending ending = draw_harmless_ending(sim);
    size_t crashed = 0;

    EACH_PROCESS(process, sim) {
        if (can_crash(process) && sim_chance(sim, percent)) {
            process_end(process, ending, draw_duration_us(sim));
            crashed++;
        }
    }
    sim->hits[HIT_CRASH] += crashed;
    sim->hits[HIT_CRASH_OF_ALL] += crashed == count(sim, is_present);
    return crashed > 0;
}

static bool stop_cleanly(struct sim *sim)
{
    struct process *process = choose(sim, can_stop);

    if (process == NULL || (sim->scenario.gentle && spare_copies(sim) < sim->scenario.min_replicas))
        return false;
    process_leave(process, sim->scenario.gentle ? SECOND_US / 2 : draw_duration_us(sim));
    return true;
}

static bool pause_one(struct sim *sim)
{
    struct process *process = choose(sim, is_untroubled);

    if (process == NULL)
        return false;
    sim->hits[HIT_PAUSE]++;
    process_pause(process, draw_duration_us(sim));
    return true;
}

/* In a calm cluster that has a copy to spare, requests only wait a little. */
static bool fail_over(struct sim *sim)
{
    struct process *process = choose(sim, has_data_on_disk);

    if (process == NULL || !is_untroubled(process) || process == manager_of(sim) ||
        spare_copies(sim) < sim->scenario.min_replicas)
        return false;
    if (process->role == ROLE_BACK && sim_chance(sim, 50))
        process_pause(process, 6 * SECOND_US);
    else
        process_end(process, draw_harmless_ending(sim), 2 * draw_duration_us(sim));
    return true;
}

/* Clocks. */

/* A node that is off, or loses its power at once, cannot tell this from time that has passed. */
static bool adjust_clock(struct sim *sim)
{
    uint64_t skew_us = sim->scenario.skew_us;

    if (skew_us == 0)
        return false;

    struct process *process = choose(sim, is_present);
    int64_t old_us = process->skew_us;
    process->skew_us = (int64_t)sim_between(sim, 0, 2 * skew_us) - (int64_t)skew_us;
    sim->history.skew_us += (uint64_t)llabs(process->skew_us - old_us);
    sim->hits[HIT_CLOCK_STEP]++;
    return true;
}

/* The model is not told, so it fails any item whose life this changes. */
static bool step_clocks(struct sim *sim)
{
    int64_t step_seconds = RANDOM_ONE_OF(&sim->random, 10, 3600) * (sim_chance(sim, 50) ? 1L : -1L);
    unsigned percent = RANDOM_ONE_OF(&sim->random, 40, 100);
    size_t stepped = 0;

    EACH_PROCESS(process, sim) {
        if (!is_untroubled(process) || !sim_chance(sim, percent))
            continue;
        sim_trace(sim, process->name, "has its wall clock moved by %lld s",
                  (long long)step_seconds);
        process->step_seconds += step_seconds;
        stepped++;
    }
    sim->hits[HIT_CLOCK_STEP] += stepped;
    return stepped > 0;
}

/* The others know the time, and it has to take theirs. */
static bool reboot_with_wrong_clock(struct sim *sim)
{
    struct process *process = choose(sim, has_data_on_disk);

    if (process == NULL || spare_copies(sim) == 0)
        return false;
    process_end(process, ENDING_POWER_CUT, draw_duration_us(sim));
    process->step_seconds += sim_chance(sim, 50) ? 3600 : -3600;
    sim->hits[HIT_CLOCK_STEP]++;
    return true;
}

/* The network. */

static void block(struct sim *sim, const struct process *from, const struct process *to)
{
    if (from == to)
        return;
    sim_trace(sim, "fault", "%s cannot send to %s", from->name, to->name);
    fake_network_block(sim->network, from->host, to->host, true);
}

static bool cut_one_path(struct sim *sim)
{
    struct process *from = choose(sim, is_present);
    struct process *to = choose(sim, is_present);

    block(sim, from, to);
    if (sim_chance(sim, 50))
        block(sim, to, from);
    timer_set(&sim->faults.heal, 2 * draw_duration_us(sim));
    return true;
}

static bool partition(struct sim *sim)
{
    struct process *first = choose(sim, is_present);
    uint64_t side =
        UINT64_C(1) << first->host | (sim_chance(sim, 50) ? random_next(&sim->random) : 0);
    unsigned directions = RANDOM_ONE_OF(&sim->random, 1, 2, 3, 3);

    EACH_PROCESS(inside, sim) {
        EACH_PROCESS(outside, sim) {
            if (!(side >> inside->host & 1) || (side >> outside->host & 1))
                continue;
            inside->voter.cut_off |= directions == 3;
            if (directions & 1)
                block(sim, inside, outside);
            if (directions & 2)
                block(sim, outside, inside);
        }
    }
    clients_spy(first);
    timer_set(&sim->faults.heal, draw_duration_us(sim));
    return true;
}

/* A manager that is cut off from the store goes on believing that it leads. */
static bool lose_map_store(struct sim *sim)
{
    if (!sim->scenario.elects)
        return false;
    sim->hits[HIT_STORE_OUTAGE]++;
    if (sim_chance(sim, 50))
        sim->election.away = true;
    else
        manager_of(sim)->voter.cut_off = true;
    timer_set(&sim->faults.heal, 2 * SECOND_US + draw_duration_us(sim));
    return true;
}

/* The node is dropped with its leases fresh, and cut off before it can hear of that. */
static bool isolate_by_stages(struct sim *sim)
{
    struct process *process = choose(sim, is_holder);
    uint64_t timeout_us = (uint64_t)sim->map->failure_timeout_ms * MILLISECOND_US;

    block(sim, process, manager_of(sim));
    block(sim, manager_of(sim), process);
    sim->faults.isolated = process;
    timer_set(&sim->faults.tighten, timeout_us);
    timer_set(&sim->faults.heal, timeout_us + sim_between(sim, SECOND_US / 2, 2 * SECOND_US));
    return true;
}

/* As behind a firewall that rejects: to the others the node has crashed. It hears nothing of that,
 * and goes on answering reads for as long as its leases last. */
static bool refuse_while_alive(struct sim *sim)
{
    struct process *process = choose(sim, is_untroubled);

    if (process == NULL)
        return false;
    sim->hits[HIT_REFUSAL]++;
    process->endpoint.refuses = true;
    process->voter.cut_off |= sim_chance(sim, 50);
    EACH_PROCESS(other, sim)
        block(sim, other, process);
    while (fake_network_break(sim->network, process->host))
        continue;
    clients_spy(process);
    timer_set(&sim->faults.heal, draw_duration_us(sim));
    return true;
}

static bool break_links(struct sim *sim)
{
    unsigned host = choose(sim, is_present)->host;

    for (unsigned left = RANDOM_ONE_OF(&sim->random, 1, 3, 30); left > 0; left--)
        (void)fake_network_break(sim->network, host);
    if (sim_chance(sim, 20)) {
        sim->network->refuse_percent = 50;
        timer_set(&sim->faults.heal, draw_duration_us(sim));
    }
    return true;
}

/* Copies. */

static enum ending draw_cache_loss(struct sim *sim)
{
    return sim_chance(sim, 30) ? ENDING_LOST_CACHE : ENDING_POWER_CUT;
}

static bool cut_power(struct sim *sim)
{
    size_t spare = spare_copies(sim);
    size_t struck = 0;

    EACH_PROCESS(process, sim) {
        if (struck < spare && is_holder(process) && process->disk != NULL && sim_chance(sim, 50)) {
            end_soon(process, draw_cache_loss(sim), draw_duration_us(sim));
            struck++;
        }
    }
    return struck > 0;
}

/* The copies that lost nothing may come back last, and must be waited for. */
static bool cut_power_among_crashes(struct sim *sim)
{
    struct process *cut = choose(sim, has_data_on_disk);

    if (cut == NULL || spare_copies(sim) == 0 || sim->scenario.repair_delay_ms < PATIENT_REPAIR_MS)
        return false;
    process_end(cut, draw_cache_loss(sim), draw_duration_us(sim) / 4);
    EACH_PROCESS(process, sim) {
        if (process != cut && can_crash(process) && (is_holder(process) || sim_chance(sim, 30)))
            process_end(process, ENDING_CRASH, draw_duration_us(sim));
    }
    return true;
}

static bool cut_all_power(struct sim *sim)
{
    uint64_t now_us = sim->timeline.now_us;

    /* The model cannot say what becomes of a delayed flush that is taken back. */
    if (sim->scenario.sync != SYNC_EVERYSEC || sim->scenario.delays_flushes ||
        count(sim, can_crash) < count(sim, is_present))
        return false;
    EACH_PROCESS(process, sim) {
        if (is_present(process))
            process_end(process, ENDING_POWER_CUT, draw_duration_us(sim));
    }
    allow_loss(sim, OPERATION_SYNC, now_us - SYNC_LAG_MAX_US, now_us);
    allow_loss(sim, OPERATION_ROLLBACK, now_us + 1, now_us + 1);
    sim->hits[HIT_BLACKOUT]++;
    return true;
}

static bool empty_some(struct sim *sim)
{
    size_t spare = spare_copies(sim);
    size_t struck = 0;

    EACH_PROCESS(process, sim) {
        if (struck < spare && can_be_emptied(process) && sim_chance(sim, 50)) {
            bool is_wiped = process->disk != NULL || sim_chance(sim, 30);
            process->founds = false;
            if (is_wiped || sim_chance(sim, 50))
                process_end(process, is_wiped ? ENDING_WIPE : ENDING_CRASH, draw_duration_us(sim));
            else
                process_leave(process, draw_duration_us(sim));
            struck++;
        }
    }
    sim->hits[HIT_WIPE] += struck;
    return struck > 0;
}

static bool empty_all_memory(struct sim *sim)
{
    if (!sim->scenario.memory_only || sim->scenario.delays_flushes ||
        count(sim, can_be_emptied) == 0)
        return false;
    allow_loss(sim, OPERATION_WIPE, sim->timeline.now_us, NEVER_US);
    EACH_PROCESS(process, sim) {
        if (can_be_emptied(process))
            process_end(process, ENDING_WIPE, draw_duration_us(sim));
    }
    sim->hits[HIT_TOTAL_LOSS]++;
    return true;
}

/* Membership. */

static bool lose_for_good(struct sim *sim)
{
    struct process *process = choose(sim, is_dispensable);

    if (sim_chance(sim, 30) && is_dispensable(manager_of(sim)))
        process = manager_of(sim);
    if (process == NULL)
        return false;

    bool loses_data = is_holder(process) && spare_copies(sim) == 0;
    if (loses_data && sim->scenario.delays_flushes)
        return false;
    if (loses_data)
        allow_loss(sim, OPERATION_WIPE, sim->timeline.now_us, NEVER_US);
    sim->hits[HIT_TOTAL_LOSS] += loses_data;
    process_retire(process);
    admin_client_forget(&sim->admin, process, loses_data, draw_duration_us(sim));
    return true;
}

static bool join(struct sim *sim)
{
    struct process *first = &sim->processes[0];

    if (!can_grow(sim) || (first->alone && (!is_untroubled(first) || first->disk_is_full)))
        return false;
    if (first->alone) {
        sim->hits[HIT_GROWTH]++;
        first->alone = false;
        process_leave(first, MILLISECOND_US);
    }
    sim->hits[HIT_JOIN]++;
    process_start_after(process_add(sim, RANDOM_ONE_OF(&sim->random, ROLE_BOTH, ROLE_BOTH,
                                                       ROLE_BACK, ROLE_BACK, ROLE_FRONT)),
                        0);
    return true;
}

static bool drain(struct sim *sim)
{
    struct process *process = choose(sim, can_drain);

    /* A store that refuses to evict may have no room for what a drain brings. */
    if (process == NULL || admin_client_is_busy(&sim->admin) || sim->history.refuses)
        return false;
    admin_client_drain(&sim->admin, process);
    return true;
}

/* It may have ended by then, or be waiting for room that it will never get. */
static bool drain_and_cancel(struct sim *sim)
{
    struct process *process = choose(sim, can_drain);

    if (process == NULL)
        return false;
    admin_client_drain(&sim->admin, process);
    sim->admin.cancels_at_us =
        sim->timeline.now_us + sim_between(sim, 0, 20 * sim->scenario.network_delay_us);
    return true;
}

const struct fault fault_table[] = {
    {"crash", crash_one, 0, 100},
    {"several crashes", crash_many, 0, 50},
    {"clean stop", stop_cleanly, FAULT_GENTLE, 50},
    {"pause", pause_one, 0, 100},
    {"failover", fail_over, FAULT_GENTLE, 50},
    {"adjustment of a clock", adjust_clock, FAULT_GENTLE, 20},
    {"step of clocks", step_clocks, FAULT_GENTLE | FAULT_DESTRUCTIVE, 30},
    {"reboot with a wrong clock", reboot_with_wrong_clock, FAULT_DESTRUCTIVE, 15},
    {"cut path", cut_one_path, 0, 70},
    {"partition", partition, 0, 70},
    {"isolation by stages", isolate_by_stages, 0, 70},
    {"refusal by a live node", refuse_while_alive, 0, 70},
    {"broken connections", break_links, 0, 100},
    {"outage of the map store", lose_map_store, FAULT_GENTLE, 50},
    {"cold cache", drop_cache, FAULT_GENTLE, 50},
    {"hung disk", hang_disk, 0, 50},
    {"failing writes", fail_writes, 0, 30},
    {"failing syncs", fail_syncs, 0, 30},
    {"full disk", fill_disk, 0, 50},
    {"failing device", fail_device, FAULT_DESTRUCTIVE, 15},
    {"damage", damage_disk, FAULT_DESTRUCTIVE, 7},
    {"rot", rot_device, FAULT_DESTRUCTIVE, 10},
    {"power cut", cut_power, FAULT_DESTRUCTIVE, 25},
    {"power cut among crashes", cut_power_among_crashes, FAULT_DESTRUCTIVE, 30},
    {"power cut everywhere", cut_all_power, FAULT_DESTRUCTIVE | FAULT_AFTER_SYNC, 15},
    {"emptied nodes", empty_some, FAULT_DESTRUCTIVE, 25},
    {"all memory lost", empty_all_memory, FAULT_DESTRUCTIVE, 10},
    {"node lost for good", lose_for_good, FAULT_DESTRUCTIVE, 15},
    {"mistyped size", mistype_size, FAULT_DESTRUCTIVE, 25},
    {"join of a tiny node", join_tiny_node, FAULT_DESTRUCTIVE, 15},
    {"join of a small node", join_small_node,
     FAULT_DESTRUCTIVE | FAULT_AFTER_SYNC | FAULT_WITHOUT_WRITES, 15},
    {"no room for a repair", squeeze_all,
     FAULT_DESTRUCTIVE | FAULT_AFTER_SYNC | FAULT_WITHOUT_WRITES, 15},
    {"cancelled drain", drain_and_cancel, FAULT_DESTRUCTIVE, 15},
    {"join", join, FAULT_GENTLE, 50},
    {"drain", drain, FAULT_GENTLE, 50},
    {"change of replicas", change_replicas, FAULT_GENTLE, 50},
    {"change of min-replicas", change_min_replicas, FAULT_GENTLE, 25},
    {"change of the failure timeout", change_failure_timeout, FAULT_GENTLE, 25},
};

const size_t fault_count = COUNT_OF(fault_table);
