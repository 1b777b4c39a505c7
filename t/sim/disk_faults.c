#include "disk_faults.h"

#include <errno.h>
#include <stdio.h>

#include "base/reserve.h"
#include "fault_targets.h"
#include "store/log/format.h"

bool drop_cache(struct sim *sim)
{
    EACH_PROCESS(process, sim) {
        if (process->disk != NULL)
            fake_disk_drop_cache(process->disk, RANDOM_ONE_OF(&sim->random, 30, 100));
    }
    return !sim->scenario.memory_only;
}

bool hang_disk(struct sim *sim)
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

bool fail_writes(struct sim *sim)
{
    struct process *process = choose(sim, has_working_disk);

    if (process == NULL)
        return false;
    fail_calls(process, FAKE_CALL_WRITE | FAKE_CALL_NAME, ENDING_CRASH);
    return true;
}

bool fail_syncs(struct sim *sim)
{
    struct process *process = choose(sim, has_working_disk);

    if (process == NULL)
        return false;
    fail_calls(process, FAKE_CALL_SYNC, ENDING_CRASH);
    return true;
}

bool fail_device(struct sim *sim)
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

bool fill_disk(struct sim *sim)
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

bool rot_device(struct sim *sim)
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

bool damage_disk(struct sim *sim)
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
