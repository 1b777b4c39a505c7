#include "node/layout.h"

#include "base/memory.h"
#include "kv/decide.h"
#include "node/state.h"

/* A range that was split for a flush stays so until the flush has had time to arrive. */
enum {
    MERGE_DELAY_MS = 200,
    DISAGREEMENT_MAX_MS = 10000,
};

/* Where the replica that holds `hash` is, or else the first one after it. */
static size_t position_of(const struct node *node, uint64_t hash)
{
    size_t low = 0;

    for (size_t high = node->replica_count; low < high;) {
        size_t middle = (low + high) / 2;
        if (span_last(node->replicas[middle]->span) < hash)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct replica *first_within(const struct node *node, struct span span)
{
    size_t position = position_of(node, span.first);

    if (position < node->replica_count && span_overlaps(node->replicas[position]->span, span))
        return node->replicas[position];
    return NULL;
}

struct replica *layout_find(const struct node *node, uint64_t hash)
{
    size_t position = position_of(node, hash);

    if (position < node->replica_count && span_has(node->replicas[position]->span, hash))
        return node->replicas[position];
    return NULL;
}

static void place(struct replica *replica)
{
    const struct map_range *range = map_range_of(replica->node->map, replica->span.first);

    replica_place(replica, span_covers(range->span, replica->span) ? range : NULL);
}

/* The new replica carries on from `parent`, if there is one. */
static struct replica *add(struct node *node, struct store *store, const struct replica *parent)
{
    struct replica *replica = replica_new(node, store);
    size_t position = position_of(node, replica->span.first);

    node->replicas = memory_resize(node->replicas, node->replica_count + 1, sizeof(void *));
    memmove(node->replicas + position + 1, node->replicas + position,
            (node->replica_count++ - position) * sizeof(void *));
    node->replicas[position] = replica;
    node->view_is_stale = node->layout_is_pending = true;
    if (parent != NULL) {
        replica->is_survivor = parent->is_survivor;
        replica->checked_epoch = parent->checked_epoch;
        retries_include(&replica->retries, &parent->retries);
    }
    place(replica);
    return replica;
}

/* The replica stays readable until the end of the turn. */
static void take_out(struct node *node, struct replica *replica)
{
    size_t position = position_of(node, replica->span.first);

    memmove(node->replicas + position, node->replicas + position + 1,
            (--node->replica_count - position) * sizeof(void *));
    replica_retire(replica);
    node->victim = NULL;
}

void layout_drop(struct node *node, struct replica *replica)
{
    take_out(node, replica);
    store_drop(replica->store);
    node->layout_is_pending = true;
}

static bool can_reshape(const struct replica *replica)
{
    return replica->is_loaded && store_status(replica->store) != STORE_FAILED;
}

/* Halves the store, and its halves as often as the map has, all under one save of the manifest.
 * Returns the replica of the lowest piece. */
static struct replica *divide(struct node *node, struct store *store, const struct replica *parent)
{
    struct store *halves[] = {store, store_split(store)};
    struct replica *pieces[COUNT_OF(halves)];

    for (size_t i = 0; i < COUNT_OF(halves); i++) {
        struct span span = store_span(halves[i]);
        pieces[i] = span.depth < map_range_of(node->map, span.first)->span.depth
                        ? divide(node, halves[i], parent)
                        : add(node, halves[i], parent);
    }
    return pieces[0];
}

static void split(struct node *node, struct replica *replica)
{
    take_out(node, replica);
    divide(node, replica->store, replica)->evicted = replica->evicted;
}

static void merge(struct node *node, struct replica *lower, struct replica *upper)
{
    take_out(node, lower);
    take_out(node, upper);
    store_merge(lower->store, upper->store);

    struct replica *merged = add(node, lower->store, lower);
    merged->is_survivor &= upper->is_survivor;
    retries_include(&merged->retries, &upper->retries);
    merged->evicted = lower->evicted;
    tally_add(&merged->evicted, &upper->evicted);
}

/* The replica that completes `lower`, if that is the lower half of something. */
static struct replica *upper_half(const struct node *node, const struct replica *lower)
{
    if (lower->span.depth == 0)
        return NULL;

    struct span half = span_half(span_parent(lower->span), true);
    struct replica *upper = layout_find(node, half.first);
    return upper != NULL && upper != lower && span_equal(upper->span, half) ? upper : NULL;
}

void layout_reshape(struct node *node, struct span span)
{
    struct replica *replica = first_within(node, span);

    if (replica->position < 0 || !span_covers(replica->range.span, span))
        return;
    if (replica->span.depth < span.depth) {
        if (can_reshape(replica))
            split(node, replica);
        return;
    }
    for (size_t i = position_of(node, span.first);
         i < node->replica_count && span_covers(span, node->replicas[i]->span); i++) {
        struct replica *lower = node->replicas[i];
        struct replica *upper = upper_half(node, lower);
        if (upper != NULL && can_reshape(lower) && can_reshape(upper)) {
            merge(node, lower, upper);
            return;
        }
    }
}

/* Merging, at the head. */

/* Halves that disagree about a delayed flush are first given time for its client to finish. */
static bool can_pause(struct replica *piece, const struct replica *other)
{
    if (!replica_is_established(piece) || !can_reshape(piece))
        return false;
    if (piece->is_merging)
        return true;
    if (!decide_due_flush(piece))
        return false;

    bool agree = atomic_load(&piece->gate.flush_at) == atomic_load(&other->gate.flush_at);
    return core_time_has_come(piece->node,
                              piece->formed_ms + (agree ? MERGE_DELAY_MS : DISAGREEMENT_MAX_MS));
}

/* A merged store keeps one delayed flush. If the halves differ, a flush has reached only one of
 * them so far, and completing it is right whether its client is still waiting or gave up. */
static void align_flush(struct replica *piece, uint32_t flush_at)
{
    struct note note = replica_note(piece);

    if (note.flush_at != flush_at) {
        note.flush_at = flush_at;
        replica_append_watermark(piece, 0, &note);
    }
}

static bool is_paused_and_stable(struct replica *piece, uint32_t flush_at)
{
    if (!piece->is_merging)
        replica_mark_dirty(piece);
    piece->is_merging = true;
    align_flush(piece, flush_at);
    return piece->stable >= piece->applied && atomic_load(&piece->gate.flush_at) == flush_at;
}

static void merge_pieces(struct node *node, struct replica *lower)
{
    struct replica *upper = upper_half(node, lower);

    if (upper == NULL)
        return;
    bool lower_can = can_pause(lower, upper);
    if (!can_pause(upper, lower) || !lower_can) {
        if (lower->is_merging || upper->is_merging) {
            lower->is_merging = upper->is_merging = false;
            core_nudge_all(node);
        }
        return;
    }

    uint32_t flush_at =
        (uint32_t)max_u64(atomic_load(&lower->gate.flush_at), atomic_load(&upper->gate.flush_at));
    bool lower_is_ready = is_paused_and_stable(lower, flush_at);
    if (is_paused_and_stable(upper, flush_at) && lower_is_ready)
        merge(node, lower, upper);
}

/* Following the map. */

/* While a range is stopped, an old copy on disk may turn out to be all that is left of it. */
static bool is_wanted_for(const struct node *node, struct span span)
{
    const struct map *map = node->map;

    for (const struct map_range *range = map_range_of(map, span.first);
         range < map->ranges + map->range_count && span_overlaps(range->span, span); range++) {
        if (core_is_involved(node, range) ||
            (node->env.disk != NULL && map_range_is_stopped(map, range)))
            return true;
    }
    return false;
}

static bool is_useless(const struct node *node, const struct replica *replica)
{
    const struct map_range *range = map_range_of(node->map, replica->span.first);

    if (!is_wanted_for(node, replica->span) || replica->is_obsolete)
        return true;
    if (replica->span.depth < range->span.depth)
        return false;
    return map_range_position(range, node->number) < 0 &&
           (replica->span.depth > range->span.depth || replica->is_broken ||
            store_status(replica->store) == STORE_DAMAGED);
}

/* Returns whether the replica is still there. */
static bool reconcile(struct node *node, struct replica *replica)
{
    const struct map_range *range = map_range_of(node->map, replica->span.first);
    bool is_to_split = node->wants_split && span_equal(node->wanted_split, replica->span);

    if (replica->placed_epoch != node->map->epoch)
        place(replica);
    if (is_useless(node, replica)) {
        layout_drop(node, replica);
        return false;
    }
    if ((replica->span.depth < range->span.depth || is_to_split) && can_reshape(replica) &&
        replica->span.depth < SPAN_DEPTH_MAX) {
        split(node, replica);
        return false;
    }
    node->layout_is_pending |= !span_equal(replica->span, range->span);
    return true;
}

static void fill_holes(struct node *node, struct span span)
{
    const struct replica *replica = first_within(node, span);

    if (replica == NULL) {
        add(node, store_create(node->volume, span, 0), NULL);
    } else if (replica->span.depth > span.depth) {
        fill_holes(node, span_half(span, false));
        fill_holes(node, span_half(span, true));
    }
}

/* Only a joiner or a range's first member may start empty. Another member that lacks its store is
 * reported, dropped, and comes back as a joiner. */
static bool may_start_empty(const struct node *node, const struct map_range *range)
{
    return range->joiner == node->number ||
           (range->member_count == 1 && range->members[0] == node->number);
}

void layout_reconcile(struct node *node)
{
    node->layout_is_pending = false;
    if (node->volume == NULL)
        return;
    if (node->replica_count == 0) {
        for (size_t i = 0; i < volume_store_count(node->volume); i++)
            add(node, volume_store_at(node->volume, i), NULL);
    }
    for (size_t i = 0; i < node->replica_count;)
        i += reconcile(node, node->replicas[i]);
    node->wants_split = false;

    for (size_t i = 0; node->number != MAP_NO_NODE && i < node->map->range_count; i++) {
        if (may_start_empty(node, &node->map->ranges[i]))
            fill_holes(node, node->map->ranges[i].span);
    }
    for (size_t i = 0; i < node->replica_count; i++) {
        struct replica *replica = node->replicas[i];
        if (replica_is_head(replica) && replica->span.depth > replica->range.span.depth)
            merge_pieces(node, replica);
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
    struct view *view = memory_aligned(sizeof *view + node->replica_count * sizeof *view->ranges);

    view->map = node->map == NULL ? NULL : map_retain(node->map);
    view->clock = node->clock.machine;
    view->range_count = node->replica_count;
    for (size_t i = 0; i < node->replica_count; i++)
        view->ranges[i] = (struct view_range){node->replicas[i]->span, &node->replicas[i]->gate};
    replace_view(node, view);
    node->view_is_stale = false;
}

void layout_free(struct node *node)
{
    while (node->replica_count > 0)
        take_out(node, node->replicas[node->replica_count - 1]);
    free(node->replicas);
    node->replicas = NULL;
    replace_view(node, NULL);
    replica_collect_retired(node, true);
}
