#include "kv/evict.h"

#include "chain/commit.h"
#include "node/state.h"

enum {
    SLICE_ITEMS = 512,
    HINTS_WAIT_MS = 1000, /* after which the head goes on without a slow member's */
    RESCUED_FOR_EACH_EVICTED = 3,
    RESCUE_PERIODS = 4,
};

#define RESCUE_DEBT_MAX_BYTES (64 * MIB)
#define SLICE_RESCUE_BYTES (128 * KIB)

static void close_cursor(struct eviction *eviction)
{
    if (eviction->cursor != NULL)
        store_cursor_close(eviction->cursor);
    eviction->cursor = NULL;
}

void evict_stop(struct replica *replica)
{
    close_cursor(&replica->eviction);
    replica->eviction = (struct eviction){0};
}

static void begin(struct replica *replica, uint64_t floor)
{
    evict_stop(replica);
    replica->eviction.floor = floor;
    replica->eviction.cursor = store_cursor_open(replica->store, STORE_SCAN_LIVE, 0, floor);
}

/* Returns false when the slice has to end, having arranged for the next. */
static bool next_item(struct replica *replica, struct store_entry *found)
{
    enum store_step step = store_cursor_next(replica->eviction.cursor, found);

    if (step == STORE_STEP_END)
        close_cursor(&replica->eviction);
    replica->is_dirty = true;
    replica->node->is_busy |= step != STORE_STEP_WAIT;
    return step == STORE_STEP_RECORD;
}

/* A member's part. */

static void send_hints(struct replica *replica)
{
    struct buffer *hashes = &replica->node->scratch;
    struct store_entry found;

    buffer_clear(hashes);
    for (size_t i = 0; i < SLICE_ITEMS && next_item(replica, &found); i++) {
        if (found.was_read)
            encode_u64(hashes, found.hash);
    }

    bool is_last = replica->eviction.cursor == NULL;
    if (buffer_length(hashes) == 0 && !is_last)
        return;
    struct link *link =
        message_begin(replica, replica->range.members[0], MESSAGE_HINTS, replica->session);
    if (link == NULL)
        return;
    encode_u64(&link->output, replica->eviction.floor);
    encode_u8(&link->output, is_last);
    buffer_append(&link->output, buffer_slice(hashes));
    link_end(link);
}

static void assist(struct replica *replica)
{
    uint64_t floor = replica->intake.lead.evicting_floor;

    if (floor == 0 && replica->eviction.floor != 0)
        evict_stop(replica);
    if (floor != replica->eviction.floor)
        begin(replica, floor);
    if (replica->eviction.cursor != NULL)
        send_hints(replica);
}

/* The head's part. */

void evict_receive_hints(struct replica *replica, struct message *message)
{
    int position = map_range_position(&replica->range, message->from);
    uint64_t floor = decode_u64(message->body);
    bool is_last = decode_u8(message->body);

    if (!replica_is_head(replica) || position <= 0 || floor == 0 ||
        floor != replica->eviction.floor)
        return;
    while (decoder_has_more(message->body)) {
        uint64_t hash = decode_u64(message->body);
        if (span_has(replica->span, hash))
            store_mark_read(replica->store, hash);
    }
    if (is_last)
        replica->eviction.hints_awaited &= ~(1U << position);
}

/* A writer, or a joiner that is smaller than the members. */
static bool someone_needs_room(const struct replica *replica)
{
    return !list_is_empty(&replica->crowded) || commit_space(replica).is_tight;
}

/* A period lasts while a quarter of the node's capacity is appended. Rescues of this period and the
 * last are recent. */
static void advance_rescue_clock(struct node *node, const struct volume_stats *volume,
                                 uint64_t next_version)
{
    struct rescue_clock *clock = &node->rescue_clock;
    uint64_t elapsed_bytes = volume->appended_bytes - clock->period_bytes;
    uint64_t period_bytes = volume->capacity_bytes / RESCUE_PERIODS;

    if (elapsed_bytes < period_bytes && clock->period_version != 0)
        return;
    clock->recent_version = elapsed_bytes < 2 * period_bytes ? clock->period_version : 0;
    if (clock->recent_version == 0)
        clock->recent_version = next_version;
    clock->period_version = next_version;
    clock->period_bytes = volume->appended_bytes;
}

/* A range that is seldom written appends to a segment that is already old, and may be the next to
 * go. An item that was rescued into it has then had no time to be read again. */
static bool has_earned_rescue(const struct replica *replica, const struct store_entry *found)
{
    const struct record *record = &found->record;

    return found->was_read || ((record->item.marks & ITEM_FETCHED) &&
                               record->version >= replica->node->rescue_clock.recent_version &&
                               store_record_bytes(record) <= commit_space(replica).spare_bytes);
}

/* Items that are read come in runs, so a long run may be kept whole. But while room is needed, a
 * quarter has to go in the long term, however well it is read. A range that holds less than its
 * share of the node may keep as much as one that holds all of it: the room lies in the others. */
static bool deserves_rescue(const struct replica *replica, const struct store_entry *found,
                            const struct volume_stats *volume)
{
    uint64_t share_bytes = volume->log_bytes / replica->node->replica_count;
    uint64_t run_bytes = max_u64(store_count(replica->store).bytes, share_bytes) / 2;

    return has_earned_rescue(replica, found) &&
           (!someone_needs_room(replica) ||
            replica->rescue_debt_bytes < min_u64(run_bytes, RESCUE_DEBT_MAX_BYTES));
}

/* The cursor has just found the record live, under the lock, so this cannot undo a later write. */
static void rescue(struct replica *replica, const struct store_entry *found, uint64_t version)
{
    struct eviction *eviction = &replica->eviction;
    struct entry entry = {.has_record = true, .record = found->record};

    entry.record.version = version;
    entry.record.item.marks |= ITEM_FETCHED;
    versions_take(&replica->node->versions, version);
    eviction->rescued_bytes += store_record_bytes(&entry.record);
    if (someone_needs_room(replica))
        replica->rescue_debt_bytes += store_record_bytes(&entry.record);
    eviction->rescued_through = version;
    core_note_record(replica->node, store_record_bytes(&entry.record));
    replica->evicted.rescues++;
    replica->node->rescues++;
    replica_append(replica, &entry, found->hash, (struct slice){0});
}

static void condemn(struct replica *replica, const struct store_entry *found)
{
    const struct node_hooks *hooks = &replica->node->hooks;
    struct eviction *eviction = &replica->eviction;
    bool was_read = found->was_read || (found->record.item.marks & ITEM_FETCHED);

    replica->rescue_debt_bytes -= min_u64(
        replica->rescue_debt_bytes, store_record_bytes(&found->record) * RESCUED_FOR_EACH_EVICTED);
    eviction->tally.evictions++;
    eviction->tally.evicted_unfetched += !was_read;
    if (hooks->evicted != NULL)
        hooks->evicted(hooks->context, &found->record.item, was_read);
}

static void sift(struct replica *replica)
{
    struct node *node = replica->node;
    uint64_t limit_bytes = replica->eviction.rescued_bytes + SLICE_RESCUE_BYTES;
    struct store_entry found;
    struct volume_stats volume;

    volume_get_stats(node->volume, &volume);
    for (size_t i = 0; i < SLICE_ITEMS && replica->eviction.rescued_bytes < limit_bytes; i++) {
        uint64_t version = versions_prepare(&node->versions, node->number, replica->applied);
        if (version == 0 || !next_item(replica, &found))
            return;
        advance_rescue_clock(node, &volume, version);
        if (deserves_rescue(replica, &found, &volume))
            rescue(replica, &found, version);
        else
            condemn(replica, &found);
    }
}

static void start_if_wanted(struct replica *replica)
{
    uint64_t floor = min_u64(commit_space(replica).wanted_floor, replica->applied + 1);

    if (floor <= store_watermark(replica->store)->floor)
        return;
    begin(replica, floor);
    replica->eviction.hints_awaited = (1U << replica->range.member_count) - 2;
    replica->eviction.hints_until_ms = replica->node->now_ms + HINTS_WAIT_MS;
}

static void lead(struct replica *replica)
{
    struct eviction *eviction = &replica->eviction;

    if (eviction->floor == 0)
        start_if_wanted(replica);
    if (eviction->floor == 0 || (eviction->hints_awaited != 0 &&
                                 !core_time_has_come(replica->node, eviction->hints_until_ms)))
        return;
    /* Rescues take no part of the writers' window, so only one slice is in flight at a time. */
    if (eviction->cursor != NULL && eviction->rescued_through <= replica_committed(replica))
        sift(replica);
    if (eviction->cursor != NULL)
        return;

    struct note note = replica_note(replica);
    if (replica_append_watermark(replica, eviction->floor, &note)) {
        tally_add(&replica->evicted, &eviction->tally);
        replica->node->evictions += eviction->tally.evictions;
        evict_stop(replica);
    }
}

void evict_advance(struct replica *replica)
{
    /* This node's -M does not come into it: only a member without -M ever names a floor. */
    if (!replica_is_established(replica) || replica->is_merging ||
        store_status(replica->store) == STORE_FAILED)
        return;
    if (replica_is_head(replica))
        lead(replica);
    else
        assist(replica);
}
