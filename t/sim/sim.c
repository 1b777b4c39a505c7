#include "sim.h"

#include <stdarg.h>
#include <stdio.h>

#include "audit.h"
#include "base/memory.h"
#include "checker.h"
#include "watch.h"

enum {
    WAIT_STEP_US = 50 * MILLISECOND_US,
    WAIT_MAX_SECONDS = 60,
    SLOW_LINK_WAIT_MAX_SECONDS = 90, /* copies share the link with clients' large values */
    DRIFT_PER_MILLE = 23,            /* either way, so that no two clocks differ by more than 5% */
    CLOCK_AGREEMENT_US = 12 * MILLISECOND_US, /* between nodes, besides a heartbeat's delay */
    STEP_EVENTS_MAX = 1000 * 1000,
};

bool sim_fail(struct sim *sim, const char *format, ...)
{
    char text[2048];
    va_list arguments;

    if (sim_has_failed(sim))
        return false;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    buffer_printf(&sim->failure, "%s (at %.6f)", text, (double)sim->timeline.now_us / SECOND_US);
    return false;
}

void sim_trace(const struct sim *sim, const char *who, const char *format, ...)
{
    va_list arguments;

    if (sim->trace_level == TRACE_NOTHING)
        return;
    printf("%11.6f %-6s ", (double)sim->timeline.now_us / SECOND_US, who);
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    putchar('\n');
}

static void run_one_step(struct sim *sim)
{
    struct timeline *timeline = &sim->timeline;
    uint64_t end_us = timeline->now_us + WAIT_STEP_US;

    for (int events = 0; !sim_has_failed(sim); events++) {
        uint64_t network_us = fake_network_next_us(sim->network);
        uint64_t next_us = min_u64(min_u64(network_us, timeline_next_us(timeline)), end_us);

        timeline->now_us = sim->network->now_us = next_us;
        sim->fingerprint = random_next(&(struct random){sim->fingerprint ^ next_us});
        if (next_us == end_us)
            return;
        if (next_us == network_us)
            (void)fake_network_run(sim->network, next_us);
        else
            timeline_fire_next(timeline);
        if (sim->network->stats.malformed > 0)
            sim_fail(sim, "a node found another's frame malformed");
        if (events == STEP_EVENTS_MAX)
            sim_fail(sim, "the cluster spins");
    }
}

bool sim_wait(struct sim *sim, bool (*is_over)(struct sim *sim), const char *goal)
{
    int seconds = sim->scenario.has_large_values ? SLOW_LINK_WAIT_MAX_SECONDS : WAIT_MAX_SECONDS;
    uint64_t limit_us = sim->timeline.now_us + (uint64_t)seconds * SECOND_US;

    while (!sim_has_failed(sim) && !is_over(sim)) {
        if (sim->timeline.now_us > limit_us) {
            sim_fail(sim, "the cluster did not %s within %d s", goal, seconds);
            watch_describe(sim, &sim->failure);
        }
        run_one_step(sim);
    }
    return !sim_has_failed(sim);
}

static uint64_t read_true_ms(const struct clock *clock)
{
    return CONTAINER_OF(clock, struct sim, clock)->timeline.now_us / MILLISECOND_US;
}

struct sim *sim_new(uint64_t seed, const struct script *script, enum trace_level trace_level)
{
    struct sim *sim = memory_zeroed(1, sizeof *sim);
    const struct scenario *scenario = &sim->scenario;

    sim->random.state = random_next(&(struct random){seed});
    sim->trace_level = trace_level;
    sim->script = script;
    sim->scenario = script != NULL ? script->scenario : scenario_draw(&sim->random);
    timeline_init(&sim->timeline);
    sim->clock.steady_ms = read_true_ms;
    sim->election.clock = &sim->clock;

    sim->network = fake_network_new(random_next(&sim->random));
    sim->network->delay_min_us = 20;
    sim->network->delay_max_us = scenario->network_delay_us;
    sim->network->fragment_percent = RANDOM_ONE_OF(&sim->random, 0, 0, 10);

    sim->history = (struct history){.skew_us = scenario->skew_us + CLOCK_AGREEMENT_US +
                                               scenario->network_delay_us,
                                    .drift_per_mille = scenario->clocks_drift ? DRIFT_PER_MILLE : 0,
                                    .evicts = scenario->tiny && scenario->evicts,
                                    .memory_only = scenario->memory_only,
                                    .refuses = scenario->tiny && !scenario->evicts,
                                    .value_max_bytes = scenario->value_max_bytes};
    sim->flags = scenario_settings(scenario);
    workload_init(&sim->workload, sim);
    for (unsigned i = 0; i < CLIENTS_MAX; i++)
        client_init(&sim->clients[i], sim);
    admin_client_init(&sim->admin, sim);
    faults_init(&sim->faults, sim);
    return sim;
}

void sim_free(struct sim *sim)
{
    EACH_PROCESS(process, sim)
        process_free(process);
    fake_network_free(sim->network);
    for (unsigned i = 0; i < CLIENTS_MAX; i++)
        client_free(&sim->clients[i]);
    workload_free(&sim->workload);
    history_free(&sim->history);
    map_release(sim->map);
    map_release(sim->election.map);
    buffer_free(&sim->failure);
    free(sim);
}

static void found_cluster(struct sim *sim)
{
    const struct scenario *scenario = &sim->scenario;
    unsigned fronts = scenario->front_nodes;

    if (scenario->front_founds) {
        (void)process_add(sim, ROLE_FRONT);
        fronts--;
    }
    for (unsigned i = 0; i < scenario->data_nodes; i++)
        (void)process_add(sim,
                          scenario->front_nodes > 0 && sim_chance(sim, 50) ? ROLE_BACK : ROLE_BOTH);
    for (unsigned i = 0; i < fronts; i++)
        (void)process_add(sim, ROLE_FRONT);
    EACH_PROCESS(process, sim)
        process_start_after(process, sim_between(sim, 0, 300 * MILLISECOND_US));
}

static bool has_map(struct sim *sim)
{
    return sim->map != NULL;
}

static bool play(struct sim *sim)
{
    /* Clients that may see errors do not wait for the cluster to form. */
    bool is_early = !sim->scenario.gentle && sim_chance(sim, 30);

    found_cluster(sim);
    if (!sim_wait(sim, is_early ? has_map : watch_is_calm, "form"))
        return false;
    for (unsigned i = 0; i < sim->scenario.clients; i++)
        client_start(&sim->clients[i]);
    if (!faults_wait_for_recovery(&sim->faults, watch_is_calm, "form"))
        return false;
    if (sim->script != NULL ? !sim->script->play(sim) : !faults_play(&sim->faults))
        return false;
    for (unsigned i = 0; i < CLIENTS_MAX; i++)
        client_stop(&sim->clients[i]);
    return sim_wait(sim, clients_are_idle, "answer every request") && audit_run(sim);
}

bool sim_run(struct sim *sim)
{
    struct buffer text = {0};

    scenario_describe(&sim->scenario, &text);
    sim_trace(sim, "", "%s", text.memory);
    buffer_free(&text);

    if (play(sim))
        (void)checker_accepts(&sim->history, &sim->failure);
    EACH_PROCESS(process, sim)
        process_retire(process);
    sim->hits[HIT_FAULTLESS_RUN] = sim->scenario.gentle;
    sim->hits[HIT_PARTITION] = sim->network->stats.held_up;
    sim->hits[HIT_DEPOSITION] = sim->election.depositions;
    sim->hits[HIT_BROKEN_LINK] = sim->network->stats.broken;
    return !sim_has_failed(sim);
}
