#include "cluster/map/map_settings.h"

#include "cluster/timing.h"

const struct setting_rule setting_rules[SETTING_KINDS] = {
    [SETTING_REPLICAS] = {"replicas", "", 1, MAP_REPLICAS_MAX},
    [SETTING_MIN_REPLICAS] = {"min-replicas", "", 1, MAP_REPLICAS_MAX},
    [SETTING_FAILURE_TIMEOUT] = {"failure-timeout", " ms", FAILURE_TIMEOUT_MIN_MS,
                                 FAILURE_TIMEOUT_MAX_MS},
};

bool setting_explain_range(enum map_setting setting, struct error *error)
{
    const struct setting_rule *rule = &setting_rules[setting];

    return error_set(error, "%s must be a whole number from %u to %u%s", rule->name, rule->least,
                     rule->most, rule->unit);
}

bool setting_check(enum map_setting setting, uint64_t value, struct error *error)
{
    return (value >= setting_rules[setting].least && value <= setting_rules[setting].most) ||
           setting_explain_range(setting, error);
}

struct map_settings map_get_settings(const struct map *map)
{
    return (struct map_settings){{[SETTING_REPLICAS] = map->replicas,
                                  [SETTING_MIN_REPLICAS] = map->min_replicas,
                                  [SETTING_FAILURE_TIMEOUT] = map->failure_timeout_ms}};
}

void map_put_settings(struct map *map, struct map_settings settings)
{
    map->replicas = (uint8_t)settings.values[SETTING_REPLICAS];
    map->min_replicas = (uint8_t)settings.values[SETTING_MIN_REPLICAS];
    map->failure_timeout_ms = settings.values[SETTING_FAILURE_TIMEOUT];
}

static bool is_resizing(const struct map *map, const struct map_range *range)
{
    if (map_range_is_stopped(map, range))
        return false;
    for (size_t i = 0; i < range->target_count; i++)
        if (map_range_position(range, range->targets[i]) < 0 &&
            !map_node_by_number(map, range->targets[i])->down)
            return true;
    return range->synced_count < range->member_count || range->member_count > map->replicas;
}

size_t map_count_resizing(const struct map *map)
{
    size_t count = 0;

    for (size_t i = 0; i < map->range_count; i++)
        count += is_resizing(map, &map->ranges[i]);
    return count;
}
