#include "chain/site.h"

#include "base/memory.h"
#include "chain/state.h"

void site_init(struct site *site, const struct env *env, enum sync_mode sync, bool is_lone)
{
    *site = (struct site){.env = *env, .sync = sync, .is_lone = is_lone, .number = MAP_NO_NODE};
    site->turn.alarm_ms = UINT64_MAX;
    list_init(&site->neighbours);
    list_init(&site->holds.list);
}

void site_free(struct site *site)
{
    assert(site->replica_count == 0 && list_is_empty(&site->neighbours));
    while (!list_is_empty(&site->holds.list))
        free(CONTAINER_OF(list_pop(&site->holds.list), struct hold, entry));
    free(site->replicas);
    versions_free(&site->versions);
    map_release(site->map);
    buffer_free(&site->scratch);
}

struct neighbour *site_neighbour(const struct site *site, uint64_t id)
{
    LIST_EACH(at, &site->neighbours) {
        if (CONTAINER_OF(at, struct neighbour, entry)->id == id)
            return CONTAINER_OF(at, struct neighbour, entry);
    }
    return NULL;
}

struct neighbour *site_neighbour_by_number(const struct site *site, uint16_t number)
{
    const struct map_node *other = map_node_by_number(site->map, number);

    return other == NULL ? NULL : site_neighbour(site, other->id);
}

size_t site_position(const struct site *site, uint64_t hash)
{
    size_t low = 0;

    for (size_t high = site->replica_count; low < high;) {
        size_t middle = (low + high) / 2;
        if (span_last(site->replicas[middle]->span) < hash)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct replica *site_replica(const struct site *site, uint64_t hash)
{
    size_t position = site_position(site, hash);

    if (position < site->replica_count && span_has(site->replicas[position]->span, hash))
        return site->replicas[position];
    return NULL;
}

void site_mark_dirty(struct site *site)
{
    for (size_t i = 0; i < site->replica_count; i++)
        replica_mark_dirty(site->replicas[i]);
}

static bool has_unchecked_member(const struct site *site)
{
    for (size_t i = 0; i < site->replica_count; i++) {
        if (replica_is_member(site->replicas[i]) && !site->replicas[i]->reconfig.is_survivor)
            return true;
    }
    return false;
}

void site_save_versions(struct site *site)
{
    if (site->volume == NULL)
        return;
    site->lost_power = site->lost_power && has_unchecked_member(site);
    versions_save(&site->versions, site->lost_power || site->sync != SYNC_ALWAYS);
}
