#include "sim.h"
#include "watch.h"

enum {
    CALM_US = 400 * MILLISECOND_US,
    AMBUSH_PATIENCE_US = SECOND_US,
    SLOW_US = 10 * SECOND_US,
    DRAWS_MAX = 100,
};

static void strike(void *context)
{
    struct faults *faults = context;
    const struct fault *fault = faults->next;

    faults->next = NULL;
    faults->is_ambush = false;
    if (!fault->strike(faults->sim))
        return;
    sim_trace(faults->sim, "fault", "%s", fault->name);
    if (!(fault->traits & FAULT_GENTLE) || !faults->sim->scenario.gentle)
        faults->excused_until_us = NEVER_US;
}

static void tighten(void *context)
{
    struct faults *faults = context;
    struct sim *sim = faults->sim;

    sim_trace(sim, "fault", "%s is cut off from all", faults->isolated->name);
    EACH_PROCESS(other, sim) {
        fake_network_block(sim->network, faults->isolated->host, other->host, true);
        fake_network_block(sim->network, other->host, faults->isolated->host, true);
    }
    clients_hurry(sim);
    clients_spy(faults->isolated);
}

static void heal(void *context)
{
    struct faults *faults = context;

    sim_trace(faults->sim, "fault", "the network heals");
    timer_cancel(&faults->tighten);
    fake_network_heal(faults->sim->network);
    faults->sim->network->refuse_percent = 0;
    faults->sim->election.away = false;
    EACH_PROCESS(process, faults->sim)
        process->voter.cut_off = process->endpoint.refuses = false;
}

static void mend_disks(void *context)
{
    struct faults *faults = context;

    sim_trace(faults->sim, "fault", "hung and full disks recover");
    EACH_PROCESS(process, faults->sim) {
        if (process->disk == NULL)
            continue;
        process->disk->hung = process->disk_is_full = false;
        fake_disk_make_room(process->disk);
    }
}

static void unsqueeze(void *context)
{
    struct faults *faults = context;

    sim_trace(faults->sim, "fault", "the sizes of stores are put right");
    EACH_PROCESS(process, faults->sim) {
        if (process->squeezed_bytes == 0)
            continue;
        process->squeezed_bytes = 0;
        if (process->state != PROCESS_GONE)
            process_end(process, ENDING_CRASH, MILLISECOND_US);
    }
}

void faults_init(struct faults *faults, struct sim *sim)
{
    *faults = (struct faults){.sim = sim, .slow_from_us = NEVER_US, .excused_until_us = NEVER_US};
    timer_init(&faults->strike, &sim->timeline, strike, faults);
    timer_init(&faults->tighten, &sim->timeline, tighten, faults);
    timer_init(&faults->heal, &sim->timeline, heal, faults);
    timer_init(&faults->mend_disks, &sim->timeline, mend_disks, faults);
    timer_init(&faults->unsqueeze, &sim->timeline, unsqueeze, faults);
}

void faults_note_new_map(struct faults *faults)
{
    struct sim *sim = faults->sim;
    uint64_t soon_us = sim_between(sim, 0, 4 * sim->scenario.network_delay_us);

    if (faults->is_ambush)
        timer_hasten(&faults->strike, soon_us);
    if (timer_is_set(&faults->tighten))
        timer_hasten(&faults->tighten, 0);
    if (faults->is_ambush || sim_chance(sim, 15))
        clients_hurry(sim);
}

bool faults_recovery_is_slow(const struct faults *faults)
{
    return faults->sim->timeline.now_us >= faults->slow_from_us;
}

bool faults_are_in_force(const struct faults *faults)
{
    EACH_PROCESS(process, faults->sim) {
        if (process_is_alive(process) && process_has_disk_trouble(process))
            return true;
    }
    return timer_is_set(&faults->heal) || timer_is_set(&faults->unsqueeze);
}

bool faults_rule_out(const struct faults *faults, enum status status, uint64_t asked_us)
{
    if (status == STATUS_DAMAGED || status == STATUS_DISK_FAILED)
        return !faults->disks_have_failed;
    if (status == STATUS_UNKNOWN && !faults->a_holder_has_ended)
        return true;
    /* A front learns that a head has lost power only by sending to it, however much later. */
    if (status == STATUS_UNKNOWN && faults->a_holder_has_vanished && !faults->sim->scenario.gentle)
        return false;
    return !scenario_is_overloaded(&faults->sim->scenario) && asked_us > faults->excused_until_us;
}

static bool has_been_calm(struct sim *sim)
{
    struct faults *faults = &sim->faults;
    uint64_t now_us = sim->timeline.now_us;

    if (!watch_is_calm(sim)) {
        faults->calm_since_us = NEVER_US;
        return false;
    }
    faults->calm_since_us = min_u64(faults->calm_since_us, now_us);
    return now_us - faults->calm_since_us >= faults->calm_needed_us;
}

bool faults_wait_for_recovery(struct faults *faults, bool (*is_over)(struct sim *sim),
                              const char *goal)
{
    faults->slow_from_us = faults->sim->timeline.now_us + SLOW_US;
    if (!sim_wait(faults->sim, is_over, goal))
        return false;
    faults->slow_from_us = NEVER_US;
    return true;
}

bool faults_wait_for_calm(struct faults *faults, uint64_t lasting_us)
{
    faults->calm_since_us = NEVER_US;
    faults->calm_needed_us = max_u64(lasting_us, CALM_US);
    if (!faults_wait_for_recovery(faults, has_been_calm, "return to ok"))
        return false;
    faults->excused_until_us = min_u64(faults->excused_until_us, faults->sim->timeline.now_us);
    return true;
}

static bool time_is_up(struct sim *sim)
{
    return sim->timeline.now_us >= sim->faults.wait_until_us;
}

bool faults_wait(struct faults *faults, uint64_t until_us)
{
    faults->wait_until_us = until_us;
    return sim_wait(faults->sim, time_is_up, "let time pass");
}

static bool has_struck(struct sim *sim)
{
    return sim->faults.next == NULL;
}

/* Returns NULL if the scenario seems to have none. */
static const struct fault *draw_fault(struct sim *sim)
{
    for (int draws = 0; draws < DRAWS_MAX; draws++) {
        uint64_t position = sim_between(sim, 0, fault_count - 1);
        const struct fault *fault = &fault_table[position];
        bool enabled = sim->scenario.gentle ? (fault->traits & FAULT_GENTLE) != 0
                                            : (sim->scenario.fault_bits >> position & 1) != 0;

        if (enabled && sim_chance(sim, fault->weight))
            return fault;
    }
    return NULL;
}

static bool play_one(struct faults *faults, const struct fault *fault)
{
    struct sim *sim = faults->sim;
    bool needs_calm = (fault->traits & FAULT_DESTRUCTIVE) || sim->scenario.gentle;

    faults->forbids_writes = (fault->traits & FAULT_WITHOUT_WRITES) != 0;
    if (needs_calm &&
        !faults_wait_for_calm(faults, fault->traits & FAULT_AFTER_SYNC ? SYNC_LAG_MAX_US : 0))
        return false;
    faults->next = fault;
    faults->is_ambush = !needs_calm && sim_chance(sim, 30);
    if (faults->is_ambush) {
        timer_set(&faults->strike, AMBUSH_PATIENCE_US);
    } else {
        clients_hurry(sim);
        timer_set(&faults->strike, sim_between(sim, 0, 5 * sim->scenario.network_delay_us));
    }
    bool has_recovered = sim_wait(sim, has_struck, "meet its fault") &&
                         (!needs_calm || faults_wait_for_calm(faults, 0));
    faults->forbids_writes = false;
    return has_recovered;
}

bool faults_play(struct faults *faults)
{
    struct sim *sim = faults->sim;
    uint64_t end_us = sim->timeline.now_us + sim->scenario.duration_us;

    faults->excused_until_us = sim->timeline.now_us;
    while (sim->timeline.now_us < end_us && !faults->is_over) {
        const struct fault *fault = draw_fault(sim);
        uint64_t gap_us = sim_between(sim, 0, sim->scenario.fault_gap_us);

        if (!faults_wait(faults, sim->timeline.now_us + gap_us) ||
            (fault != NULL && !play_one(faults, fault)))
            return false;
    }
    return faults_wait_for_calm(faults, 0);
}
