/* How long one worker's requests take: from the turn that parses a request to the end of the turn
 * that has its reply.
 *
 * The requests of a turn share the clock reading that the turn makes anyway, and its replies share
 * one more. So replies are only counted as they come, in cohorts that arrived together, and each
 * cohort goes into its bucket as a whole. */
#pragma once

#include <stdatomic.h>

#include "item/item.h"

enum latency_kind { LATENCY_READ, LATENCY_WRITE, LATENCY_KINDS };

enum {
    LATENCY_BOUNDS = 19,
    LATENCY_BUCKETS = LATENCY_BOUNDS + 1,
    LATENCY_COHORTS_MAX = 64, /* a turn with more reads the clock again */
};

/* The longest time in each bucket but the last. */
extern const uint32_t latency_bounds_us[LATENCY_BOUNDS];

struct latency_cohort {
    uint64_t arrived_us;
    uint32_t counts[LATENCY_KINDS];
};

/* Zeroed at first. One thread records, and any thread may call latency_add_to(). */
struct latency {
    size_t cohort_count;
    struct latency_cohort cohorts[LATENCY_COHORTS_MAX];
    _Atomic uint64_t counts[LATENCY_KINDS][LATENCY_BUCKETS];
    _Atomic uint64_t sums_us[LATENCY_KINDS];
};

struct latency_totals {
    uint64_t counts[LATENCY_KINDS][LATENCY_BUCKETS];
    uint64_t sums_us[LATENCY_KINDS];
};

/* Puts the replies so far into their buckets. `now_us` is of clock_system_steady_us(). */
void latency_flush(struct latency *latency, uint64_t now_us);

/* The slow half of latency_note_reply(). */
void latency_open_cohort(struct latency *latency, uint64_t arrived_us);

void latency_add_to(const struct latency *latency, struct latency_totals *totals);

/* Takes any request whose `arrived_us` has been set, and counts it if it has a key. */
static inline void latency_note_reply(struct latency *latency, const struct request *request)
{
    if (!command_has_key(request->command))
        return;
    if (latency->cohort_count == 0 ||
        latency->cohorts[latency->cohort_count - 1].arrived_us != request->arrived_us)
        latency_open_cohort(latency, request->arrived_us);
    latency->cohorts[latency->cohort_count - 1]
        .counts[item_is_read(request) ? LATENCY_READ : LATENCY_WRITE]++;
}
