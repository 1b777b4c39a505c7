#include "chain/receiver.h"

#include "chain/state.h"

/* Entries are applied in chunks, so that their cache misses and device reads overlap. */
enum { CHUNK_ENTRIES = 32 };

/* How much a joiner applies in one turn. The node's other chains wait meanwhile. */
#define COPY_SLICE_BYTES (32 * KIB)

struct chunk {
    struct entry entries[CHUNK_ENTRIES];
    struct slice encoded[CHUNK_ENTRIES];
    struct store_hint hints[CHUNK_ENTRIES];
    size_t count;
};

void receiver_open(struct replica *replica, uint16_t from)
{
    struct buffer entries = replica->receiver.entries;

    buffer_clear(&entries);
    buffer_trim(&entries);
    replica->receiver = (struct receiver){from, replica->log.applied, .entries = entries};
}

/* Large entries are not copied: they stay in the buffer that they arrived in. */
static void keep_entries(struct receiver *receiver, const struct message *message)
{
    struct slice entries = message->body->rest;
    struct buffer frame = {0};

    if (entries.length > BUFFER_KEPT_BYTES && buffer_length(&receiver->entries) == 0)
        frame = link_take_frame(message->link);
    if (frame.memory == NULL) {
        buffer_append(&receiver->entries, entries);
        return;
    }
    frame.start = (size_t)(entries.bytes - frame.memory);
    frame.end = frame.start + entries.length;
    buffer_free(&receiver->entries);
    receiver->entries = frame;
}

bool receiver_receive(struct replica *replica, const struct message *message)
{
    struct receiver *receiver = &replica->receiver;
    uint64_t previous = decode_u64(message->body);
    uint64_t through = decode_u64(message->body);
    struct records_header header = records_header_decode(message->body);

    if (message->body->failed || message->from != receiver->from)
        return true;
    if (previous != receiver->received)
        return false;
    receiver->received = through;
    receiver->header = header;
    keep_entries(receiver, message);
    return true;
}

static bool is_indexed(const struct entry *entry)
{
    return entry->has_record && entry->record.kind != RECORD_WATERMARK;
}

/* Returns false unless the versions rise, and every record belongs in this replica. */
static bool decode_chunk(const struct replica *replica, struct chunk *chunk)
{
    struct decoder in = {.rest = buffer_slice(&replica->receiver.entries)};
    uint64_t version = replica->log.applied;

    for (chunk->count = 0; chunk->count < CHUNK_ENTRIES && decoder_has_more(&in); chunk->count++) {
        struct entry *entry = &chunk->entries[chunk->count];
        struct slice rest = in.rest;
        uint64_t hash = replica->span.first;

        entry_decode(&in, entry);
        if (in.failed || entry->record.version <= version)
            return false;
        if (is_indexed(entry))
            hash = record_hash(replica->site->map->hash_secret, &entry->record);
        if (!span_has(replica->span, hash))
            return false;
        version = entry->record.version;
        chunk->hints[chunk->count] = (struct store_hint){replica->store, hash, false};
        chunk->encoded[chunk->count] = slice_take(&rest, rest.length - in.rest.length);
    }
    return true;
}

/* Returns whether the chunk can be applied now. If not, reads of the device are under way. */
static bool warm_chunk(struct replica *replica, const struct chunk *chunk)
{
    bool is_warm = true;

    store_prefetch(chunk->hints, chunk->count);
    for (size_t i = 0; i < chunk->count; i++) {
        if (is_indexed(&chunk->entries[i]))
            is_warm &= store_warm(replica->store, chunk->hints[i].hash, &replica->log.wait);
    }
    return is_warm;
}

static void apply_chunk(struct replica *replica, const struct chunk *chunk)
{
    size_t bytes = 0;

    for (size_t i = 0; i < chunk->count; i++) {
        replica_log_append(replica, &chunk->entries[i], chunk->hints[i].hash, chunk->encoded[i]);
        bytes += chunk->encoded[i].length;
    }
    buffer_consume(&replica->receiver.entries, bytes);
    replica->receiver.consumed_bytes += bytes;
}

/* The watermark that makes room for the rest of a copy is at the end of the log, behind records
 * that may not fit without it. So a joiner takes its source's floor early, in a watermark of its
 * own, under a version that no head can have used. */
static void follow_floor(struct replica *replica)
{
    uint64_t applied = replica->log.applied;
    uint64_t own_floor = store_watermark(replica->store)->floor;
    uint64_t floor = min_u64(replica->receiver.header.stable_floor, applied + 1);

    if (floor <= own_floor || own_floor >= applied || !versions_gap_follows(applied))
        return;

    struct watermark_value value = replica_log_watermark_value(replica);
    struct entry entry = {.has_record = true};
    entry.record = replica_log_make_watermark(replica, applied + 1, floor, &value);
    replica_log_append(replica, &entry, 0, (struct slice){0});
}

bool receiver_apply(struct replica *replica)
{
    struct receiver *receiver = &replica->receiver;
    uint64_t slice_end = receiver->consumed_bytes + COPY_SLICE_BYTES;
    struct chunk chunk;

    while (buffer_length(&receiver->entries) > 0) {
        if (replica->log.wait.pending > 0 || store_status(replica->store) == STORE_FAILED)
            return true;
        if (replica_is_joiner(replica) && receiver->consumed_bytes >= slice_end) {
            replica_schedule(replica, true);
            return true;
        }
        if (!decode_chunk(replica, &chunk)) {
            log_warning(replica->site->env.log,
                        "range " SPAN_FORMAT
                        " was sent malformed records, and will ask for them again; if this "
                        "repeats, run the same release of fawnd on every node",
                        SPAN_ARGUMENTS(replica->span));
            return false;
        }
        if (!warm_chunk(replica, &chunk))
            return true;
        apply_chunk(replica, &chunk);
    }
    buffer_trim(&receiver->entries);
    if (!replica_is_joiner(replica) || receiver->from == MAP_NO_NODE)
        return true;
    follow_floor(replica);
    if (receiver->header.is_caught_up && receiver->caught_up == 0) {
        receiver->caught_up = replica->log.applied;
        replica_log_sync_soon(replica);
    }
    return true;
}

/* Room changes with every record of every range. A slight change is not worth a message. */
static bool differs_much(uint64_t a, uint64_t b)
{
    return max_u64(a, b) - min_u64(a, b) > min_u64(a, b) / 8;
}

static bool headroom_has_changed(const struct headroom *now, const struct headroom *old,
                                 uint64_t demand_bytes)
{
    return now->wanted_floor != old->wanted_floor || now->will_grow != old->will_grow ||
           now->is_tight != old->is_tight || differs_much(now->bytes, old->bytes) ||
           differs_much(now->spare_bytes, old->spare_bytes) || differs_much(now->keys, old->keys) ||
           (now->share_bytes == 0) != (old->share_bytes == 0) ||
           (now->bytes >= demand_bytes && old->bytes < demand_bytes);
}

void receiver_acknowledge(struct replica *replica, const struct ack *ack)
{
    struct receiver *receiver = &replica->receiver;
    const struct ack *old = &receiver->ack;

    if (receiver->has_acked && ack->consumed_bytes == old->consumed_bytes &&
        ack->committed == old->committed && ack->synced == old->synced &&
        !headroom_has_changed(&ack->headroom, &old->headroom, receiver->header.demand_bytes))
        return;

    struct link *link =
        message_begin(replica, receiver->from, MESSAGE_ACK, replica->reconfig.incarnation);
    if (link == NULL)
        return;
    ack_encode(&link->output, ack);
    link_end(link);
    receiver->ack = *ack;
    receiver->has_acked = true;
}
