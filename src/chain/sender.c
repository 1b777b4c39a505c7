#include "chain/sender.h"

#include "chain/state.h"

/* Catching up sends one frame a turn, so that clients are served in between. */
#define FRAME_BYTES (64 * KIB)
#define UNCONSUMED_MAX_BYTES (1 * MIB)

void sender_close(struct sender *sender)
{
    if (sender->cursor != NULL)
        store_cursor_close(sender->cursor);
    *sender = (struct sender){0};
}

void sender_open(struct replica *replica, struct sender *sender, uint16_t to, uint64_t incarnation,
                 uint64_t after, uint64_t end)
{
    sender_close(sender);
    *sender = (struct sender){SENDER_OPEN, to, incarnation, .sent = after, .cursor_end = end};
    if (after < end) {
        uint64_t limit = end == UINT64_MAX ? end : end + 1;
        sender->cursor = store_cursor_open(replica->store, STORE_SCAN_LOG, after, limit);
    }
}

void sender_stop(struct replica *replica)
{
    sender_close(&replica->sender);
    buffer_clear(&replica->outbox.sealed);
    buffer_clear(&replica->outbox.batch);
}

void sender_receive_ack(struct sender *sender, const struct message *message)
{
    struct ack ack = ack_decode(message->body);

    if (message->body->failed || sender->state == SENDER_CLOSED || message->from != sender->to)
        return;
    ack.committed = min_u64(ack.committed, sender->sent);
    ack.synced = min_u64(ack.synced, ack.committed);
    sender->ack = ack;
    sender->is_acked = true;
}

/* With no link nothing is sent, and nothing need be kept: losing a link ends the incarnation. */
static void send_records(struct replica *replica, struct sender *sender,
                         const struct records_header *header, uint64_t through,
                         struct slice entries)
{
    struct link *link = message_begin(replica, sender->to, MESSAGE_RECORDS, sender->incarnation);

    assert(sender->state != SENDER_CLOSED);
    if (link == NULL)
        return;
    encode_u64(&link->output, sender->sent);
    encode_u64(&link->output, through);
    records_header_encode(&link->output, header);
    buffer_append(&link->output, entries);
    link_end(link);
    sender->sent = through;
    sender->sent_bytes += entries.length;
    sender->header = *header;
}

void sender_send_header(struct replica *replica, struct sender *sender,
                        const struct records_header *header)
{
    const struct records_header *old = &sender->header;

    if (header->synced != old->synced || header->stable_floor != old->stable_floor ||
        header->evicting_floor != old->evicting_floor ||
        header->demand_bytes != old->demand_bytes || header->wants_sync != old->wants_sync ||
        header->is_caught_up != old->is_caught_up)
        send_records(replica, sender, header, sender->sent, (struct slice){0});
}

/* Collects entries into `out` and moves `through` past them. Returns the step that stopped it. */
static enum store_step read_log(struct sender *sender, uint64_t budget_bytes, struct buffer *out,
                                uint64_t *through)
{
    while (buffer_length(out) < budget_bytes) {
        struct store_entry found;
        enum store_step step = store_cursor_next(sender->cursor, &found);
        if (step != STORE_STEP_RECORD)
            return step;
        entry_encode(out, &(struct entry){.has_record = true, .record = found.record});
        *through = found.record.version;
    }
    return STORE_STEP_AGAIN;
}

bool sender_send_log(struct replica *replica, struct sender *sender,
                     const struct records_header *header, uint64_t window_bytes)
{
    struct buffer *entries = &replica->site->scratch;
    uint64_t unconsumed_bytes =
        sender->sent_bytes - min_u64(sender->ack.consumed_bytes, sender->sent_bytes);
    uint64_t through = sender->sent;

    window_bytes = min_u64(window_bytes, UNCONSUMED_MAX_BYTES);
    /* A damaged log may have lost a delete, and would bring the item back at the receiver. */
    if (window_bytes <= unconsumed_bytes || store_status(replica->store) != STORE_READY)
        return false;
    buffer_clear(entries);
    enum store_step step =
        read_log(sender, min_u64(window_bytes - unconsumed_bytes, FRAME_BYTES), entries, &through);
    if (store_status(replica->store) != STORE_READY) {
        sender->state = SENDER_BROKEN;
        return false;
    }

    if (step == STORE_STEP_END) {
        uint64_t end = min_u64(replica_log_written(replica), sender->cursor_end);
        if (end > through)
            entry_encode(entries, &(struct entry){.record.version = end});
        through = max_u64(through, end);
    } else {
        replica_schedule(replica, step == STORE_STEP_AGAIN);
    }
    if (through > sender->sent)
        send_records(replica, sender, header, through, buffer_slice(entries));
    return step == STORE_STEP_END;
}

static void send_outbox(struct replica *replica, const struct records_header *header)
{
    struct outbox *outbox = &replica->outbox;
    uint64_t durable = replica_log_durable(replica);

    while (buffer_length(&outbox->sealed) > 0) {
        struct decoder in = {.rest = buffer_slice(&outbox->sealed)};
        uint64_t through = decode_u64(&in);
        if (through > durable)
            return;
        send_records(replica, &replica->sender, header, through, decode_slice(&in));
        buffer_consume(&outbox->sealed, buffer_length(&outbox->sealed) - in.rest.length);
    }
    if (buffer_length(&outbox->batch) > 0 && replica->log.applied <= durable) {
        send_records(replica, &replica->sender, header, replica->log.applied,
                     buffer_slice(&outbox->batch));
        buffer_clear(&outbox->batch);
    }
}

void sender_advance(struct replica *replica, const struct records_header *header)
{
    struct sender *sender = &replica->sender;
    struct outbox *outbox = &replica->outbox;

    /* A cursor yields whatever is written, but only what is durable may be passed on. */
    if (sender->cursor != NULL && replica_log_durable(replica) == replica_log_written(replica))
        sender_send_log(replica, sender, header, UINT64_MAX);
    if (sender->cursor != NULL && sender->sent >= sender->cursor_end) {
        store_cursor_close(sender->cursor);
        sender->cursor = NULL;
    }
    if (sender->state != SENDER_CLOSED) {
        if (sender->cursor == NULL)
            send_outbox(replica, header);
        sender_send_header(replica, sender, header);
    }
    if (buffer_length(&outbox->batch) > 0) {
        encode_u64(&outbox->sealed, replica->log.applied);
        encode_slice(&outbox->sealed, buffer_slice(&outbox->batch));
        buffer_clear(&outbox->batch);
    }
    buffer_trim(&outbox->batch);
    buffer_trim(&outbox->sealed);
}
