/* The faults themselves. faults.h says when they may come. */
#include <stdio.h>
#include <stdlib.h>

#include "base/disk_reserve.h"
#include "cluster/timing.h"
#include "sim.h"
#include "store/format.h"
#include "watch.h"

enum {
    RUNNING_MAX = 7,
    PATIENT_REPAIR_MS = 10000, /* longer than any process stays down */
    SUSPICION_US = SUSPICION_MS * MILLISECOND_US,
};

/* Too short to be noticed, about as long as the cluster's patience, or well past it. */
static uint64_t draw_duration_us(struct sim *sim)
{
    uint64_t limit_ms = RANDOM_ONE_OF(&sim->random, 20, 500, 1200, 1200, 4000);

    return sim_between(sim, limit_ms / 3, limit_ms) * MILLISECOND_US;
}

static bool is_present(const struct process *process)
{
    return process->state != PROCESS_GONE;
}

static bool is_untroubled(const struct process *process)
{
    return process_is_alive(process) && !timer_is_set(&process->end);
}

static bool has_working_disk(const struct process *process)
{
    return is_untroubled(process) && process->disk != NULL;
}

static struct process *manager_of(struct sim *sim)
{
    return watch_process_of(sim, map_node_by_id(sim->map, sim->map->manager_id));
}

/* Whether the cluster cannot do without its state, short of `fawnd forget`. */
static bool keeps_the_map(const struct process *process)
{
    return !process->sim->scenario.elects && manager_of(process->sim) == process;
}

static bool can_crash(const struct process *process)
{
    if (!is_present(process) || process->removed)
        return false;
    if (process->disk != NULL)
        return true;
    /* A drain may be about to make it the manager. */
    return process->role == ROLE_FRONT && !keeps_the_map(process) &&
           !admin_client_is_busy(&process->sim->admin) && !process->draining;
}

static bool can_stop(const struct process *process)
{
    return can_crash(process) && is_untroubled(process);
}

static bool is_holder(const struct process *process)
{
    return is_present(process) && process->role != ROLE_FRONT && !process->draining;
}

static bool serves_clients(const struct process *process)
{
    return is_present(process) && process->role != ROLE_BACK && !process->draining;
}

static bool can_be_emptied(const struct process *process)
{
    return is_holder(process) && !keeps_the_map(process);
}

static bool has_data_on_disk(const struct process *process)
{
    return can_be_emptied(process) && process->disk != NULL;
}

static size_t count(struct sim *sim, bool (*fits)(const struct process *process))
{
    size_t total = 0;

    EACH_PROCESS(process, sim)
        total += fits(process);
    return total;
}

/* Whether the cluster would still work without it. */
static bool is_dispensable(const struct process *process)
{
    struct sim *sim = process->sim;

    return is_untroubled(process) && !process->draining &&
           count(sim, is_holder) - is_holder(process) >= sim->scenario.min_replicas &&
           count(sim, serves_clients) > serves_clients(process);
}

static bool can_drain(const struct process *process)
{
    const struct map *map = process->sim->map;

    for (size_t i = 0; i < map->node_count; i++) {
        if (!map_node_is_tombstone(map, &map->nodes[i]) &&
            watch_process_of(process->sim, &map->nodes[i]) == process)
            return is_dispensable(process);
    }
    return false;
}

/* Returns NULL if none fits. */
static struct process *choose(struct sim *sim, bool (*fits)(const struct process *process))
{
    struct process *chosen = NULL;
    uint64_t seen = 0;

    EACH_PROCESS(process, sim) {
        if (fits(process) && sim_between(sim, 0, seen++) == 0)
            chosen = process;
    }
    return chosen;
}

static size_t spare_copies(struct sim *sim)
{
    return min_size(sim->scenario.replicas, count(sim, is_holder)) - 1;
}

static void allow_loss(struct sim *sim, enum operation_kind kind, uint64_t from_us, uint64_t to_us)
{
    (void)history_add(&sim->history, &(struct operation){.kind = kind,
                                                         .key = EVERY_KEY,
                                                         .started_us = from_us,
                                                         .answered_us = to_us});
}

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

    block(sim, process, manager_of(sim));
    block(sim, manager_of(sim), process);
    sim->faults.isolated = process;
    timer_set(&sim->faults.tighten, SUSPICION_US);
    timer_set(&sim->faults.heal, SUSPICION_US + sim_between(sim, SECOND_US / 2, 2 * SECOND_US));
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

/* Disks. */

static bool drop_cache(struct sim *sim)
{
    EACH_PROCESS(process, sim) {
        if (process->disk != NULL)
            fake_disk_drop_cache(process->disk, RANDOM_ONE_OF(&sim->random, 30, 100));
    }
    return !sim->scenario.memory_only;
}

static bool hang_disk(struct sim *sim)
{
    struct process *process = choose(sim, has_working_disk);

    if (process == NULL)
        return false;
    sim_trace(sim, process->name, "has a hung disk");
    sim->hits[HIT_HUNG_DISK]++;
    process->disk->hung = true;
    timer_set(&sim->faults.mend_disks, 2 * draw_duration_us(sim));
    return true;
}

/* An operator mends the disk and restarts the process, after a while. */
static void fail_calls(struct process *process, unsigned calls, enum ending ending)
{
    struct sim *sim = process->sim;
    enum fake_fault fault = sim_chance(sim, 50) ? FAKE_FAULT_FAIL_ONCE : FAKE_FAULT_FAIL_FROM;

    sim_trace(sim, process->name, "has a failing disk");
    sim->faults.disks_have_failed = process->disk_is_faulty = true;
    process->disk->fault_error = EIO;
    fake_disk_arm(process->disk, fault, calls, sim_between(sim, 1, 10));
    process_doom(process, ending, SECOND_US + draw_duration_us(sim), draw_duration_us(sim));
}

static bool fail_writes(struct sim *sim)
{
    struct process *process = choose(sim, has_working_disk);

    if (process == NULL)
        return false;
    fail_calls(process, FAKE_CALL_WRITE | FAKE_CALL_NAME, ENDING_CRASH);
    return true;
}

/* The pages stay in the cache, where the next start finds them. A later power cut would show it if
 * that start had taken them for synced. */
static bool fail_syncs(struct sim *sim)
{
    struct process *process = choose(sim, has_working_disk);

    if (process == NULL)
        return false;
    fail_calls(process, FAKE_CALL_SYNC, ENDING_CRASH);
    return true;
}

static bool fail_device(struct sim *sim)
{
    struct process *process = choose(sim, has_data_on_disk);

    if (process == NULL || spare_copies(sim) == 0)
        return false;
    process->disk_misreads = sim_chance(sim, 50);
    fail_calls(process, process->disk_misreads ? FAKE_CALL_ANY : FAKE_CALL_SYNC, ENDING_POWER_CUT);
    return true;
}

/* A node that has yet to make its first files cannot start without room, and says so. */
static bool has_made_its_files(const struct process *process)
{
    return has_working_disk(process) && !process->disk_is_full &&
           fake_disk_has_file(process->disk, RESERVE_NAME);
}

/* The node must not stop, and must come back by itself. While it has a roomy store's reserve, no
 * client may lose an item or be refused for room either. */
static bool fill_disk(struct sim *sim)
{
    struct process *process = choose(sim, has_made_its_files);
    uint64_t manner = sim_between(sim, 0, 5);

    if (process == NULL)
        return false;
    struct fake_disk *disk = process->disk;
    struct node_stats stats;
    node_get_stats(process->node, &stats);
    sim_trace(sim, process->name, "has a full disk%s",
              (const char *[]){", and no reserve", ", and no reserve", ", which fails syncs",
                               ", out of inodes", ", by a quota", ""}[manner]);
    if (manner <= 1)
        fake_disk_remove(disk, RESERVE_NAME);
    if (manner == 2) {
        disk->fault_error = ENOSPC;
        fake_disk_arm(disk, FAKE_FAULT_FAIL_FROM, FAKE_CALL_SYNC, sim_between(sim, 1, 10));
    } else if (manner == 3) {
        disk->files_max = fake_disk_file_count(disk);
    } else {
        fake_disk_fill(disk, sim_between(sim, 0, 2000));
    }
    disk->is_quota = manner == 4;
    if (manner <= 3 || stats.volume.reserve_bytes < 100 * sim->scenario.value_max_bytes) {
        sim->history.evicts |= sim->scenario.evicts;
        sim->history.refuses = sim->history.had_full_disk = sim->faults.disks_have_failed = true;
    }
    process->disk_is_full = true;
    sim->hits[HIT_FULL_DISK]++;
    timer_set(&sim->faults.mend_disks, 2 * draw_duration_us(sim));
    return true;
}

/* Any but the reserve's, which have no contents. */
static const char *choose_file(struct sim *sim, const struct fake_disk *disk)
{
    const char *name = NULL;

    while (name == NULL || strstr(name, RESERVE_NAME) != NULL)
        name =
            fake_disk_file_name(disk, (size_t)sim_between(sim, 0, fake_disk_file_count(disk) - 1));
    return name;
}

static bool scrubs(const struct process *process)
{
    return has_data_on_disk(process) && is_untroubled(process) && process->scrub_period_ms != 0;
}

/* Under the cache, so that only the scrub can find it. Until it has, the cluster is not calm. */
static bool rot_device(struct sim *sim)
{
    struct process *process = choose(sim, scrubs);

    if (process == NULL || spare_copies(sim) == 0)
        return false;
    const char *name = choose_file(sim, process->disk);
    uint64_t bit = sim_between(sim, 0, 8 * (SEGMENT_HEADER_BYTES + FRAME_FIXED_BYTES) - 1);
    if (strstr(name, ".segment") == NULL || !fake_disk_rot_bit(process->disk, name, bit))
        return false;
    sim_trace(sim, process->name, "has %s rotten on the device (byte %zu)", name, (size_t)bit / 8);
    (void)snprintf(process->rotten_file, sizeof process->rotten_file, "%s", name);
    if (sim_chance(sim, 50) && bit / 8 < fake_disk_contents(process->disk, name).length)
        fake_disk_flip_bit(process->disk, name, bit); /* the cache has no good copy either */
    sim->faults.is_over = sim->faults.disks_have_failed = process->disk_is_damaged = true;
    return true;
}

static void damage_file(struct sim *sim, struct fake_disk *disk)
{
    const char *name = choose_file(sim, disk);
    size_t length = fake_disk_contents(disk, name).length;
    uint64_t bit = sim_between(sim, 0, max_u64(8 * length, 1) - 1);
    unsigned harm = length == 0 ? 0 : RANDOM_ONE_OF(&sim->random, 0, 1, 2, 2);

    sim_trace(sim, disk->disk.path, "has %s %s (byte %zu of %zu)", name,
              (const char *[]){"removed", "cut short", "changed"}[harm], (size_t)bit / 8, length);
    sim->hits[HIT_DAMAGE]++;
    if (harm == 0)
        fake_disk_remove(disk, name);
    else if (harm == 1)
        fake_disk_truncate(disk, name, bit / 8);
    else
        fake_disk_flip_bit(disk, name, bit);
}

/* Damage can lie unnoticed in a cluster that looks well, so it is the last fault of its run. */
static bool damage_disk(struct sim *sim)
{
    struct process *process = choose(sim, has_data_on_disk);

    if (process == NULL || spare_copies(sim) == 0)
        return false;
    process_end(process, ENDING_CRASH, draw_duration_us(sim));
    for (uint64_t left = sim_between(sim, 1, 3); left > 0; left--)
        damage_file(sim, process->disk);
    process->founds = false;
    sim->faults.is_over = sim->faults.disks_have_failed = process->disk_is_damaged = true;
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

/* Sizes. The data of a run that is not tiny fits the usual stores many times over, so the run fails
 * if one of these makes anything be evicted. */

static void squeeze(struct process *process, uint64_t most_bytes)
{
    struct sim *sim = process->sim;

    process->squeezed_bytes = sim_between(sim, 64 * KIB, max_u64(most_bytes, 64 * KIB));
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

static bool mistype_size(struct sim *sim)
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

static bool can_grow(struct sim *sim)
{
    return sim->process_count < PROCESSES_MAX && count(sim, is_present) < RUNNING_MAX;
}

static bool join_tiny_node(struct sim *sim)
{
    if (!can_grow(sim) || sim->processes[0].alone || !has_roomy_stores_that_evict(sim) ||
        sim->scenario.replicas <= sim->scenario.min_replicas)
        return false;

    uint64_t data_bytes = held_bytes(choose(sim, is_holder));
    struct process *process = process_add(sim, ROLE_BACK);
    squeeze(process, 2 * data_bytes);
    process_start_after(process, 0);
    return true;
}

/* Every node is left with about the room that it needs, and one stays away for others to copy. */
static bool squeeze_all(struct sim *sim)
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
    {"no room for a repair", squeeze_all,
     FAULT_DESTRUCTIVE | FAULT_AFTER_SYNC | FAULT_WITHOUT_WRITES, 15},
    {"cancelled drain", drain_and_cancel, FAULT_DESTRUCTIVE, 15},
    {"join", join, FAULT_GENTLE, 50},
    {"drain", drain, FAULT_GENTLE, 50},
};

const size_t fault_count = COUNT_OF(fault_table);
