/* How the manager answers `fawnd set`. It notes the value, and its next pass puts it in the map. */
#include "cluster/manager/commands.h"

static bool check_replicas(const struct manager *manager, uint32_t value, struct admin_reply *reply)
{
    uint32_t min_replicas = manager->settings.values[SETTING_MIN_REPLICAS];

    return value >= min_replicas ||
           admin_reject(reply, ADMIN_REFUSED,
                        "min-replicas is %u, so no write would be taken; first run `fawnd set "
                        "min-replicas %u`",
                        min_replicas, value);
}

static size_t count_short_ranges(const struct map *map, uint32_t copies)
{
    size_t count = 0;

    for (size_t i = 0; i < map->range_count; i++) {
        const struct map_range *range = &map->ranges[i];
        size_t up = 0;

        for (size_t j = 0; j < range->synced_count; j++)
            up += !map_node_by_number(map, range->members[j])->down;
        count += up < copies;
    }
    return count;
}

/* Raising it must stop no write. Lowering it is always allowed, since it may let writes go on. */
static bool check_min_replicas(const struct manager *manager, uint32_t value,
                               struct admin_reply *reply)
{
    const struct map *map = manager->proposed != NULL ? manager->proposed : manager->map;
    uint32_t replicas = manager->settings.values[SETTING_REPLICAS];
    size_t short_count = count_short_ranges(map, value);
    size_t holders = 0;

    if (value <= manager->settings.values[SETTING_MIN_REPLICAS])
        return true;
    for (size_t i = 0; i < manager->table.count; i++)
        holders += map_node_is_holder(&manager->table.entries[i]->node);
    if (value > replicas)
        return admin_reject(reply, ADMIN_REFUSED,
                            "replicas is %u, so no write would be taken; first run `fawnd set "
                            "replicas %u`",
                            replicas, value);
    if (value > holders)
        return admin_reject(reply, ADMIN_REFUSED,
                            "writes would need %u data nodes that are not draining, and the "
                            "cluster has %zu; add a node first",
                            value, holders);
    return short_count == 0 ||
           admin_reject(reply, ADMIN_REFUSED,
                        "%zu of %zu ranges have fewer than %u copies now, and would take no "
                        "writes; wait until `fawnd status` says ok",
                        short_count, map->range_count, value);
}

/* An older release cannot read a map that has any timeout but the default. If the map has one
 * already, there is no such node. */
static bool check_failure_timeout(const struct manager *manager, uint32_t value,
                                  struct admin_reply *reply)
{
    const struct node_table *table = &manager->table;

    if (value == FAILURE_TIMEOUT_DEFAULT_MS ||
        manager->map->failure_timeout_ms != FAILURE_TIMEOUT_DEFAULT_MS)
        return true;
    for (size_t i = 0; i < table->count; i++) {
        const struct node_entry *entry = table->entries[i];

        if (entry->release >= RELEASE_FAILURE_TIMEOUT || entry->node.replaced || entry->forgotten)
            continue;
        if (entry->process_id != 0)
            return admin_reject(reply, ADMIN_REFUSED,
                                "node %s runs an older release, which cannot follow that; upgrade "
                                "it first",
                                entry->node.peer_address);
        return admin_reject(reply, entry->node.down ? ADMIN_REFUSED : ADMIN_BUSY,
                            "the manager has not heard from node %s, which may run an older "
                            "release that cannot follow that; start it, or use `fawnd forget`",
                            entry->node.peer_address);
    }
    return true;
}

static bool check_request(const struct manager *manager, const struct admin_request *request,
                          struct admin_reply *reply)
{
    if (request->setting >= SETTING_KINDS)
        return admin_reject(reply, ADMIN_REFUSED, "the manager's release has no such setting");
    if (!setting_check(request->setting, request->value, &reply->text)) {
        reply->outcome = ADMIN_REFUSED;
        return false;
    }
    if (request->setting == SETTING_REPLICAS)
        return check_replicas(manager, request->value, reply);
    if (request->setting == SETTING_MIN_REPLICAS)
        return check_min_replicas(manager, request->value, reply);
    return check_failure_timeout(manager, request->value, reply);
}

void commands_set(struct manager *manager, const struct admin_request *request,
                  struct admin_reply *reply)
{
    if (!check_request(manager, request, reply) || request->dry_run)
        return;

    const struct setting_rule *rule = &setting_rules[request->setting];
    uint32_t old = manager->settings.values[request->setting];

    /* Leave to evict is for one number of replicas, and a lower number needs none. */
    if (request->setting == SETTING_REPLICAS && (request->value != old || request->accepts_loss))
        manager->plan.growth_may_evict = request->accepts_loss && request->value >= old;
    manager->settings.values[request->setting] = request->value;
    manager->needs_pass = true;
    if (request->value != old)
        log_notice(manager->env->log, "changing %s from %u to %u%s, as an operator asked",
                   rule->name, old, request->value, rule->unit);
}
