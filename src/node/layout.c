#include "node/layout.h"

#include "base/memory.h"
#include "kv/write.h"
#include "node/state.h"

/* A range that was split for a flush stays so until the flush has had time to arrive. */
enum {
    MERGE_DELAY_MS = 200,
    DISAGREEMENT_MAX_MS = 10000,
};

static struct replica *first_within(const struct node *node, struct span span)
{
    size_t position = site_position(&node->site, span.first);

    if (position < node->site.replica_count &&
        span_overlaps(node->site.replicas[position]->span, span))
        return node->site.replicas[position];
    return NULL;
}

/* The new replica carries on from its `parents`, of which it may have none. */
static struct kv_range *add(struct node *node, struct store *store,
                            const struct replica *const *parents, size_t parent_count)
{
    struct site *site = &node->site;
    struct kv_range *range = kv_range_new(&node->kv, store);
    size_t position = site_position(site, range->replica.span.first);

    assert(first_within(node, range->replica.span) == NULL);
    site->replicas = memory_resize(site->replicas, site->replica_count + 1, sizeof(void *));
    memmove(site->replicas + position + 1, site->replicas + position,
            (site->replica_count++ - position) * sizeof(void *));
    site->replicas[position] = &range->replica;
    node->layout.view_is_stale = node->layout.is_pending = true;
    if (parent_count > 0)
        replica_inherit(&range->replica, parents, parent_count);
    replica_place(&range->replica);
    return range;
}

/* Its ops are served again. The struct stays readable until the end of the turn. */
static void take_out(struct node *node, struct replica *replica)
{
    struct site *site = &node->site;
    size_t position = site_position(site, replica->span.first);

    assert(site->replicas[position] == replica);
    memmove(site->replicas + position, site->replicas + position + 1,
            (--site->replica_count - position) * sizeof(void *));
    replica_close(replica);
    list_append(&node->layout.retired, &kv_range_of(replica)->entry);
    node->layout.view_is_stale = true;
    site->room.victim = NULL;
}

void layout_drop(struct node *node, struct replica *replica)
{
    take_out(node, replica);
    store_drop(replica->store);
    node->layout.is_pending = true;
}

static bool can_reshape(const struct replica *replica)
{
    return replica_is_loaded(replica) && store_status(replica->store) != STORE_FAILED;
}

/* Halves the store, and its halves as often as the map has, all under one save of the manifest.
 * Returns the lowest piece. */
static struct kv_range *divide(struct node *node, struct store *store, const struct replica *parent)
{
    struct store *halves[] = {store, store_split(store)};
    struct kv_range *pieces[COUNT_OF(halves)];

    for (size_t i = 0; i < COUNT_OF(halves); i++) {
        struct span span = store_span(halves[i]);
        pieces[i] = span.depth < map_range_of(node->site.map, span.first)->span.depth
                        ? divide(node, halves[i], parent)
                        : add(node, halves[i], &parent, 1);
    }
    return pieces[0];
}

static void split(struct node *node, struct replica *replica)
{
    take_out(node, replica);
    evict_inherit(divide(node, replica->store, replica), kv_range_of(replica));
}

static void merge(struct node *node, struct replica *lower, struct replica *upper)
{
    take_out(node, lower);
    take_out(node, upper);
    store_merge(lower->store, upper->store);

    struct kv_range *merged = add(node, lower->store, (const struct replica *[]){lower, upper}, 2);
    evict_inherit(merged, kv_range_of(lower));
    evict_inherit(merged, kv_range_of(upper));
}

/* The replica that completes `lower`, if that is the lower half of something. */
static struct replica *upper_half(const struct node *node, const struct replica *lower)
{
    if (lower->span.depth == 0)
        return NULL;

    struct span half = span_half(span_parent(lower->span), true);
    struct replica *upper = site_replica(&node->site, half.first);
    return upper != NULL && upper != lower && span_equal(upper->span, half) ? upper : NULL;
}

void layout_reshape(struct node *node, struct span span)
{
    struct replica *replica = first_within(node, span);

    if (!replica_is_member(replica) || !span_covers(replica->place.range.span, span))
        return;
    if (replica->span.depth < span.depth) {
        if (can_reshape(replica))
            split(node, replica);
        return;
    }
    for (size_t i = site_position(&node->site, span.first);
         i < node->site.replica_count && span_covers(span, node->site.replicas[i]->span); i++) {
        struct replica *lower = node->site.replicas[i];
        struct replica *upper = upper_half(node, lower);
        if (upper != NULL && can_reshape(lower) && can_reshape(upper)) {
            merge(node, lower, upper);
            return;
        }
    }
}

/* Merging, at the head. */

/* Whether a half is ready to be paused. Halves that disagree about a delayed flush are first given
 * time for its client to finish. */
static bool prepare_pause(struct kv_range *half, const struct kv_range *other)
{
    struct replica *replica = &half->replica;
    uint64_t delay_ms =
        kv_flush_at(half) == kv_flush_at(other) ? MERGE_DELAY_MS : DISAGREEMENT_MAX_MS;

    return replica_is_established(replica) && can_reshape(replica) &&
           (half->is_paused ||
            (write_due_flush(half) &&
             site_wait_until(replica->site, replica->reconfig.opened_ms + delay_ms)));
}

/* Returns whether the paused half is stable, and has `flush_at`. A merged store keeps one delayed
 * flush. If the halves differ, a flush has reached only one of them so far, and completing it is
 * right whether its client is still waiting or gave up. */
static bool finish_half(struct kv_range *half, uint32_t flush_at)
{
    if (kv_flush_at(half) != flush_at)
        write_watermark(half, 0, flush_at);
    return half->replica.commit.stable >= half->replica.log.applied &&
           kv_flush_at(half) == flush_at;
}

static void merge_halves(struct node *node, struct kv_range *lower)
{
    struct replica *other = upper_half(node, &lower->replica);

    if (other == NULL)
        return;

    struct kv_range *upper = kv_range_of(other);
    bool can_pause = prepare_pause(lower, upper);
    can_pause &= prepare_pause(upper, lower);
    kv_range_pause(lower, can_pause);
    kv_range_pause(upper, can_pause);
    if (!can_pause)
        return;

    uint32_t flush_at = (uint32_t)max_u64(kv_flush_at(lower), kv_flush_at(upper));
    bool lower_is_ready = finish_half(lower, flush_at);
    if (finish_half(upper, flush_at) && lower_is_ready)
        merge(node, &lower->replica, other);
}

/* Following the map. */

/* While a range is stopped, an old copy on disk may turn out to be all that is left of it. */
static bool is_wanted_for(const struct node *node, struct span span)
{
    const struct map *map = node->site.map;

    for (const struct map_range *range = map_range_of(map, span.first);
         range < map->ranges + map->range_count && span_overlaps(range->span, span); range++) {
        if (site_is_involved(&node->site, range) ||
            (node->site.env.disk != NULL && map_range_is_stopped(map, range)))
            return true;
    }
    return false;
}

static bool is_useless(const struct node *node, const struct replica *replica)
{
    const struct map_range *range = map_range_of(node->site.map, replica->span.first);

    if (!is_wanted_for(node, replica->span) || replica->place.is_obsolete)
        return true;
    if (replica->span.depth < range->span.depth)
        return false;
    return map_range_position(range, node->site.number) < 0 &&
           (replica->span.depth > range->span.depth || replica->log.state == LOG_DIVERGED ||
            store_status(replica->store) == STORE_DAMAGED);
}

/* Returns whether the replica is still there. */
static bool reconcile(struct node *node, struct replica *replica)
{
    const struct map_range *range = map_range_of(node->site.map, replica->span.first);
    bool is_to_split =
        node->kv.queues.wants_split && span_equal(node->kv.queues.wanted_split, replica->span);

    if (replica->place.epoch != node->site.map->epoch)
        replica_place(replica);
    if (is_useless(node, replica)) {
        layout_drop(node, replica);
        return false;
    }
    if ((replica->span.depth < range->span.depth || is_to_split) && can_reshape(replica) &&
        replica->span.depth < SPAN_DEPTH_MAX) {
        split(node, replica);
        return false;
    }
    node->layout.is_pending |= !span_equal(replica->span, range->span);
    return true;
}

static void fill_holes(struct node *node, struct span span)
{
    const struct replica *replica = first_within(node, span);

    if (replica == NULL) {
        add(node, store_create(node->site.volume, span, 0), NULL, 0);
    } else if (replica->span.depth > span.depth) {
        fill_holes(node, span_half(span, false));
        fill_holes(node, span_half(span, true));
    }
}

/* Only a joiner or a range's first member may start empty. Another member that lacks its store is
 * reported, dropped, and comes back as a joiner. */
static bool may_start_empty(const struct node *node, const struct map_range *range)
{
    return range->joiner == node->site.number ||
           (range->member_count == 1 && range->members[0] == node->site.number);
}

void layout_reconcile(struct node *node)
{
    node->layout.is_pending = false;
    if (node->site.volume == NULL)
        return;
    if (node->site.replica_count == 0) {
        for (size_t i = 0; i < volume_store_count(node->site.volume); i++)
            add(node, volume_store_at(node->site.volume, i), NULL, 0);
    }
    for (size_t i = 0; i < node->site.replica_count;)
        i += reconcile(node, node->site.replicas[i]);
    node->kv.queues.wants_split = false;

    for (size_t i = 0; node->site.number != MAP_NO_NODE && i < node->site.map->range_count; i++) {
        if (may_start_empty(node, &node->site.map->ranges[i]))
            fill_holes(node, node->site.map->ranges[i].span);
    }
    for (size_t i = 0; i < node->site.replica_count; i++) {
        struct replica *replica = node->site.replicas[i];
        if (replica_is_head(replica) && replica->span.depth > replica->place.range.span.depth)
            merge_halves(node, kv_range_of(replica));
    }
}

/* The view. */

static void destroy_view(void *object)
{
    map_release(((struct view *)object)->map);
    free(object);
}

static void replace_view(struct node *node, struct view *view)
{
    struct view *old = atomic_exchange(&node->view, view);

    if (old != NULL)
        reclaim_retire(&node->reclaim, old, destroy_view);
}

void layout_publish(struct node *node)
{
    struct view *view =
        memory_aligned(sizeof *view + node->site.replica_count * sizeof *view->ranges);

    view->map = node->site.map == NULL ? NULL : map_retain(node->site.map);
    view->clock = node->clock.machine;
    view->range_count = node->site.replica_count;
    for (size_t i = 0; i < node->site.replica_count; i++)
        view->ranges[i] =
            (struct view_range){node->site.replicas[i]->span, &node->site.replicas[i]->gate};
    replace_view(node, view);
    node->layout.view_is_stale = false;
}

static void collect(struct node *node, bool all)
{
    LIST_EACH(at, &node->layout.retired) {
        struct kv_range *range = CONTAINER_OF(at, struct kv_range, entry);
        if (all || range->replica.log.wait.pending == 0) {
            list_remove(at);
            reclaim_retire(&node->reclaim, range, kv_range_free);
        }
    }
}

void layout_collect(struct node *node)
{
    if (!node->layout.view_is_stale)
        collect(node, false);
}

void layout_free(struct node *node)
{
    while (node->site.replica_count > 0)
        take_out(node, node->site.replicas[node->site.replica_count - 1]);
    replace_view(node, NULL);
    collect(node, true);
}
