#include "kv/kv.h"

#include "base/memory.h"

static void on_advance(struct replica *replica)
{
    serve_waiting(kv_range_of(replica));
    evict_advance(kv_range_of(replica));
}

static void on_committed(struct replica *replica)
{
    struct kv_range *range = kv_range_of(replica);

    serve_committed(range);
    if (!list_is_empty(&range->queues.throttled) || range->eviction.pass.floor != 0)
        replica_mark_dirty(replica);
}

static void on_interrupted(struct replica *replica)
{
    struct kv_range *range = kv_range_of(replica);

    kv_range_pause(range, false);
    evict_stop(range);
    serve_interrupt(range);
    /* The next incarnation may have another head, which knows nothing of these grants. */
    lease_hold_all(replica->site, range->grants.until_ms);
}

static void on_watermark(struct replica *replica, const struct record *watermark)
{
    evict_see_watermark(kv_range_of(replica), watermark);
}

static void on_message(struct replica *replica, int position, struct decoder *body)
{
    evict_receive_hints(kv_range_of(replica), position, body);
}

void kv_init(struct kv *kv, struct site *site, const struct kv_config *config)
{
    *kv = (struct kv){.site = site, .config = *config};
    serve_init(&kv->queues);
}

void kv_free(struct kv *kv)
{
    serve_free(&kv->queues);
    buffer_free(&kv->encoded_reply);
}

struct kv_range *kv_range_new(struct kv *kv, struct store *store)
{
    static const struct replica_handler handler = {on_advance, on_committed, on_interrupted,
                                                   on_watermark, on_message};
    struct kv_range *range = memory_aligned(sizeof *range);

    range->kv = kv;
    serve_init_range(&range->queues);
    replica_init(&range->replica, kv->site, store, &handler);
    return range;
}

void kv_range_free(void *object)
{
    replica_free(&((struct kv_range *)object)->replica);
    free(object);
}

void kv_range_tick(struct kv_range *range, bool is_new_second)
{
    replica_tick(&range->replica);
    serve_expire(range);
    if (is_new_second) {
        retries_age(&range->replica.retries);
        grants_age(&range->grants, range->replica.log.applied);
    }
}

void kv_range_pause(struct kv_range *range, bool is_paused)
{
    if (range->is_paused != is_paused)
        replica_mark_dirty(&range->replica);
    range->is_paused = range->replica.directives.wants_sync = is_paused;
}
