#include "scenario.h"

#include <inttypes.h>

#include "history.h"

static void draw_cluster(struct scenario *scenario, struct random *random)
{
    scenario->starts_alone = random_chance(random, 8);
    scenario->data_nodes = scenario->starts_alone ? 1 : RANDOM_ONE_OF(random, 1, 2, 3, 3, 3, 4, 5);
    scenario->front_nodes = scenario->starts_alone ? 0 : RANDOM_ONE_OF(random, 0, 1, 1, 2);
    scenario->front_founds = scenario->front_nodes > 0 && random_chance(random, 70);
    scenario->elects = !scenario->starts_alone && random_chance(random, 35);
    scenario->memory_only = !scenario->starts_alone && random_chance(random, 15);
    scenario->tiny = random_chance(random, 15);
    scenario->evicts = random_chance(random, 75);
    scenario->replicas = (uint8_t)RANDOM_ONE_OF(random, 1, 2, 2, 3, 3, 3, 3, 4);
    scenario->min_replicas = 1;
    if (scenario->replicas > 1 && scenario->data_nodes > 1 && random_chance(random, 20))
        scenario->min_replicas = 2;
    /* A node too small for a copy needs a flush to fit, and the flush would need that copy. */
    if (scenario->tiny && !scenario->evicts)
        scenario->min_replicas = 1;
    scenario->sync = RANDOM_ONE_OF(random, SYNC_EVERYSEC, SYNC_EVERYSEC, SYNC_EVERYSEC, SYNC_ALWAYS,
                                   SYNC_ALWAYS, SYNC_NEVER);
    scenario->repair_delay_ms = RANDOM_ONE_OF(random, 0, 1000, 3000, 30000);
    scenario->mixes_releases = random_chance(random, 25);
    scenario->failure_timeout_ms = scenario->mixes_releases
                                       ? FAILURE_TIMEOUT_DEFAULT_MS
                                       : RANDOM_ONE_OF(random, 400, 800, 800, 800, 1600);
    scenario->request_timeout_ms = scenario->gentle ? 5000 : RANDOM_ONE_OF(random, 1000, 5000);
    scenario->value_max_bytes = VALUE_MAX_BYTES;
    scenario->budget_bytes = 4 * MIB;
}

static void draw_load(struct scenario *scenario, struct random *random)
{
    scenario->clients = (unsigned)random_between(random, 2, 8);
    scenario->hot_keys = RANDOM_ONE_OF(random, 1, 2, 4, 8);
    scenario->cold_keys = scenario->tiny ? 600 : RANDOM_ONE_OF(random, 0, 20, 200);
    scenario->cold_value_bytes =
        scenario->tiny ? VALUE_MAX_BYTES : RANDOM_ONE_OF(random, 100, 100, 1000, 5000);
    scenario->batch = RANDOM_ONE_OF(random, 1, 4, 4, 16);
    scenario->think_us = (uint64_t)scenario->clients * (scenario->batch + 1) * 10 * MILLISECOND_US;
    scenario->read_percent = scenario->tiny ? 30 : RANDOM_ONE_OF(random, 30, 50, 70, 95);
    scenario->has_famous_key = !scenario->tiny && random_chance(random, 25);
    scenario->uses_ttls = random_chance(random, 50);
    scenario->uses_meta = random_chance(random, 50);
    scenario->uses_flushes = random_chance(random, scenario->tiny ? 10 : 40);
    scenario->delays_flushes = scenario->uses_flushes && random_chance(random, 50);
}

static void draw_large_values(struct scenario *scenario, struct random *random)
{
    scenario->has_large_values = !scenario->tiny && random_chance(random, 12);
    if (!scenario->has_large_values)
        return;
    scenario->is_healthy =
        !scenario->gentle && !scenario->starts_alone && random_chance(random, 50);
    scenario->link_bytes_per_ms = RANDOM_ONE_OF(random, 200, 1000, 10000);
    scenario->budget_bytes = RANDOM_ONE_OF(random, 32, 128, 512) * KIB;
    /* At the first -I a node may be busy for four seconds, and a new manager waits that long before
     * it drops anyone. Runs with real faults need the usual failover. */
    scenario->value_max_bytes = scenario->is_healthy ? 64 * MIB : 2 * BULK_VALUE_MAX_BYTES;
    if (scenario->is_healthy || scenario->link_bytes_per_ms < 1000)
        scenario->request_timeout_ms = 15000;
    else
        scenario->request_timeout_ms = 5000;
}

struct scenario scenario_draw(struct random *random)
{
    struct scenario scenario = {.gentle = random_chance(random, 12)};

    draw_cluster(&scenario, random);
    draw_load(&scenario, random);
    scenario.network_delay_us = RANDOM_ONE_OF(random, 100, 1000, 1000, 5000, 20000);
    scenario.disk_delay_us = RANDOM_ONE_OF(random, 100, 1000, 1000, 10000);
    scenario.skew_us = (uint64_t)RANDOM_ONE_OF(random, 0, 0, 50, 1500) * MILLISECOND_US;
    scenario.clocks_drift = random_chance(random, 50);
    scenario.fault_bits = random_next(random);
    for (unsigned thinning = RANDOM_ONE_OF(random, 0, 1, 1, 2); thinning > 0; thinning--)
        scenario.fault_bits &= random_next(random);
    scenario.fault_gap_us = (uint64_t)RANDOM_ONE_OF(random, 500, 1500, 3000) * MILLISECOND_US;
    scenario.duration_us = random_between(random, 5, 15) * SECOND_US;
    draw_large_values(&scenario, &(struct random){scenario.duration_us ^ random->state});
    return scenario;
}

/* A tiny store's segment holds about one item, and each takes round trips and syncs to free. */
bool scenario_is_overloaded(const struct scenario *scenario)
{
    return scenario->tiny &&
           max_u64(scenario->network_delay_us, scenario->disk_delay_us) > MILLISECOND_US;
}

struct map_settings scenario_settings(const struct scenario *scenario)
{
    uint32_t timeout_ms = scenario->failure_timeout_ms;

    return (struct map_settings){
        {[SETTING_REPLICAS] = scenario->replicas,
         [SETTING_MIN_REPLICAS] = scenario->min_replicas,
         [SETTING_FAILURE_TIMEOUT] = timeout_ms != 0 ? timeout_ms : FAILURE_TIMEOUT_DEFAULT_MS}};
}

void scenario_describe(const struct scenario *scenario, struct buffer *text)
{
    static const char *const syncs[] = {
        [SYNC_EVERYSEC] = "everysec", [SYNC_ALWAYS] = "always", [SYNC_NEVER] = "never"};

    buffer_printf(text, "%u data nodes, %u fronts, %u to %u replicas, %s%s, map in %s",
                  scenario->data_nodes, scenario->front_nodes, scenario->min_replicas,
                  scenario->replicas, scenario->memory_only ? "memory only" : "sync ",
                  scenario->memory_only ? "" : syncs[scenario->sync],
                  scenario->elects ? "etcd" : "a file");
    buffer_printf(text, ", failure timeout %u ms%s", scenario->failure_timeout_ms,
                  scenario->mixes_releases ? ", old and new leases" : "");
    if (scenario->tiny)
        buffer_printf(text, ", tiny stores that %s", scenario->evicts ? "evict" : "refuse");
    if (scenario->has_large_values)
        buffer_printf(text, ", large values at %u KB/s with budgets of %zu KB%s",
                      scenario->link_bytes_per_ms, scenario->budget_bytes / KIB,
                      scenario->is_healthy ? " and no other fault" : "");
    buffer_printf(text,
                  ", repair delay %u ms, timeout %u ms, network %" PRIu64 " us, disk %" PRIu64
                  " us, skew %" PRIu64 " us%s",
                  scenario->repair_delay_ms, scenario->request_timeout_ms,
                  scenario->network_delay_us, scenario->disk_delay_us, scenario->skew_us,
                  scenario->gentle ? ", no error allowed" : "");
}
