#include "server/latency.h"

#include "base/clock.h"
#include "server/counters.h"

const uint32_t latency_bounds_us[LATENCY_BOUNDS] = {
    10,    25,    50,     100,    250,    500,     1000,    2500,    5000,     10000,
    25000, 50000, 100000, 250000, 500000, 1000000, 2500000, 5000000, 10000000,
};

static size_t bucket_of(uint64_t duration_us)
{
    size_t bucket = 0;

    while (bucket < LATENCY_BOUNDS && duration_us > latency_bounds_us[bucket])
        bucket++;
    return bucket;
}

void latency_flush(struct latency *latency, uint64_t now_us)
{
    for (size_t i = 0; i < latency->cohort_count; i++) {
        const struct latency_cohort *cohort = &latency->cohorts[i];
        uint64_t duration_us = now_us - cohort->arrived_us;
        size_t bucket = bucket_of(duration_us);

        for (size_t kind = 0; kind < LATENCY_KINDS; kind++) {
            counter_raise(&latency->counts[kind][bucket], cohort->counts[kind]);
            counter_raise(&latency->sums_us[kind], cohort->counts[kind] * duration_us);
        }
    }
    latency->cohort_count = 0;
}

void latency_open_cohort(struct latency *latency, uint64_t arrived_us)
{
    if (latency->cohort_count == LATENCY_COHORTS_MAX)
        latency_flush(latency, clock_system_steady_us());
    latency->cohorts[latency->cohort_count++] = (struct latency_cohort){.arrived_us = arrived_us};
}

void latency_add_to(const struct latency *latency, struct latency_totals *totals)
{
    for (size_t kind = 0; kind < LATENCY_KINDS; kind++) {
        for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
            totals->counts[kind][bucket] += counter_read(&latency->counts[kind][bucket]);
        totals->sums_us[kind] += counter_read(&latency->sums_us[kind]);
    }
}
