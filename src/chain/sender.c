#include "chain/sender.h"

#include "chain/commit.h"
#include "node/state.h"

/* A feed from the log sends one frame a turn, so that clients are served in between. */
#define FRAME_BYTES (64 * KIB)
#define UNCONSUMED_MAX_BYTES (1 * MIB)

/* While it has clients, a node sends its joiners this much, besides what is being written. */
enum { PACED_BYTES_PER_US = 32 };

void sender_close(struct feed *feed)
{
    if (feed->cursor != NULL)
        store_cursor_close(feed->cursor);
    *feed = (struct feed){0};
}

void sender_open(struct replica *replica, struct feed *feed, uint16_t to, uint64_t session,
                 uint64_t after, uint64_t end)
{
    sender_close(feed);
    *feed = (struct feed){
        .is_open = true, .number = to, .session = session, .sent = after, .cursor_end = end};
    if (after < end) {
        uint64_t limit = end == UINT64_MAX ? end : end + 1;
        feed->cursor = store_cursor_open(replica->store, STORE_SCAN_LOG, after, limit);
    }
}

static bool lead_equal(const struct lead *a, const struct lead *b)
{
    return a->synced == b->synced && a->stable_floor == b->stable_floor &&
           a->evicting_floor == b->evicting_floor && a->demand_bytes == b->demand_bytes &&
           a->wants_sync == b->wants_sync && a->is_caught_up == b->is_caught_up;
}

/* A feed is open only while its link is up: losing the link ends the session. */
static void send_records(struct replica *replica, struct feed *feed, const struct lead *lead,
                         uint64_t through, struct slice entries)
{
    struct link *link = message_begin(replica, feed->number, MESSAGE_RECORDS, feed->session);

    if (link == NULL)
        return;
    encode_u64(&link->output, feed->sent);
    encode_u64(&link->output, through);
    encode_u64(&link->output, lead->synced);
    encode_u64(&link->output, lead->stable_floor);
    encode_u64(&link->output, lead->total_bytes);
    encode_u64(&link->output, lead->evicting_floor);
    encode_u64(&link->output, lead->demand_bytes);
    encode_u8(&link->output, (uint8_t)((lead->wants_sync ? LEAD_WANTS_SYNC : 0) |
                                       (lead->is_caught_up ? LEAD_IS_CAUGHT_UP : 0)));
    buffer_append(&link->output, entries);
    link_end(link);
    feed->sent = through;
    feed->sent_bytes += entries.length;
    feed->lead = *lead;
}

/* How much more the receiver can take. A member has to take all of it, out of its reserve. */
static uint64_t credit_bytes(const struct replica *replica, const struct feed *feed)
{
    uint64_t unconsumed = feed->sent_bytes - min_u64(feed->ack.consumed_bytes, feed->sent_bytes);
    uint64_t window = UNCONSUMED_MAX_BYTES;

    if (feed == &replica->copy) {
        const struct space *space = &feed->ack.space;
        window = space->keys == 0 ? 0 : min_u64(window, space->share_bytes);
    }
    return min_u64(window - min_u64(unconsumed, window), FRAME_BYTES);
}

/* Collects entries into `out` and moves `through` past them. Returns the step that stopped it. */
static enum store_step read_log(struct feed *feed, uint64_t budget_bytes, struct buffer *out,
                                uint64_t *through)
{
    while (buffer_length(out) < budget_bytes) {
        struct store_entry found;
        enum store_step step = store_cursor_next(feed->cursor, &found);
        if (step != STORE_STEP_RECORD)
            return step;
        wire_encode_entry(out, &(struct entry){.has_record = true, .record = found.record});
        *through = found.record.version;
    }
    return STORE_STEP_AGAIN;
}

/* Returns whether the feed has now sent all that the log has for it. */
static bool send_from_log(struct replica *replica, struct feed *feed, const struct lead *lead)
{
    struct buffer *entries = &replica->node->scratch;
    uint64_t budget_bytes = credit_bytes(replica, feed);
    uint64_t through = feed->sent;

    /* A log that has lost a delete would bring the deleted item back at the receiver. */
    if (budget_bytes == 0 || store_status(replica->store) != STORE_READY)
        return false;
    buffer_clear(entries);
    enum store_step step = read_log(feed, budget_bytes, entries, &through);
    if (store_status(replica->store) != STORE_READY) {
        feed->has_skipped = true;
        return false;
    }

    if (step == STORE_STEP_END) {
        uint64_t end = min_u64(commit_written(replica), feed->cursor_end);
        if (end > through)
            wire_encode_entry(entries, &(struct entry){.record.version = end});
        through = max_u64(through, end);
    } else {
        replica->is_dirty = true;
        replica->node->is_busy |= step == STORE_STEP_AGAIN;
    }
    if (through > feed->sent)
        send_records(replica, feed, lead, through, buffer_slice(entries));
    return step == STORE_STEP_END;
}

/* This turn's entries join the outbox as one batch, behind the version that it ends with. */
static void seal_batch(struct replica *replica)
{
    if (buffer_length(&replica->batch) == 0)
        return;
    encode_u64(&replica->outbox, replica->applied);
    encode_slice(&replica->outbox, buffer_slice(&replica->batch));
    buffer_clear(&replica->batch);
}

static void send_from_outbox(struct replica *replica, const struct lead *lead)
{
    uint64_t durable = commit_durable(replica);

    while (buffer_length(&replica->outbox) > 0) {
        struct decoder in = {.rest = buffer_slice(&replica->outbox)};
        uint64_t through = decode_u64(&in);
        if (through > durable)
            return;
        send_records(replica, &replica->feed, lead, through, decode_slice(&in));
        buffer_consume(&replica->outbox, buffer_length(&replica->outbox) - in.rest.length);
    }
    if (buffer_length(&replica->batch) > 0 && replica->applied <= durable) {
        send_records(replica, &replica->feed, lead, replica->applied,
                     buffer_slice(&replica->batch));
        buffer_clear(&replica->batch);
    }
}

void sender_advance(struct replica *replica)
{
    struct feed *feed = &replica->feed;

    if (feed->is_open) {
        struct lead lead = commit_lead(replica);
        /* A cursor yields what is written, which is not always enough to be passed on. */
        if (feed->cursor != NULL && commit_durable(replica) == commit_written(replica))
            send_from_log(replica, feed, &lead);
        if (feed->cursor != NULL && feed->sent >= feed->cursor_end) {
            store_cursor_close(feed->cursor);
            feed->cursor = NULL;
        }
        if (feed->cursor == NULL)
            send_from_outbox(replica, &lead);
        if (!lead_equal(&lead, &feed->lead))
            send_records(replica, feed, &lead, feed->sent, (struct slice){0});
    }
    seal_batch(replica);
    buffer_trim(&replica->batch);
    buffer_trim(&replica->outbox);
    if (feed->has_skipped)
        replica_stop(replica);
}

/* Returns whether the joiner has been sent everything. */
static bool send_at_pace(struct replica *replica, const struct lead *lead)
{
    struct node *node = replica->node;
    struct feed *copy = &replica->copy;
    uint64_t before_bytes = copy->sent_bytes;

    if (node->has_clients && copy->unpaced_bytes == 0 &&
        !core_time_has_come(node, node->copy_due_us / 1000))
        return false;

    bool is_at_end = send_from_log(replica, copy, lead);
    uint64_t bytes = copy->sent_bytes - before_bytes;
    uint64_t free_bytes = min_u64(bytes, copy->unpaced_bytes);
    copy->unpaced_bytes = is_at_end ? 0 : copy->unpaced_bytes - free_bytes;
    if (node->has_clients)
        node->copy_due_us = max_u64(node->copy_due_us, node->now_ms * 1000) +
                            (bytes - free_bytes) / PACED_BYTES_PER_US;
    return is_at_end;
}

void sender_copy(struct replica *replica)
{
    struct feed *copy = &replica->copy;
    const struct record *watermark = store_watermark(replica->store);
    struct lead lead = copy->lead;

    lead.synced = replica->stable;
    lead.total_bytes = store_count(replica->store).bytes;
    if (watermark->version <= replica->stable)
        lead.stable_floor = watermark->floor;
    lead.is_caught_up |= send_at_pace(replica, &lead);
    if (!lead_equal(&lead, &copy->lead))
        send_records(replica, copy, &lead, copy->sent, (struct slice){0});
}
