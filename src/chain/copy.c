#include "chain/copy.h"

#include "chain/log_summary.h"
#include "chain/state.h"

/* While it has clients, a node sends its joiners this much, besides what is being written. A repair
 * gives a chain back a copy that it lacks, so it is in more of a hurry than a move. */
enum { REPAIR_BYTES_PER_US = 32, MOVE_BYTES_PER_US = 16 };

/* The messages of the node's chains share a link with its copies, and wait behind them. So a move
 * stays no further than this ahead of its joiner, unless writes force it to. */
enum { MOVE_AHEAD_BYTES = 128 * KIB };

/* A copy that is not due sends a frame all the same when the log has grown by this much. */
enum { GROWN_MAX_BYTES = 32 * KIB };

void copy_stop(struct replica *replica)
{
    sender_close(&replica->copy.sender);
    replica->copy.phase = COPY_NONE;
}

static bool is_source(const struct replica *replica)
{
    const struct map_range *range = &replica->place.range;

    return replica_is_member(replica) && !replica_has_successor(replica) &&
           range->joiner != MAP_NO_NODE && span_equal(replica->span, range->span);
}

void copy_place(struct replica *replica)
{
    struct copy *copy = &replica->copy;
    const struct place *place = &replica->place;

    if (copy->phase >= COPY_RUNNING && replica_has_successor(replica) &&
        place->range.members[place->position + 1] == copy->joiner)
        copy->phase = COPY_PARKED;
    else if (!is_source(replica) || place->range.joiner != copy->joiner)
        copy_stop(replica);
}

void copy_tick(struct replica *replica)
{
    if (replica->copy.phase == COPY_PROBING)
        replica->copy.phase = COPY_TO_PROBE;
}

/* The cursor opens before the cut is sent, so that nothing the joiner needs is purged meanwhile. */
static void order_cut(struct replica *replica, const struct log_summary *joiner)
{
    struct copy *copy = &replica->copy;
    struct log_summary own = log_summary_of(replica);
    uint64_t keep = log_summary_usable(joiner, &own);

    sender_open(replica, &copy->sender, copy->joiner, copy->incarnation, keep, UINT64_MAX);
    log_summary_send_cut(replica, copy->joiner, copy->incarnation, keep, own.purged);
    copy->matched_bytes = replica->log.appended_bytes;
    copy->phase = COPY_CUTTING;
}

static void receive_state(struct replica *replica, struct decoder *body)
{
    struct copy *copy = &replica->copy;
    struct log_summary joiner;
    bool is_sound = log_summary_decode(body, &joiner);

    if (is_sound && copy->phase <= COPY_PROBING)
        order_cut(replica, &joiner);
    else if (is_sound && copy->phase == COPY_CUTTING && joiner.last == copy->sender.sent)
        copy->phase = COPY_RUNNING;
    else
        copy_stop(replica);
}

bool copy_receive(struct replica *replica, const struct message *message)
{
    struct copy *copy = &replica->copy;
    bool is_current = message->incarnation == copy->incarnation;

    if (copy->phase == COPY_NONE || copy->phase == COPY_PARKED || message->from != copy->joiner)
        return false;
    if (message->type == MESSAGE_ASK && copy->phase <= COPY_PROBING && !is_current)
        copy->phase = COPY_TO_PROBE;
    else if (message->type == MESSAGE_ASK)
        copy_stop(replica);
    else if (message->type == MESSAGE_STATE && is_current)
        receive_state(replica, message->body);
    else if (message->type == MESSAGE_ACK && is_current)
        sender_receive_ack(&copy->sender, message);
    return true;
}

static bool is_move(const struct replica *replica)
{
    return replica->place.range.synced_count >= replica->site->map->replicas;
}

static bool is_due(struct replica *replica, uint64_t grown_bytes)
{
    const struct sender *sender = &replica->copy.sender;

    if (!replica->site->turn.has_clients || grown_bytes >= GROWN_MAX_BYTES ||
        (grown_bytes > 0 && sender->header.is_caught_up))
        return true;
    if (is_move(replica) && sender->sent_bytes >= sender->ack.consumed_bytes + MOVE_AHEAD_BYTES)
        return false;
    return site_wait_until(replica->site, replica->site->copy_due_us / 1000);
}

/* As many bytes as the log grows by are not paced, or the joiner would never catch up. The rest is
 * paced. Returns whether the joiner has been sent everything. */
static bool send_at_pace(struct replica *replica, const struct records_header *header)
{
    struct site *site = replica->site;
    struct copy *copy = &replica->copy;
    const struct headroom *room = &copy->sender.ack.headroom;
    uint64_t grown_bytes = replica->log.appended_bytes - copy->matched_bytes;
    uint64_t before_bytes = copy->sender.sent_bytes;

    if (!is_due(replica, grown_bytes))
        return false;

    bool is_at_end =
        sender_send_log(replica, &copy->sender, header, room->keys == 0 ? 0 : room->share_bytes);
    uint64_t bytes = copy->sender.sent_bytes - before_bytes;
    uint64_t unpaced_bytes = min_u64(bytes, grown_bytes);
    copy->matched_bytes += is_at_end ? grown_bytes : unpaced_bytes;
    if (site->turn.has_clients)
        site->copy_due_us =
            max_u64(site->copy_due_us, site->turn.now_ms * 1000) +
            (bytes - unpaced_bytes) / (is_move(replica) ? MOVE_BYTES_PER_US : REPAIR_BYTES_PER_US);
    return is_at_end;
}

static void send_more(struct replica *replica)
{
    const struct record *watermark = store_watermark(replica->store);
    struct records_header header = replica->copy.sender.header;

    header.synced = replica->commit.stable;
    header.total_bytes = store_count(replica->store).bytes;
    if (watermark->version <= replica->commit.stable)
        header.stable_floor = watermark->floor;
    header.is_caught_up |= send_at_pace(replica, &header);
    sender_send_header(replica, &replica->copy.sender, &header);
}

void copy_advance(struct replica *replica)
{
    struct copy *copy = &replica->copy;

    if (copy->phase == COPY_NONE && !is_source(replica))
        return;
    if (store_status(replica->store) != STORE_READY || copy->sender.state == SENDER_BROKEN) {
        copy_stop(replica);
        return;
    }
    if (copy->phase == COPY_PARKED && replica_is_established(replica))
        copy_stop(replica);
    if (copy->phase == COPY_NONE && is_source(replica) && replica_has_term(replica)) {
        copy->phase = COPY_TO_PROBE;
        copy->joiner = replica->place.range.joiner;
        copy->incarnation = random_id(&replica->site->env.random);
    }
    if (copy->phase == COPY_TO_PROBE &&
        message_send(replica, copy->joiner, MESSAGE_PROBE, copy->incarnation))
        copy->phase = COPY_PROBING;
    if (copy->phase == COPY_RUNNING)
        send_more(replica);
}
