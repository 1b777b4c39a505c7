#include <stdio.h>

#include "sim.h"
#include "watch.h"

enum {
    UPTIME_AT_START_MS = 2000,
    LEAVE_CHECK_US = 10 * MILLISECOND_US,
};

static uint64_t read_steady_ms(const struct clock *clock)
{
    const struct process *process = CONTAINER_OF(clock, struct process, clock);
    uint64_t uptime_us = process->sim->timeline.now_us - process->booted_us;

    return UPTIME_AT_START_MS + uptime_us * process->rate_per_mille / SECOND_US;
}

static uint64_t read_unix_ms(const struct clock *clock)
{
    const struct process *process = CONTAINER_OF(clock, struct process, clock);
    uint64_t true_us =
        (uint64_t)HISTORY_START_UNIX_SECONDS * SECOND_US + process->sim->timeline.now_us;

    return (true_us + (uint64_t)(process->skew_us + process->step_seconds * SECOND_US)) /
           MILLISECOND_US;
}

static void write_log(struct log *log, enum log_level level, const char *line)
{
    struct process *process = CONTAINER_OF(log, struct process, log);

    sim_trace(process->sim, process->name, "%s%s", level <= LOG_LEVEL_WARNING ? "! " : "", line);
    process->sim->hits[HIT_STALL] += strstr(line, "will resume by themselves") != NULL;
    process->sim->hits[HIT_REWRITE] += strstr(line, "had not reached the device") != NULL;
    /* A replica would fetch its range again, and no client would ever know. */
    if (strstr(line, "segment is damaged") != NULL && process_is_alive(process) &&
        !process->disk_is_damaged && !process->disk_misreads)
        sim_fail(process->sim, "%s found damage that no fault explains: %s", process->name, line);
}

bool process_is_alive(const struct process *process)
{
    return process->state == PROCESS_RUNNING && !process->failed &&
           (process->disk == NULL || !process->disk->off);
}

bool process_has_disk_trouble(struct process *process)
{
    struct node_stats stats;

    if (process->rotten_file[0] == '\0' || !fake_disk_has_file(process->disk, process->rotten_file))
        return process->disk_is_full;
    node_get_stats(process->node, &stats);
    return stats.volume.scrub.damages == 0;
}

/* How long a sleep by the process's own clock really takes. */
static uint64_t sleep_us(struct process *process, uint32_t ms)
{
    return (uint64_t)ms * SECOND_US / process->rate_per_mille +
           sim_between(process->sim, 1, TURN_MAX_US);
}

static void wake_node(void *context)
{
    struct process *process = context;

    if (process->state == PROCESS_RUNNING)
        timer_hasten(&process->poll, sleep_us(process, 0));
}

void worker_wake(struct worker *worker)
{
    if (worker->process->state == PROCESS_RUNNING)
        timer_hasten(&worker->turn, sleep_us(worker->process, 0));
}

static void wake_front(void *context)
{
    worker_wake(context);
}

/* Comes after anything that may have used the disk. */
static void follow_disk(struct process *process)
{
    struct sim *sim = process->sim;

    if (process->disk == NULL || process->state != PROCESS_RUNNING)
        return;
    if (process->disk->off)
        timer_hasten(&process->end, 0);
    if (fake_disk_has_finished(process->disk))
        wake_node(process);
    if (fake_disk_can_step(process->disk) && !timer_is_set(&process->disk_step))
        timer_set(&process->disk_step, sim_between(sim, 1, sim->scenario.disk_delay_us));
}

static void step_disk(void *context)
{
    struct process *process = context;

    /* The device works on several things at once. */
    while (fake_disk_step(process->disk) && sim_chance(process->sim, 70))
        continue;
    follow_disk(process);
}

static void flush_links(void *context)
{
    struct process *process = context;

    if (process_is_alive(process))
        fake_endpoint_flush(&process->endpoint);
    follow_disk(process);
}

static void note_failure(void *context, const char *reason)
{
    struct process *process = context;
    struct sim *sim = process->sim;

    if (!process_is_alive(process))
        return;
    sim_trace(sim, process->name, "stops: %s", reason);
    process->failed = true;
    process->removed = process->draining && strstr(reason, "removed from the cluster") != NULL;
    if (!process->removed && !process->disk_is_faulty && !process->disk_is_damaged)
        sim_fail(sim, "%s stopped: %s", process->name, reason);
    if (process->disk_is_damaged)
        process->ending = ENDING_WIPE;
    timer_hasten(&process->end, 0);
}

static void note_eviction(void *context, const struct item *item, bool was_read)
{
    struct process *process = context;

    (void)was_read;
    process->sim->hits[HIT_EVICTION]++;
    process->sim->evicted_us = process->sim->timeline.now_us;
    /* Only the clients of tiny stores ever write as much as a store that was meant to be holds. */
    if (!process->sim->history.evicts && process_is_alive(process))
        sim_fail(process->sim, "%s evicted %.*s, though no client's write needed the room",
                 process->name, (int)item->key.length, item->key.bytes);
}

static void poll_node(void *context)
{
    struct process *process = context;
    uint32_t idle_ms = node_poll(process->node);

    timer_hasten(&process->poll, sleep_us(process, idle_ms));
    if (process_is_alive(process))
        watch_process(process);
    follow_disk(process);
}

static void turn_front(void *context)
{
    struct worker *worker = context;
    uint32_t idle_ms = front_turn(worker->front);

    if (idle_ms != FRONT_IDLE)
        timer_hasten(&worker->turn, sleep_us(worker->process, idle_ms));
    if (process_is_alive(worker->process))
        fake_endpoint_flush(&worker->endpoint);
    follow_disk(worker->process);
}

static void enter_node(struct fake_endpoint *endpoint)
{
    node_begin_turn(CONTAINER_OF(endpoint, struct process, endpoint)->node);
}

static void leave_node(struct fake_endpoint *endpoint)
{
    struct process *process = CONTAINER_OF(endpoint, struct process, endpoint);

    node_end_turn(process->node);
    follow_disk(process);
}

static void accept_for_node(struct fake_endpoint *endpoint, struct link *link)
{
    node_accept(CONTAINER_OF(endpoint, struct process, endpoint)->node, link);
}

static struct fake_endpoint *choose_worker(struct fake_endpoint *endpoint)
{
    struct process *process = CONTAINER_OF(endpoint, struct process, endpoint);

    return &process->workers[sim_between(process->sim, 0, process->worker_count - 1)].endpoint;
}

static void accept_for_front(struct fake_endpoint *endpoint, struct link *link)
{
    front_accept(CONTAINER_OF(endpoint, struct worker, endpoint)->front, link);
}

static void leave_front(struct fake_endpoint *endpoint)
{
    worker_wake(CONTAINER_OF(endpoint, struct worker, endpoint));
}

static struct env make_env(struct process *process, struct fake_endpoint *endpoint)
{
    endpoint->host = process->host;
    endpoint->flushed_by_owner = true;
    fake_endpoint_open(endpoint, process->sim->network);
    return (struct env){.clock = &process->clock,
                        .log = &process->log,
                        .disk = process->disk == NULL ? NULL : &process->disk->disk,
                        .network = process->alone ? NULL : &endpoint->network,
                        .random = {random_next(&process->sim->random)}};
}

static const char *list_others(struct process *process)
{
    size_t length = 0;

    EACH_PROCESS(other, process->sim) {
        if (other != process && other->state != PROCESS_GONE)
            length += (size_t)snprintf(process->join + length, sizeof process->join - length,
                                       "%s%s", length > 0 ? "," : "", other->address);
    }
    return length > 0 ? process->join : NULL;
}

static struct node_config make_config(struct process *process)
{
    const struct scenario *scenario = &process->sim->scenario;
    const uint32_t *flags = process->sim->flags.values;
    uint64_t bytes =
        process->squeezed_bytes != 0 ? process->squeezed_bytes : process->capacity_bytes;

    return (struct node_config){
        .membership = {.peer_address = process->alone ? NULL : process->address,
                       .join = process->founds || scenario->elects ? NULL : list_others(process),
                       .zone = process->zone,
                       .role = process->role,
                       .replicas = (uint8_t)flags[SETTING_REPLICAS],
                       .min_replicas = (uint8_t)flags[SETTING_MIN_REPLICAS],
                       .repair_delay_ms = scenario->repair_delay_ms,
                       .failure_timeout_ms = flags[SETTING_FAILURE_TIMEOUT],
                       .value_max_bytes = scenario->value_max_bytes,
                       .map_store = scenario->elects ? &process->voter.store : NULL},
        .sync = scenario->sync,
        .memory_bytes = process->disk == NULL ? bytes : 64 * MIB,
        .disk_bytes = process->disk == NULL ? 0 : bytes,
        .boot_id = process->booted_us + 1,
        .scrub_period_ms = process->scrub_period_ms,
        .evicts = scenario->evicts,
    };
}

static void open_worker(struct process *process, struct worker *worker)
{
    struct front_config config = {.node = process->node,
                                  .request_timeout_ms = process->sim->scenario.request_timeout_ms,
                                  .budget_bytes = process->sim->scenario.budget_bytes,
                                  .wake = wake_front,
                                  .context = worker};

    worker->endpoint = (struct fake_endpoint){.accept = accept_for_front, .leave = leave_front};
    struct env env = make_env(process, &worker->endpoint);
    worker->front = front_open(&config, &env);
    worker_wake(worker);
}

static void start(void *context)
{
    struct process *process = context;
    struct node_config config = make_config(process);
    struct node_hooks hooks = {process, flush_links, wake_node, note_failure, note_eviction};
    struct error error;

    sim_trace(process->sim, process->name, "starts as %s", role_name(process->role));
    process->state = PROCESS_RUNNING;
    process->endpoint = (struct fake_endpoint){.address = config.membership.peer_address,
                                               .accept = accept_for_node,
                                               .enter = enter_node,
                                               .leave = leave_node,
                                               .choose_heir = choose_worker};
    process->endpoint.has_old_leases =
        process->sim->scenario.mixes_releases && sim_chance(process->sim, 50);
    process->sim->hits[HIT_OLD_LEASES] += process->endpoint.has_old_leases;
    fake_voter_open(&process->voter, &process->sim->election, process->address);
    struct env env = make_env(process, &process->endpoint);
    process->node = node_open(&config, &env, &hooks, &error);
    if (process->node == NULL) {
        note_failure(process, error.text);
        fake_endpoint_kill(&process->endpoint, false);
    } else {
        process->worker_count = (size_t)sim_between(process->sim, 1, WORKERS_MAX);
        for (size_t i = 0; i < process->worker_count; i++)
            open_worker(process, &process->workers[i]);
        wake_node(process);
    }
    follow_disk(process);
}

void process_start_after(struct process *process, uint64_t delay_us)
{
    timer_set(&process->start, delay_us);
}

static void close_endpoint(struct process *process, struct fake_endpoint *endpoint)
{
    if (fake_endpoint_close(endpoint) > 0)
        sim_fail(process->sim, "%s left a link open when it was freed", process->name);
}

static void close_workers(struct process *process)
{
    struct front_stats stats = {0};

    clients_disconnect(process);
    for (size_t i = 0; i < process->worker_count; i++) {
        struct worker *worker = &process->workers[i];

        front_add_stats(worker->front, &stats);
        front_free(worker->front);
        close_endpoint(process, &worker->endpoint);
    }
    process->worker_count = 0;
    process->sim->hits[HIT_FORWARD] += stats.forwarded;
    process->sim->hits[HIT_RETRY] += stats.retries;
    process->sim->hits[HIT_HOT_HIT] += stats.hot_hits;
}

static void cancel_work(struct process *process)
{
    timer_cancel(&process->poll);
    timer_cancel(&process->disk_step);
    for (size_t i = 0; i < WORKERS_MAX; i++)
        timer_cancel(&process->workers[i].turn);
}

static void free_node(struct process *process)
{
    struct node_stats stats;

    node_get_stats(process->node, &stats);
    process->sim->hits[HIT_COMPACTION] += stats.volume.compactions;
    process->sim->hits[HIT_CHECKPOINT] += stats.volume.checkpoints;
    process->sim->hits[HIT_SCRUB_PASS] += stats.volume.scrub.passes;
    process->sim->hits[HIT_SCRUB_DAMAGE] += stats.volume.scrub.damages;
    node_free(process->node);
    process->node = NULL;
}

/* From here on, nothing that the program does reaches the network or the disk. */
static void halt(struct process *process, bool silently)
{
    struct fake_disk *disk = process->disk;

    process->state = PROCESS_DOWN;
    process->sim->faults.a_holder_has_ended |= process->role != ROLE_FRONT;
    process->sim->faults.a_holder_has_vanished |= process->role != ROLE_FRONT && silently;
    process->failed = process->leaving = false;
    cancel_work(process);
    timer_cancel(&process->resume);
    timer_cancel(&process->end);
    if (disk != NULL) {
        fake_disk_crash(disk);
        disk->off = true;
    }
    fake_endpoint_kill(&process->endpoint, silently);
    for (size_t i = 0; i < process->worker_count; i++)
        fake_endpoint_kill(&process->workers[i].endpoint, silently);
    close_workers(process);
    if (process->node != NULL)
        free_node(process);
    close_endpoint(process, &process->endpoint);
    fake_voter_close(&process->voter);
    if (disk != NULL)
        fake_disk_crash(disk);
    if (disk != NULL && disk->stats.open_files + disk->stats.views > 0)
        sim_fail(process->sim, "%s left a file open or mapped when it was freed", process->name);
}

static void new_disk(struct process *process)
{
    process->disk = fake_disk_new(random_next(&process->sim->random));
    process->disk->disk.path = process->name;
    process->disk->stepped = true;
    process->disk_is_damaged = process->disk_is_full = process->disk_misreads = false;
}

static void mend_disk(struct process *process, enum ending ending)
{
    struct fake_disk *disk = process->disk;
    uint64_t *hits = process->sim->hits;

    hits[HIT_DISK_ERROR] += process->disk_is_faulty ? disk->stats.faults : 0;
    hits[HIT_COLD_READ] += disk->stats.cold_fetches;
    disk->stats.faults = disk->stats.cold_fetches = 0;
    disk->hung = process->disk_is_faulty = false;
    if (ending == ENDING_POWER_CUT || ending == ENDING_LOST_CACHE) {
        hits[ending == ENDING_POWER_CUT ? HIT_POWER_CUT : HIT_LOST_CACHE] +=
            fake_disk_power_cut(disk, FAKE_LOSS_RANDOM);
        fake_disk_drop_cache(disk, 100);
    } else if (ending == ENDING_WIPE) {
        fake_disk_free(disk);
        new_disk(process);
    }
}

void process_end(struct process *process, enum ending ending, uint64_t downtime_us)
{
    static const char *const verbs[] = {"is killed", "loses its cache", "loses power",
                                        "loses its disk"};
    struct sim *sim = process->sim;

    assert(process->state != PROCESS_GONE);
    /* A doom that is cut short still does its harm. */
    if (process->ending > ending)
        ending = process->ending;
    process->ending = ENDING_CRASH;
    if (process->state != PROCESS_DOWN) {
        sim_trace(sim, process->name, "%s", verbs[ending]);
        halt(process, ending >= ENDING_POWER_CUT);
    }
    if (process->disk != NULL)
        mend_disk(process, ending);
    if (ending >= ENDING_POWER_CUT)
        process->booted_us = sim->timeline.now_us;
    if (ending == ENDING_WIPE)
        process->founds = false;
    process_start_after(process, downtime_us);
}

void process_retire(struct process *process)
{
    if (process->state != PROCESS_GONE)
        process_end(process, ENDING_CRASH, 0);
    timer_cancel(&process->start);
    process->state = PROCESS_GONE;
}

static void finish_leaving(struct process *process)
{
    if (!node_has_left(process->node)) {
        timer_set(&process->end, LEAVE_CHECK_US);
        return;
    }
    close_workers(process);
    node_shut_down(process->node);
    process->sim->hits[HIT_CLEAN_STOP]++;
    sim_trace(process->sim, process->name, "has stopped cleanly");
    halt(process, false);
    process_end(process, ENDING_CRASH, process->downtime_us);
}

static void meet_end(void *context)
{
    struct process *process = context;
    uint64_t *hits = process->sim->hits;

    if (process->removed) {
        hits[HIT_DRAIN]++;
        process_retire(process);
    } else if (process->leaving && process_is_alive(process)) {
        finish_leaving(process);
    } else {
        hits[HIT_CRASH_MID_TURN] += process->disk != NULL && process->disk->off;
        process_end(process, ENDING_CRASH, process->downtime_us);
    }
}

void process_doom(struct process *process, enum ending ending, uint64_t delay_us,
                  uint64_t downtime_us)
{
    process->ending = ending;
    process->downtime_us = downtime_us;
    timer_set(&process->end, delay_us);
}

void process_leave(struct process *process, uint64_t downtime_us)
{
    sim_trace(process->sim, process->name, "is asked to stop");
    process->leaving = true;
    process_doom(process, ENDING_CRASH, LEAVE_CHECK_US, downtime_us);
    node_leave(process->node);
}

static void set_paused(struct process *process, bool paused)
{
    process->state = paused ? PROCESS_PAUSED : PROCESS_RUNNING;
    fake_endpoint_pause(&process->endpoint, paused);
    for (size_t i = 0; i < process->worker_count; i++)
        fake_endpoint_pause(&process->workers[i].endpoint, paused);
}

void process_pause(struct process *process, uint64_t duration_us)
{
    sim_trace(process->sim, process->name, "is paused");
    set_paused(process, true);
    cancel_work(process);
    timer_set(&process->resume, duration_us);
}

static void resume(void *context)
{
    struct process *process = context;

    sim_trace(process->sim, process->name, "resumes");
    set_paused(process, false);
    wake_node(process);
    for (size_t i = 0; i < process->worker_count; i++)
        worker_wake(&process->workers[i]);
    follow_disk(process);
    /* The hardest case: requests come before the news of what happened meanwhile. */
    clients_resume(process);
}

static void init_timers(struct process *process)
{
    struct timeline *timeline = &process->sim->timeline;

    timer_init(&process->disk_step, timeline, step_disk, process);
    timer_init(&process->poll, timeline, poll_node, process);
    timer_init(&process->start, timeline, start, process);
    timer_init(&process->resume, timeline, resume, process);
    timer_init(&process->end, timeline, meet_end, process);
    for (size_t i = 0; i < WORKERS_MAX; i++) {
        process->workers[i].process = process;
        timer_init(&process->workers[i].turn, timeline, turn_front, &process->workers[i]);
    }
}

struct process *process_add(struct sim *sim, enum role role)
{
    static const char *const zones[] = {NULL, NULL, "east", "west"};
    const struct scenario *scenario = &sim->scenario;
    unsigned host = (unsigned)sim->process_count++;
    struct process *process = &sim->processes[host];
    uint64_t drift = sim->history.drift_per_mille;

    assert(host < PROCESSES_MAX);
    *process = (struct process){.sim = sim,
                                .host = host,
                                .role = role,
                                .alone = host == 0 && scenario->starts_alone,
                                .founds = host == 0,
                                .clock = {read_steady_ms, read_unix_ms},
                                .log = {write_log, (int)sim->trace_level}};
    (void)snprintf(process->name, sizeof process->name, "n%u", host);
    (void)snprintf(process->address, sizeof process->address, "n%u:1", host);
    process->zone = zones[sim_between(sim, 0, COUNT_OF(zones) - 1)];
    process->capacity_bytes = scenario->tiny ? TINY_BYTES : ROOMY_BYTES;
    process->capacity_bytes *= RANDOM_ONE_OF(&sim->random, 1, 1, 1, 2);
    process->scrub_period_ms = RANDOM_ONE_OF(&sim->random, 0, 2000, 10000);
    process->rate_per_mille = sim_chance(sim, 50) ? 1000 - drift : 1000 + drift;
    process->skew_us =
        (int64_t)sim_between(sim, 0, 2 * scenario->skew_us) - (int64_t)scenario->skew_us;
    init_timers(process);
    if (role == ROLE_FRONT ? sim_chance(sim, process->founds ? 85 : 50) : !scenario->memory_only)
        new_disk(process);
    return process;
}

void process_free(struct process *process)
{
    assert(process->node == NULL);
    if (process->disk != NULL)
        fake_disk_free(process->disk);
}
