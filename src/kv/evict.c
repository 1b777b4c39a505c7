#include "kv/evict.h"

#include "kv/write.h"

enum {
    SLICE_ITEMS = 512,
    HINTS_WAIT_MS = 1000, /* after which the head goes on without a slow member's */
    RESCUED_FOR_EACH_EVICTED = 3,
    RESCUE_PERIODS = 4,
    ROUTINE_MS = 60 * 60 * 1000,
};

#define RESCUE_DEBT_MAX_BYTES (64 * MIB)
#define SLICE_RESCUE_BYTES (128 * KIB)

static void close_cursor(struct evict_pass *pass)
{
    if (pass->cursor != NULL)
        store_cursor_close(pass->cursor);
    pass->cursor = NULL;
}

void evict_stop(struct kv_range *range)
{
    close_cursor(&range->eviction.pass);
    range->eviction.pass = (struct evict_pass){0};
    range->replica.directives.evicting_floor = 0;
}

static void begin(struct kv_range *range, uint64_t floor)
{
    assert(range->eviction.pass.floor == 0);
    range->eviction.pass.floor = floor;
    range->eviction.pass.cursor =
        store_cursor_open(range->replica.store, STORE_SCAN_LIVE, 0, floor);
}

/* Returns false when the slice has to end, having arranged for the next. */
static bool next_item(struct kv_range *range, struct store_entry *found)
{
    enum store_step step = store_cursor_next(range->eviction.pass.cursor, found);

    if (step == STORE_STEP_END)
        close_cursor(&range->eviction.pass);
    replica_schedule(&range->replica, step != STORE_STEP_WAIT);
    return step == STORE_STEP_RECORD;
}

/* The part of a member after the head. */

static void send_hints(struct kv_range *range)
{
    struct buffer *hashes = &range->replica.site->scratch;
    struct store_entry found;

    buffer_clear(hashes);
    for (size_t i = 0; i < SLICE_ITEMS && next_item(range, &found); i++) {
        if (found.was_read)
            encode_u64(hashes, found.hash);
    }

    bool is_last = range->eviction.pass.cursor == NULL;
    if (buffer_length(hashes) == 0 && !is_last)
        return;
    struct link *link = replica_message_head(&range->replica);
    if (link == NULL)
        return;
    encode_u64(&link->output, range->eviction.pass.floor);
    encode_u8(&link->output, is_last);
    buffer_append(&link->output, buffer_slice(hashes));
    link_end(link);
}

static void assist(struct kv_range *range)
{
    uint64_t floor = range->replica.receiver.header.evicting_floor;

    if (floor != range->eviction.pass.floor) {
        evict_stop(range);
        if (floor != 0)
            begin(range, floor);
    }
    if (range->eviction.pass.cursor != NULL)
        send_hints(range);
}

/* The head's part. */

void evict_receive_hints(struct kv_range *range, int position, struct decoder *body)
{
    uint64_t floor = decode_u64(body);
    bool is_last = decode_u8(body);

    if (floor == 0 || floor != range->eviction.pass.floor)
        return;
    while (decoder_has_more(body)) {
        uint64_t hash = decode_u64(body);
        if (span_has(range->replica.span, hash))
            store_mark_read(range->replica.store, hash);
    }
    if (is_last)
        range->eviction.pass.hints_awaited &= ~(1U << position);
}

/* A writer, or a joiner that is smaller than the members. */
static bool someone_needs_room(const struct kv_range *range)
{
    return !list_is_empty(&range->queues.throttled) || headroom_of(&range->replica).is_tight;
}

/* Rescues of this period and the last are recent. */
static void advance_period(struct evict_history *history, const struct volume_stats *volume,
                           uint64_t next_version)
{
    uint64_t elapsed_bytes = volume->appended_bytes - history->period_bytes;
    uint64_t period_bytes = volume->capacity_bytes / RESCUE_PERIODS;

    if (elapsed_bytes < period_bytes && history->period_version != 0)
        return;
    history->recent_version = elapsed_bytes < 2 * period_bytes ? history->period_version : 0;
    if (history->recent_version == 0)
        history->recent_version = next_version;
    history->period_version = next_version;
    history->period_bytes = volume->appended_bytes;
}

/* A recent rescue counts as a read. A range that is seldom written appends to a segment that is
 * already old and may be the next to go, so the item has had no time to be read again. */
static bool counts_as_read(const struct kv_range *range, const struct store_entry *found)
{
    const struct record *record = &found->record;

    return found->was_read ||
           ((record->item.marks & ITEM_FETCHED) &&
            record->version >= range->kv->evicted.recent_version &&
            store_record_bytes(record) <= headroom_of(&range->replica).spare_bytes);
}

/* While room is needed, a quarter of the bytes must go in the long run, however often they are
 * read. But items that are read come in long runs, so rescues may run ahead of evictions by half
 * the range, or for a small range by half an even share of the node. */
static bool deserves_rescue(const struct kv_range *range, const struct store_entry *found,
                            const struct volume_stats *volume)
{
    uint64_t share_bytes = volume->log_bytes / range->replica.site->replica_count;
    uint64_t run_bytes = max_u64(store_count(range->replica.store).bytes, share_bytes) / 2;

    return counts_as_read(range, found) &&
           (!someone_needs_room(range) ||
            range->eviction.rescue_debt_bytes < min_u64(run_bytes, RESCUE_DEBT_MAX_BYTES));
}

/* The cursor has just found the record live, under the lock, so this cannot undo a later write. */
static void rescue(struct kv_range *range, const struct store_entry *found, uint64_t version)
{
    struct eviction *eviction = &range->eviction;
    struct entry entry = {.has_record = true, .record = found->record};

    entry.record.version = version;
    entry.record.item.marks |= ITEM_FETCHED;
    eviction->pass.rescued_bytes += store_record_bytes(&entry.record);
    if (someone_needs_room(range))
        eviction->rescue_debt_bytes += store_record_bytes(&entry.record);
    eviction->pass.rescued_through = version;
    eviction->tally.rescues++;
    range->kv->evicted.rescues++;
    replica_propose(&range->replica, &entry, found->hash);
}

/* The item is left below the floor. */
static void count_evicted(struct kv_range *range, const struct store_entry *found)
{
    const struct kv_config *config = &range->kv->config;
    struct eviction *eviction = &range->eviction;
    bool was_read = found->was_read || (found->record.item.marks & ITEM_FETCHED);

    eviction->rescue_debt_bytes -= min_u64(
        eviction->rescue_debt_bytes, store_record_bytes(&found->record) * RESCUED_FOR_EACH_EVICTED);
    eviction->pass.tally.evictions++;
    eviction->pass.tally.evicted_unfetched += !was_read;
    if (config->evicted != NULL)
        config->evicted(config->context, &found->record.item, was_read);
}

static void scan_slice(struct kv_range *range)
{
    const struct evict_pass *pass = &range->eviction.pass;
    uint64_t limit_bytes = pass->rescued_bytes + SLICE_RESCUE_BYTES;
    struct store_entry found;
    struct volume_stats volume;

    volume_get_stats(range->replica.site->volume, &volume);
    for (size_t i = 0; i < SLICE_ITEMS && pass->rescued_bytes < limit_bytes; i++) {
        uint64_t version = replica_prepare_version(&range->replica);
        if (version == 0 || !next_item(range, &found))
            return;
        advance_period(&range->kv->evicted, &volume, version);
        if (deserves_rescue(range, &found, &volume))
            rescue(range, &found, version);
        else
            count_evicted(range, &found);
    }
}

static void start_if_wanted(struct kv_range *range)
{
    struct replica *replica = &range->replica;
    uint64_t floor = min_u64(headroom_of(replica).wanted_floor, replica->log.applied + 1);

    if (floor <= store_watermark(replica->store)->floor)
        return;
    begin(range, floor);
    replica->directives.evicting_floor = floor;
    range->eviction.pass.hints_awaited = (1U << replica->place.range.member_count) - 2;
    range->eviction.pass.hints_until_ms = replica->site->turn.now_ms + HINTS_WAIT_MS;
}

static void lead(struct kv_range *range)
{
    struct evict_pass *pass = &range->eviction.pass;

    if (pass->floor == 0)
        start_if_wanted(range);
    if (pass->floor == 0 ||
        (pass->hints_awaited != 0 && !site_wait_until(range->replica.site, pass->hints_until_ms)))
        return;
    /* Rescues take no part of the writers' window, so only one slice is in flight at a time. */
    if (pass->cursor != NULL && pass->rescued_through <= replica_committed(&range->replica))
        scan_slice(range);
    if (pass->cursor == NULL && write_watermark(range, pass->floor, kv_flush_at(range))) {
        tally_add(&range->eviction.tally, &pass->tally);
        range->kv->evicted.evictions += pass->tally.evictions;
        evict_stop(range);
    }
}

void evict_advance(struct kv_range *range)
{
    /* This node's -M does not come into it: only a member without -M ever names a floor. */
    if (!write_is_possible(range))
        return;
    if (replica_is_head(&range->replica))
        lead(range);
    else
        assist(range);
}

void evict_inherit(struct kv_range *range, const struct kv_range *parent)
{
    tally_add(&range->eviction.tally, &parent->eviction.tally);
}

/* Whether eviction is routine. */

void evict_set_routine(struct kv *kv)
{
    kv->evicted.last_ms = kv->site->turn.now_ms;
    kv->evicted.last_limit_bytes = volume_limit(kv->site->volume).bytes;
}

/* If the limit has risen much since, as on a disk that was full for a moment, the last eviction
 * says nothing of the cache as it is now. */
bool evict_is_routine(const struct kv *kv)
{
    uint64_t limit_bytes = volume_limit(kv->site->volume).bytes;

    return kv->evicted.last_ms != 0 && kv->site->turn.now_ms < kv->evicted.last_ms + ROUTINE_MS &&
           limit_bytes - limit_bytes / 8 <= kv->evicted.last_limit_bytes;
}

/* If not, an eviction is another member's doing, or that of a limit that was lowered. */
static bool is_filled_by_clients(const struct volume *volume)
{
    struct volume_limit limit = volume_limit(volume);
    struct room room = volume_room(volume);

    return !limit.is_exceeded && (room.bytes < limit.bytes / 6 || room.keys < limit.keys / 6);
}

void evict_see_watermark(struct kv_range *range, const struct record *watermark)
{
    if (watermark->floor == watermark->version)
        range->kv->evicted.last_ms = 0; /* a flush */
    else if (watermark->floor > store_watermark(range->replica.store)->floor &&
             is_filled_by_clients(range->replica.site->volume))
        evict_set_routine(range->kv);
}
