/* A whole cluster of the real code in one thread, with its clients and all that goes wrong.
 *
 * Everything follows from the seed, so a run that fails can be replayed with a trace. */
#pragma once

#include "admin_client.h"
#include "client.h"
#include "coverage.h"
#include "faults.h"
#include "process.h"
#include "scenario.h"
#include "scripts.h"
#include "workload.h"

enum {
    PROCESSES_MAX = 12,
    CLIENTS_MAX = 9, /* the last is for clients_spy() */
    ADMIN_HOST = PROCESSES_MAX,
};

enum trace_level {
    TRACE_NOTHING,
    TRACE_EVENTS,   /* faults, maps and the nodes' logs */
    TRACE_REQUESTS, /* also every request, and the logs at their most verbose */
};

struct sim {
    struct random random;
    struct scenario scenario;    /* its settings follow what the operator has ordered */
    struct map_settings flags;   /* that processes start with, which stay as they were drawn */
    const struct script *script; /* or NULL */
    struct timeline timeline;
    struct fake_network *network;
    struct clock clock;            /* tells true time */
    struct fake_election election; /* used if the scenario elects */

    struct process processes[PROCESSES_MAX];
    size_t process_count;
    const struct map *map; /* the newest that any process has adopted, or NULL */

    struct client clients[CLIENTS_MAX];
    uint32_t session_count;
    struct workload workload;
    struct history history;
    struct admin_client admin;
    struct faults faults;

    enum trace_level trace_level;
    uint64_t evicted_us; /* when any node last evicted */
    uint64_t hits[HIT_COUNT];
    uint64_t fingerprint;  /* of every event's time */
    struct buffer failure; /* empty until there is one */
};

/* Visits each process as `at`. */
#define EACH_PROCESS(at, sim)                                                                      \
    for (struct process * (at) = (sim)->processes; (at) < (sim)->processes + (sim)->process_count; \
         (at)++)

/* With no `script`, the seed also picks the scenario and its faults. */
struct sim *sim_new(uint64_t seed, const struct script *script, enum trace_level trace_level);

/* Plays the scenario, lets the cluster recover, checks it, and stops its processes. Returns
 * whether all was well. */
bool sim_run(struct sim *sim);

void sim_free(struct sim *sim);

/* Runs until `is_over`, which is asked a few times a second. Fails the run if that takes longer
 * than any recovery should: "the cluster did not <goal>". Returns whether the run is still good. */
bool sim_wait(struct sim *sim, bool (*is_over)(struct sim *sim), const char *goal);

/* Ends the run. Only the first failure is kept. Returns false. */
bool sim_fail(struct sim *sim, const char *format, ...) PRINTF_LIKE(2, 3);

void sim_trace(const struct sim *sim, const char *who, const char *format, ...) PRINTF_LIKE(3, 4);

static inline bool sim_has_failed(const struct sim *sim)
{
    return buffer_length(&sim->failure) > 0;
}

static inline uint64_t sim_between(struct sim *sim, uint64_t low, uint64_t high)
{
    return random_between(&sim->random, low, high);
}

static inline bool sim_chance(struct sim *sim, unsigned percent)
{
    return random_chance(&sim->random, percent);
}
