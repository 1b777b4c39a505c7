#include "chain/replica.h"

void replica_init(struct replica *replica, struct site *site, struct store *store,
                  const struct replica_handler *handler)
{
    replica->site = site;
    replica->handler = handler;
    replica->span = store_span(store);
    replica->place = (struct place){.position = POSITION_NONE, .checked_epoch = site->map->epoch};
    replica_log_init(replica, store);
    receiver_open(replica, MAP_NO_NODE);
    replica_mark_dirty(replica);
}

void replica_inherit(struct replica *replica, const struct replica *const *parents, size_t count)
{
    bool is_survivor = true;

    for (size_t i = 0; i < count; i++) {
        is_survivor &= parents[i]->reconfig.is_survivor;
        retries_include(&replica->retries, &parents[i]->retries);
    }
    reconfig_set_survivor(replica, is_survivor);
    replica->place.checked_epoch = parents[0]->place.checked_epoch;
}

void replica_close(struct replica *replica)
{
    reconfig_stop(replica);
    copy_stop(replica);
}

void replica_free(struct replica *replica)
{
    assert(replica->reconfig.phase == PHASE_IDLE && replica->copy.phase == COPY_NONE);
    retries_free(&replica->retries);
    buffer_free(&replica->receiver.entries);
    buffer_free(&replica->outbox.sealed);
    buffer_free(&replica->outbox.batch);
}

static uint16_t tail_of(const struct map_range *range)
{
    return range->member_count == 0 ? MAP_NO_NODE : range->members[range->member_count - 1];
}

/* A replica that reaches over several ranges has no place until it has been split. */
static struct place find_place(const struct replica *replica)
{
    const struct site *site = replica->site;
    const struct map_range *range = map_range_of(site->map, replica->span.first);
    struct place place = replica->place;

    place.epoch = site->map->epoch;
    if (!span_covers(range->span, replica->span)) {
        place.range = (struct map_range){.joiner = MAP_NO_NODE};
        place.position = POSITION_NONE;
        return place;
    }
    place.range = *range;
    place.position =
        range->joiner == site->number ? POSITION_JOINER : map_range_position(range, site->number);
    /* An old copy on disk may be worth keeping. One in memory could only bring back deleted items.
     */
    place.is_obsolete |= range->generation > place.checked_epoch && site->env.disk == NULL;
    place.checked_epoch = place.epoch;
    return place;
}

void replica_place(struct replica *replica)
{
    const struct place *old = &replica->place;
    struct place place = find_place(replica);
    bool is_joiner = place.position == POSITION_JOINER;

    /* A joiner does not care what happens to the chain before the tail. */
    if (is_joiner != replica_is_joiner(replica) ||
        (is_joiner
             ? tail_of(&place.range) != tail_of(&old->range)
             : place.range.version != old->range.version || place.position != old->position)) {
        reconfig_stop(replica);
        memset(replica->leases_ms, 0, sizeof replica->leases_ms);
    }
    /* Its chain commits without it from now on, or has started again from nothing. */
    if (place.range.version != 0 &&
        (place.position < 0 || place.range.generation > old->checked_epoch))
        reconfig_set_survivor(replica, false);
    replica->place = place;
    copy_place(replica);
    lease_refresh(replica);
    replica_mark_dirty(replica);
}

void replica_advance(struct replica *replica)
{
    replica->is_dirty = false;
    if (!replica_log_open(replica)) {
        reconfig_probe_early(replica);
        return;
    }
    if (!receiver_apply(replica))
        reconfig_stop(replica);
    reconfig_advance(replica);
    if (!replica_is_loaded(replica))
        return;
    replica->handler->advance(replica);

    replica_log_write(replica, commit_wants_sync(replica) || replica->sender.ack.headroom.is_tight);
    struct records_header header = commit_header(replica);
    sender_advance(replica, &header);
    if (replica->sender.state == SENDER_BROKEN)
        reconfig_stop(replica);
    copy_advance(replica);
    commit_advance(replica);
}

void replica_tick(struct replica *replica)
{
    replica_log_tick(replica);
    commit_tick(replica);
    reconfig_tick(replica);
    copy_tick(replica);
    replica_mark_dirty(replica);
}

static void receive_in_incarnation(struct replica *replica, const struct message *message)
{
    int position = map_range_position(&replica->place.range, message->from);

    if (message->type == MESSAGE_RECORDS) {
        if (!receiver_receive(replica, message))
            reconfig_stop(replica);
    } else if (message->type == MESSAGE_ACK) {
        sender_receive_ack(&replica->sender, message);
    } else if (message->type != MESSAGE_USER) {
        reconfig_receive(replica, message);
    } else if (replica_is_head(replica) && position > 0) {
        replica->handler->message(replica, position, message->body);
    }
}

void replica_receive(struct replica *replica, const struct message *message)
{
    assert(span_equal(replica->span, message->span));
    replica_schedule(replica, false);
    if (copy_receive(replica, message))
        return;
    if (message->type == MESSAGE_ASK || message->type == MESSAGE_PROBE)
        reconfig_receive(replica, message);
    else if (message->incarnation != 0 && message->incarnation == replica->reconfig.incarnation)
        receive_in_incarnation(replica, message);
}

void replica_link_lost(struct replica *replica, uint16_t number)
{
    if (replica->copy.joiner == number)
        copy_stop(replica);
    if (replica_is_joiner(replica) ? number == reconfig_prober(replica)
                                   : map_range_position(&replica->place.range, number) >= 0) {
        reconfig_stop(replica);
        /* If that node has crashed, it is about to be dropped, and this copy counts for more. */
        replica_log_sync_soon(replica);
    }
}

bool replica_make_watermark(struct replica *replica, uint64_t floor, uint32_t flush_at,
                            struct record *record)
{
    struct watermark_value value = replica_log_watermark_value(replica);
    uint64_t version = replica_prepare_version(replica);

    value.flush_at = flush_at;
    *record = replica_log_make_watermark(replica, version, floor, &value);
    return version != 0;
}

struct link *replica_message_head(const struct replica *replica)
{
    assert(replica->place.position > 0);
    return message_begin(replica, replica->place.range.members[0], MESSAGE_USER,
                         replica->reconfig.incarnation);
}
