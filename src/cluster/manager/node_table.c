#include "cluster/manager/node_table.h"

#include "base/memory.h"

struct peer *roster_add(struct roster *roster, const struct map_node *node)
{
    struct peer *peer = memory_zeroed(1, sizeof *peer);
    size_t at = roster->count++;

    peer->node = *node;
    peer->heir = MAP_NO_NODE;
    peer->largest_bytes = node->capacity_bytes;
    peer->heard_ms = peer->steady_ms = peer->unhindered_ms = peer->dropped_ms = roster->now_ms;
    for (; at > 0 && roster->peers[at - 1]->node.number > node->number; at--)
        roster->peers[at] = roster->peers[at - 1];
    roster->peers[at] = roster->by_number[node->number] = peer;
    return peer;
}

static void free_peer(struct peer *peer)
{
    free(peer->news);
    free(peer->complaints);
    free(peer);
}

static void find_heir(const struct roster *roster, struct peer *peer)
{
    for (size_t i = 0; i < roster->count; i++)
        if (!roster->peers[i]->node.replaced &&
            map_node_replaces(&roster->peers[i]->node, &peer->node))
            peer->heir = roster->peers[i]->node.number;
}

void roster_load(struct roster *roster, const struct map *map)
{
    roster->next_number = map->next_number;
    for (size_t i = 0; i < map->node_count; i++)
        roster_add(roster, &map->nodes[i])->dropped_epoch = map->epoch;
    for (size_t i = 0; i < roster->count; i++)
        if (roster->peers[i]->node.replaced)
            find_heir(roster, roster->peers[i]);
}

void roster_free(struct roster *roster)
{
    for (size_t i = 0; i < roster->count; i++)
        free_peer(roster->peers[i]);
}

struct peer *roster_find(const struct roster *roster, uint64_t id)
{
    for (size_t i = 0; i < roster->count; i++)
        if (roster->peers[i]->node.id == id)
            return roster->peers[i];
    return NULL;
}

struct peer *roster_at(const struct roster *roster, uint16_t number)
{
    return number < MAP_NODES_MAX ? roster->by_number[number] : NULL;
}

struct peer *roster_process(const struct roster *roster, uint16_t number, uint64_t process_id)
{
    struct peer *peer = roster_at(roster, number);

    return peer != NULL && peer->process_id == process_id && !peer->forgotten ? peer : NULL;
}

void roster_sweep(struct roster *roster, bool (*is_gone)(void *context, struct peer *peer),
                  void *context)
{
    size_t kept = 0;

    for (size_t i = 0; i < roster->count; i++) {
        struct peer *peer = roster->peers[i];
        if (is_gone(context, peer)) {
            roster->by_number[peer->node.number] = NULL;
            free_peer(peer);
        } else {
            roster->peers[kept++] = peer;
        }
    }
    roster->count = kept;
}

static bool same_news(const struct report_range *a, const struct report_range *b)
{
    return span_equal(a->span, b->span) && a->version == b->version && a->news == b->news;
}

static struct news follow_news(const struct roster *roster, const struct peer *peer,
                               const struct report_range *range)
{
    const struct news *old =
        range->news == RANGE_COPYING ? peer_news(peer, range->span, RANGE_COPYING) : NULL;

    if (old != NULL && old->range.copied_bytes <= range->copied_bytes)
        return (struct news){*range, old->first_ms, old->first_bytes};
    return (struct news){*range, roster->now_ms, range->copied_bytes};
}

static bool hear_news(const struct roster *roster, struct peer *peer, const struct report *report)
{
    bool changed = report->range_count != peer->news_count;
    struct news *news = NULL;

    if (report->range_count > 0)
        news = memory_zeroed(report->range_count, sizeof *news);
    for (size_t i = 0; i < report->range_count; i++) {
        news[i] = follow_news(roster, peer, &report->ranges[i]);
        changed = changed || !same_news(&report->ranges[i], &peer->news[i].range);
    }
    free(peer->news);
    peer->news = news;
    peer->news_count = report->range_count;
    return changed;
}

/* Returns whether there is anything to act on. */
static bool hear_room(struct peer *peer, const struct report *report)
{
    bool changed =
        report->room.flags != peer->room.flags || report->room.limit.keys != peer->room.limit.keys;

    peer->room = report->room;
    if (report->capacity_bytes != 0 && report->capacity_bytes != peer->node.capacity_bytes &&
        peer->node.role != ROLE_FRONT) {
        peer->node.capacity_bytes = report->capacity_bytes;
        peer->largest_bytes = max_u64(peer->largest_bytes, report->capacity_bytes);
        changed = true;
    }
    if (changed)
        peer->eviction = EVICTION_UNDECIDED;
    return changed;
}

bool roster_hear(struct roster *roster, struct peer *peer, const struct heartbeat *heartbeat)
{
    const struct report *report = &heartbeat->report;
    bool changed = !peer->connected || !roster_is_fresh(roster, peer) ||
                   heartbeat->epoch != peer->epoch || (heartbeat->leaving && !peer->leaving);

    if (roster->now_ms - peer->heard_ms >= SUSPICION_MS)
        peer->steady_ms = roster->now_ms;
    peer->heard_ms = roster->now_ms;
    peer->connected = true;
    peer->leaving |= heartbeat->leaving;
    peer->epoch = heartbeat->epoch;
    peer->used_bytes = report->used_bytes;
    peer->items = report->items;
    changed |= hear_room(peer, report);
    roster_hear_complaints(roster, peer, report);
    return hear_news(roster, peer, report) || changed;
}

bool roster_is_fresh(const struct roster *roster, const struct peer *peer)
{
    return peer->process_id != 0 && roster->now_ms - peer->heard_ms <= FRESH_MS;
}

bool roster_is_silent(const struct roster *roster, const struct peer *peer)
{
    return roster->now_ms >= roster->excused_until_ms &&
           roster->now_ms - peer->heard_ms >= SUSPICION_MS;
}

bool roster_is_live(const struct roster *roster, const struct peer *peer)
{
    return roster_is_fresh(roster, peer) && peer->connected && !peer->leaving && !peer->forgotten;
}

bool roster_is_replaced_for_good(const struct roster *roster, const struct peer *peer)
{
    return peer->node.replaced && (!peer->node.durable || peer->node.draining ||
                                   roster->now_ms - peer->heard_ms >= TOMBSTONE_MS);
}

const struct news *peer_news(const struct peer *peer, struct span span, enum range_news kind)
{
    for (size_t i = 0; i < peer->news_count; i++)
        if (peer->news[i].range.news == kind && span_overlaps(peer->news[i].range.span, span))
            return &peer->news[i];
    return NULL;
}

bool peer_says(const struct peer *peer, const struct map_range *range, enum range_news kind)
{
    const struct news *news = peer_news(peer, range->span, kind);

    return news != NULL && news->range.version == range->version &&
           span_equal(news->range.span, range->span);
}

bool peer_has_address(const struct peer *peer, const struct map_node *node)
{
    return strcmp(peer->node.peer_address, node->peer_address) == 0;
}
