/* All that a seed fixes before its run starts. Each seed turns on only some of the features and
 * faults, since with all of them at once each would hide the others' bugs. */
#pragma once

#include "cluster/map/map_settings.h"
#include "node/node.h"

enum { VALUE_MAX_BYTES = 8 * 1024, BULK_VALUE_MAX_BYTES = 160 * 1024 };

struct scenario {
    /* The cluster. */
    unsigned data_nodes;
    unsigned front_nodes;
    bool front_founds;
    bool starts_alone; /* with no peer address */
    bool elects;       /* the map is in a store like etcd */
    bool memory_only;
    bool tiny;
    bool evicts;
    uint8_t replicas;
    uint8_t min_replicas;
    enum sync_mode sync;
    uint32_t repair_delay_ms;
    uint32_t failure_timeout_ms; /* or 0 for the default */
    bool mixes_releases;         /* a process may start with the leases of release 0.1 */
    uint32_t request_timeout_ms;
    uint32_t value_max_bytes;
    size_t budget_bytes; /* of each worker */

    /* The world around it. */
    uint64_t network_delay_us; /* at most, as are the next two */
    uint64_t disk_delay_us;
    uint64_t skew_us;
    bool clocks_drift;

    /* The load. */
    unsigned clients;
    unsigned hot_keys;
    unsigned cold_keys;
    unsigned cold_value_bytes; /* at most, as are the next two */
    unsigned batch;
    uint64_t think_us;
    unsigned read_percent;
    bool has_famous_key; /* read so much and written so seldom that fronts cache it */
    bool uses_ttls;
    bool uses_meta;
    bool uses_flushes;
    bool delays_flushes;

    /* Large values: see bulk.h. */
    bool has_large_values;
    bool is_healthy; /* they are all that happens to the cluster, but for joins and drains */
    unsigned link_bytes_per_ms;

    /* The faults. */
    uint64_t fault_bits;
    bool gentle; /* one at a time, and only those that no client should notice */
    uint64_t fault_gap_us;
    uint64_t duration_us;
};

struct scenario scenario_draw(struct random *random);

/* Whether clients may write faster than the cluster can evict, so that requests time out. */
bool scenario_is_overloaded(const struct scenario *scenario);

struct map_settings scenario_settings(const struct scenario *scenario);

void scenario_describe(const struct scenario *scenario, struct buffer *text);

/* Both limits are included. */
static inline uint64_t random_between(struct random *random, uint64_t low, uint64_t high)
{
    return low + random_below(random, high - low + 1);
}

static inline bool random_chance(struct random *random, unsigned percent)
{
    return random_below(random, 100) < percent;
}

#define RANDOM_ONE_OF(random, ...)                                                                 \
    ((const unsigned[]){__VA_ARGS__}[random_below(                                                 \
        random, sizeof((const unsigned[]){__VA_ARGS__}) / sizeof(unsigned))])
