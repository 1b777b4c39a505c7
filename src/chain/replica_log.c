#include "chain/replica_log.h"

#include "chain/state.h"

enum {
    EVERYSEC_MS = 1000,
    /* --sync never still syncs now and then, since only what is stable can be compacted. */
    NEVER_MS = 30000,
};

#define UNSYNCED_MAX_BYTES (256 * MIB)

static void wait_done(struct store_wait *wait)
{
    struct replica *replica = CONTAINER_OF(wait, struct replica, log.wait);

    replica->log.stalled_ms = 0;
    replica_mark_dirty(replica);
}

void replica_log_init(struct replica *replica, struct store *store)
{
    replica->store = store;
    replica->log.wait.done = wait_done;
    atomic_store(&replica->gate.store, store);
}

struct watermark_value replica_log_watermark_value(const struct replica *replica)
{
    return watermark_value_decode(store_watermark(replica->store)->item.value);
}

static void publish_watermark(struct replica *replica)
{
    atomic_store(&replica->gate.flush_at, replica_log_watermark_value(replica).flush_at);
}

void replica_log_drop_gap(struct replica *replica)
{
    replica->log.applied = store_progress(replica->store).last;
}

bool replica_log_open(struct replica *replica)
{
    if (replica_is_loaded(replica))
        return true;
    if (store_status(replica->store) == STORE_LOADING)
        return false;
    replica->log.state = LOG_OPEN;
    replica->log.stalled_ms = 0;
    replica->changes++;
    replica_log_drop_gap(replica);
    publish_watermark(replica);
    return true;
}

uint64_t replica_log_cut(struct replica *replica, uint64_t version, uint64_t purged)
{
    assert(replica_is_loaded(replica) && !replica_is_running(replica));
    if (version != 0 && store_progress(replica->store).last <= version)
        return UINT64_MAX;
    if (version == 0 || !store_truncate(replica->store, version)) {
        /* The manager counts on a synced member's data until it has dropped that member. */
        if (replica_is_member(replica) &&
            replica->place.position < replica->place.range.synced_count) {
            replica->log.state = LOG_DIVERGED;
            return UINT64_MAX;
        }
        store_drop(replica->store);
        replica_log_init(replica, store_create(replica->site->volume, replica->span, purged));
        version = 0;
    }
    replica->log.state = LOG_LOADING;
    replica->log.sync_goal = replica->log.sync_asked = 0;
    replica_mark_dirty(replica);
    return version;
}

/* Appending. */

struct record replica_log_make_watermark(struct replica *replica, uint64_t version, uint64_t floor,
                                         const struct watermark_value *value)
{
    struct buffer *encoded = &replica->site->scratch;

    buffer_clear(encoded);
    watermark_value_encode(encoded, value);
    return (struct record){
        .kind = RECORD_WATERMARK,
        .version = version,
        .floor = max_u64(min_u64(floor, version), store_watermark(replica->store)->floor),
        .item.value = buffer_slice(encoded),
    };
}

static void append_watermark(struct replica *replica, const struct record *watermark)
{
    if (replica_has_term(replica))
        replica->handler->watermark(replica, watermark);
    store_append(replica->store, watermark, 0);
    /* In this order, or a reader could miss both a flush that is due and the floor that ends it. */
    publish_watermark(replica);
    replica->log.sync_goal = watermark->version; /* it frees room only once it is stable */
    replica_mark_dirty(replica);
}

static void append_record(struct replica *replica, const struct record *record, uint64_t hash)
{
    struct site *site = replica->site;
    size_t bytes = store_record_bytes(record);

    if (record->kind == RECORD_WATERMARK) {
        append_watermark(replica, record);
    } else {
        site->turn.has_client_writes |= replica_has_term(replica);
        store_append(replica->store, record, hash);
    }
    if (bytes > SMALL_VALUE_MAX_BYTES)
        atomic_store_explicit(&site->moving_until_ms, site->turn.now_ms + VALUES_MOVING_MS,
                              memory_order_relaxed);
    replica->log.appended_bytes += bytes;
    site->turn.appended_bytes += bytes;
    replica_schedule(replica, false);
    store_write_if_large(replica->store);
}

void replica_log_append(struct replica *replica, const struct entry *entry, uint64_t hash,
                        struct slice encoded)
{
    uint64_t version = entry->record.version;

    assert(replica_is_loaded(replica) && version > replica->log.applied);
    if (entry->has_record) {
        if (replica_has_successor(replica) && replica_is_running(replica) &&
            version > replica->reconfig.base) {
            if (encoded.length > 0)
                buffer_append(&replica->outbox.batch, encoded);
            else
                entry_encode(&replica->outbox.batch, entry);
        }
        if (entry->has_origin)
            retries_add(&replica->retries, &entry->origin,
                        &(struct retry_answer){version, entry->reply});
        append_record(replica, &entry->record, hash);
    }
    replica->log.applied = version;
}

/* Writing and syncing. A store's progress is in records, but the log may reach past the last. */

uint64_t replica_log_written(const struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);

    return progress.written >= progress.last ? replica->log.applied : progress.written;
}

uint64_t replica_log_synced(const struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);

    return progress.synced >= progress.last ? replica->log.applied : progress.synced;
}

/* Until its dirty flag is on the device, a member that lost unsynced records would not know it at
 * its next start, and its chain could go on from it alone. */
static bool must_sync_to_commit(const struct site *site)
{
    return site->sync == SYNC_ALWAYS ||
           (!site->versions.durably_dirty && site->env.disk != NULL && !site->is_lone);
}

uint64_t replica_log_durable(const struct replica *replica)
{
    return must_sync_to_commit(replica->site) ? replica_log_synced(replica)
                                              : replica_log_written(replica);
}

static bool sync_is_due(const struct replica *replica, uint64_t synced)
{
    const struct replica_log *log = &replica->log;
    const struct site *site = replica->site;
    uint64_t period_ms = site->sync == SYNC_NEVER ? NEVER_MS : EVERYSEC_MS;

    /* Periods are the same for all ranges, so that their syncs share the disk's flushes. */
    return must_sync_to_commit(site) || synced < log->sync_goal ||
           log->appended_bytes - log->sync_bytes > UNSYNCED_MAX_BYTES ||
           site->turn.now_ms / period_ms != log->sync_ms / period_ms;
}

void replica_log_write(struct replica *replica, bool is_wanted)
{
    struct replica_log *log = &replica->log;
    struct store_progress progress = store_progress(replica->store);

    if (progress.written < progress.last) {
        store_write(replica->store);
        progress = store_progress(replica->store);
    }
    if (progress.synced >= progress.written) {
        log->sync_ms = replica->site->turn.now_ms;
    } else if (is_wanted || sync_is_due(replica, progress.synced)) {
        store_sync(replica->store);
        log->sync_asked = progress.written;
        log->sync_bytes = log->appended_bytes;
        log->sync_ms = replica->site->turn.now_ms;
    }
}

void replica_log_sync_soon(struct replica *replica)
{
    replica->log.sync_goal = replica->log.applied;
}

bool replica_log_poll_sync(struct replica *replica)
{
    uint64_t synced = store_progress(replica->store).synced;

    if (synced == replica->log.seen_synced)
        return false;
    replica->log.seen_synced = synced;
    replica->log.stalled_ms = 0;
    return true;
}

/* The limit on what it is waiting for, or 0 if it is not waiting. */
static uint64_t wait_limit_ms(const struct replica *replica)
{
    if (!replica_is_loaded(replica))
        return replica_is_joiner(replica) ? LOG_BACKGROUND_MAX_MS : LOG_LOADING_MAX_MS;
    if (replica->log.wait.pending > 0)
        return LOG_BLOCKING_MAX_MS;
    if (store_progress(replica->store).synced >= replica->log.sync_asked)
        return 0;
    return replica->site->sync == SYNC_ALWAYS ? LOG_BLOCKING_MAX_MS : LOG_BACKGROUND_MAX_MS;
}

void replica_log_tick(struct replica *replica)
{
    if (wait_limit_ms(replica) == 0)
        replica->log.stalled_ms = 0;
    else if (replica->log.stalled_ms == 0)
        replica->log.stalled_ms = replica->site->turn.now_ms;
}

uint64_t replica_log_stalled_past_ms(const struct replica *replica)
{
    uint64_t since_ms = replica->log.stalled_ms;
    uint64_t limit_ms = wait_limit_ms(replica);

    return since_ms != 0 && replica->site->turn.now_ms > since_ms + limit_ms ? limit_ms : 0;
}
