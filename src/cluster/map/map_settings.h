/* The numbers in the map that an operator may change while the cluster runs. */
#pragma once

#include "cluster/map/map.h"

/* The values travel between nodes. */
enum map_setting {
    SETTING_REPLICAS,
    SETTING_MIN_REPLICAS,
    SETTING_FAILURE_TIMEOUT,

    SETTING_KINDS,
};

struct map_settings {
    uint32_t values[SETTING_KINDS];
};

struct setting_rule {
    const char *name; /* that of its flag */
    const char *unit; /* to follow a value */
    uint32_t least;
    uint32_t most;
};

extern const struct setting_rule setting_rules[SETTING_KINDS];

/* Says what the setting takes. Returns false. */
bool setting_explain_range(enum map_setting setting, struct error *error);

/* Whether the value is in the setting's range. */
bool setting_check(enum map_setting setting, uint64_t value, struct error *error);

struct map_settings map_get_settings(const struct map *map);
void map_put_settings(struct map *map, struct map_settings settings);

/* How many ranges have yet to gain or drop a copy. Those that wait for a node that is down are not
 * counted. */
size_t map_count_resizing(const struct map *map);
