#include "chain/receiver.h"

#include "base/hash.h"
#include "chain/sender.h"
#include "node/state.h"

/* Entries are looked up together, so that their cache misses and device reads overlap. */
enum { CHUNK_ENTRIES = 32 };

/* A joiner may be a member of other chains, which wait while it applies its copy. */
#define COPY_SLICE_BYTES (32 * KIB)

struct chunk {
    struct entry entries[CHUNK_ENTRIES];
    struct slice encoded[CHUNK_ENTRIES];
    uint64_t hashes[CHUNK_ENTRIES];
    size_t count;
};

void receiver_open(struct replica *replica, uint16_t from)
{
    struct buffer entries = replica->intake.entries;

    buffer_clear(&entries);
    buffer_trim(&entries);
    replica->intake =
        (struct intake){.number = from, .received = replica->applied, .entries = entries};
}

/* Large entries stay in the buffer that they arrived in. */
static void keep_entries(struct intake *intake, const struct message *message)
{
    struct slice entries = message->body->rest;
    struct buffer frame = {0};

    if (entries.length > BUFFER_KEPT_BYTES && buffer_length(&intake->entries) == 0)
        frame = link_take_frame(message->link);
    if (frame.memory == NULL) {
        buffer_append(&intake->entries, entries);
        return;
    }
    frame.start = (size_t)(entries.bytes - frame.memory);
    frame.end = frame.start + entries.length;
    buffer_free(&intake->entries);
    intake->entries = frame;
}

void receiver_receive(struct replica *replica, struct message *message)
{
    struct intake *intake = &replica->intake;
    struct decoder *body = message->body;
    uint64_t previous = decode_u64(body);
    uint64_t through = decode_u64(body);
    struct lead lead = {.synced = decode_u64(body)};

    lead.stable_floor = decode_u64(body);
    lead.total_bytes = decode_u64(body);
    lead.evicting_floor = decode_u64(body);
    lead.demand_bytes = decode_u64(body);
    uint8_t flags = decode_u8(body);
    lead.wants_sync = flags & LEAD_WANTS_SYNC;
    lead.is_caught_up = flags & LEAD_IS_CAUGHT_UP;

    if (body->failed || message->from != intake->number)
        return;
    if (previous != intake->received) {
        replica_stop(replica);
        return;
    }
    intake->received = through;
    intake->lead = lead;
    keep_entries(intake, message);
}

static bool has_key(const struct entry *entry)
{
    return entry->has_record && entry->record.kind != RECORD_WATERMARK;
}

/* Returns false if the sender has broken the rules of the stream. */
static bool decode_chunk(const struct replica *replica, struct chunk *chunk)
{
    const struct map *map = replica->node->map;
    struct decoder in = {.rest = buffer_slice(&replica->intake.entries)};
    uint64_t version = replica->applied;

    for (chunk->count = 0; chunk->count < CHUNK_ENTRIES && decoder_has_more(&in); chunk->count++) {
        struct entry *entry = &chunk->entries[chunk->count];
        struct slice rest = in.rest;
        uint64_t hash = replica->span.first;

        wire_decode_entry(&in, entry);
        if (in.failed || entry->record.version <= version)
            return false;
        if (has_key(entry))
            hash = hash_key(map->hash_secret, entry->record.item.key);
        if (!span_has(replica->span, hash))
            return false;
        version = entry->record.version;
        chunk->hashes[chunk->count] = hash;
        chunk->encoded[chunk->count] = slice_take(&rest, rest.length - in.rest.length);
    }
    return true;
}

static bool warm_chunk(struct replica *replica, const struct chunk *chunk)
{
    struct store_hint hints[CHUNK_ENTRIES];
    bool is_warm = true;

    for (size_t i = 0; i < chunk->count; i++)
        hints[i] = (struct store_hint){replica->store, chunk->hashes[i], false};
    store_prefetch(hints, chunk->count);
    for (size_t i = 0; i < chunk->count; i++) {
        if (has_key(&chunk->entries[i]))
            is_warm &= store_warm(replica->store, chunk->hashes[i], &replica->wait);
    }
    return is_warm;
}

static void apply_chunk(struct replica *replica, const struct chunk *chunk)
{
    size_t bytes = 0;

    for (size_t i = 0; i < chunk->count; i++) {
        if (chunk->entries[i].has_record)
            replica_append(replica, &chunk->entries[i], chunk->hashes[i], chunk->encoded[i]);
        replica->applied = chunk->entries[i].record.version;
        bytes += chunk->encoded[i].length;
        core_note_record(replica->node, chunk->encoded[i].length);
    }
    buffer_consume(&replica->intake.entries, bytes);
    replica->intake.consumed_bytes += bytes;
}

/* The watermark that makes room for the rest of a copy is at the end of the log, behind records
 * that may not fit without it. So a joiner takes its source's floor early, in a watermark of its
 * own, under a version that no head can have used. */
static void follow_floor(struct replica *replica)
{
    struct intake *intake = &replica->intake;
    const struct record *current = store_watermark(replica->store);
    uint64_t floor = min_u64(intake->lead.stable_floor, replica->applied + 1);

    if (floor <= current->floor || current->floor >= replica->applied ||
        !versions_gap_follows(replica->applied))
        return;

    struct buffer *note = &replica->node->scratch;
    buffer_clear(note);
    buffer_append(note, current->item.value);
    struct entry entry = {.has_record = true,
                          .record = {.kind = RECORD_WATERMARK,
                                     .version = replica->applied + 1,
                                     .floor = floor,
                                     .item.value = buffer_slice(note)}};
    replica_append(replica, &entry, 0, (struct slice){0});
}

void receiver_apply(struct replica *replica)
{
    struct intake *intake = &replica->intake;
    uint64_t slice_end = intake->consumed_bytes + COPY_SLICE_BYTES;
    struct chunk chunk;

    while (buffer_length(&intake->entries) > 0) {
        if (replica->wait.pending > 0 || store_status(replica->store) == STORE_FAILED)
            return;
        if (replica->is_joiner && intake->consumed_bytes >= slice_end) {
            replica->is_dirty = replica->node->is_busy = true;
            return;
        }
        if (!decode_chunk(replica, &chunk)) {
            log_warning(replica->node->env.log,
                        "range " SPAN_FORMAT
                        " was sent malformed records, and will ask for them again; if this "
                        "repeats, run the same release of fawnd on every node",
                        SPAN_ARGUMENTS(replica->span));
            replica_stop(replica);
            return;
        }
        if (!warm_chunk(replica, &chunk))
            return;
        apply_chunk(replica, &chunk);
    }
    buffer_trim(&intake->entries);
    if (!replica->is_joiner || intake->number == MAP_NO_NODE)
        return;
    follow_floor(replica);
    if (intake->lead.is_caught_up && replica->caught_up == 0)
        replica->caught_up = replica->sync_goal = replica->applied;
}
