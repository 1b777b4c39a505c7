#include "kv/view.h"

#include "base/hash.h"
#include "kv/lookup.h"

static struct store *store_of(const struct gate *gate)
{
    return atomic_load_explicit(&gate->store, memory_order_acquire);
}

struct gate *view_gate(const struct view *view, uint64_t hash)
{
    const struct view_range *range = view->ranges;

    if (view->range_count == 0)
        return NULL;
    /* Hashes are random, so this search is written to compile without branches on them. */
    for (size_t count = view->range_count; count > 1; count -= count / 2)
        range += range[count / 2].span.first <= hash ? count / 2 : 0;
    if (!span_has(range->span, hash) || atomic_load(&range->gate->opening) % 2 == 0)
        return NULL;
    return range->gate;
}

void view_prepare(const struct view *view, struct view_read *reads, size_t count)
{
    struct store_hint hints[VIEW_BATCH_MAX];
    size_t hint_count = 0;

    assert(count <= VIEW_BATCH_MAX);
    for (struct view_read *read = reads; read < reads + count; read++) {
        read->hash = 0;
        read->gate = NULL;
        if (view->map == NULL || !command_has_key(read->request->command))
            continue;
        read->hash = hash_key(view->map->hash_secret, read->request->key);
        if (item_is_read(read->request))
            read->gate = view_gate(view, read->hash);
        if (read->gate != NULL)
            hints[hint_count++] = (struct store_hint){store_of(read->gate), read->hash, true};
    }
    if (hint_count > 0)
        store_prefetch(hints, hint_count);
}

/* This is checked after the item has been looked up: a lease that holds now held then too. */
static bool still_leased(const struct view *view, const struct gate *gate, uint64_t opening)
{
    uint64_t until_ms = atomic_load(&gate->leased_until_ms);

    if (until_ms != GATE_FOREVER && clock_steady_ms(view->clock) >= until_ms)
        return false;
    return atomic_load(&gate->opening) == opening;
}

enum view_result view_read(const struct view *view, const struct view_read *read, uint32_t now,
                           struct reply *reply)
{
    const struct gate *gate = read->gate;
    uint64_t opening = atomic_load(&gate->opening);
    struct store_query query = lookup_query(read->request, read->hash, now);
    struct item_context context = {.now = now};
    struct record record;
    struct lookup lookup;

    if (opening % 2 == 0 || lookup_flush_is_due(atomic_load(&gate->flush_at), now))
        return VIEW_NEEDS_NODE;
    lookup.result = store_peek(store_of(gate), &query, &lookup.read);
    if (lookup.result == STORE_ASK_OWNER || lookup.result == STORE_LOST ||
        lookup.read.depends > atomic_load(&gate->committed) || !still_leased(view, gate, opening))
        return VIEW_NEEDS_NODE;
    if (lookup_just_expired(&lookup, now) ||
        lookup_apply(&lookup, read->request, &context, &record, reply))
        return VIEW_NEEDS_HEAD;
    return VIEW_ANSWERED;
}
