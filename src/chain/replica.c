#include "chain/replica.h"

#include "base/memory.h"
#include "chain/commit.h"
#include "chain/copy.h"
#include "chain/receiver.h"
#include "chain/reconfig.h"
#include "chain/sender.h"
#include "kv/evict.h"
#include "kv/serve.h"
#include "node/state.h"

/* A chain that takes longer than a lease to form may be waiting for the manager. */
enum { FROZEN_AFTER_TICKS = SUSPICION_MS / HEARTBEAT_MS };

static void destroy(void *object)
{
    struct replica *replica = object;

    retries_free(&replica->retries);
    buffer_free(&replica->intake.entries);
    buffer_free(&replica->outbox);
    buffer_free(&replica->batch);
    free(replica);
}

static void wait_done(struct store_wait *wait)
{
    struct replica *replica = CONTAINER_OF(wait, struct replica, wait);

    replica->stalled_ms = 0;
    replica_mark_dirty(replica);
}

struct replica *replica_new(struct node *node, struct store *store)
{
    struct replica *replica = memory_aligned(sizeof *replica);

    replica->node = node;
    replica->store = store;
    replica->span = store_span(store);
    replica->position = -1;
    replica->checked_epoch = node->map->epoch;
    replica->wait.done = wait_done;
    atomic_store(&replica->gate.store, store);
    list_init(&replica->unready);
    list_init(&replica->crowded);
    list_init(&replica->writes);
    list_init(&replica->reads);
    replica_mark_dirty(replica);
    return replica;
}

void replica_mark_dirty(struct replica *replica)
{
    replica->is_dirty = true;
    replica->should_retry = true;
    replica->node->is_busy = true;
}

static void set_gate(struct replica *replica, bool is_open)
{
    if (atomic_load(&replica->gate.opening) % 2 != is_open)
        atomic_fetch_add(&replica->gate.opening, 1);
}

void replica_stop(struct replica *replica)
{
    struct node *node = replica->node;

    set_gate(replica, false);
    replica->phase = PHASE_IDLE;
    if (replica->session != 0)
        replica->left_session = replica->session;
    replica->session = 0;
    replica->has_answered = replica->has_asked = replica->has_started = false;
    replica->is_merging = false;
    replica->caught_up = 0;
    free(replica->states);
    replica->states = NULL;
    reconfig_release_deletes(replica);

    receiver_open(replica, MAP_NO_NODE);
    sender_close(&replica->feed);
    buffer_clear(&replica->outbox);
    buffer_clear(&replica->batch);
    evict_stop(replica);
    serve_interrupt(replica);
    node->held_until_ms = max_u64(node->held_until_ms, replica->grants.until_ms);
    replica_mark_dirty(replica);
}

void replica_retire(struct replica *replica)
{
    replica_stop(replica);
    copy_stop(replica);
    list_append(&replica->node->retiring, &replica->entry);
    replica->node->view_is_stale = true;
}

void replica_collect_retired(struct node *node, bool all)
{
    LIST_EACH(at, &node->retiring) {
        struct replica *replica = CONTAINER_OF(at, struct replica, entry);
        if (all || replica->wait.pending == 0) {
            list_remove(at);
            reclaim_retire(&node->reclaim, replica, destroy);
        }
    }
}

static uint16_t tail_of(const struct map_range *range)
{
    return range->member_count == 0 ? MAP_NO_NODE : range->members[range->member_count - 1];
}

static void check_standing(struct replica *replica, const struct map_range *range, int position)
{
    bool was_given_up = range->generation > replica->checked_epoch;

    if (position < 0 || was_given_up)
        replica->is_survivor = false;
    /* Memory holds nothing worth the risk of bringing back what the range had deleted. */
    replica->is_obsolete |= was_given_up && replica->node->env.disk == NULL;
    replica->checked_epoch = replica->node->map->epoch;
}

void replica_place(struct replica *replica, const struct map_range *range)
{
    static const struct map_range nowhere = {.joiner = MAP_NO_NODE};
    const struct map_range *next = range == NULL ? &nowhere : range;
    uint16_t number = replica->node->number;
    int position = range == NULL ? -1 : map_range_position(range, number);
    bool is_joiner = range != NULL && range->joiner == number;

    /* A copy does not care what happens to the chain before the tail. */
    bool goes_on =
        is_joiner == replica->is_joiner && (is_joiner ? tail_of(next) == tail_of(&replica->range)
                                                      : next->version == replica->range.version);
    if (!goes_on) {
        replica_stop(replica);
        memset(replica->leases_ms, 0, sizeof replica->leases_ms);
    }
    if (range != NULL)
        check_standing(replica, range, position);
    replica->range = *next;
    replica->position = position;
    replica->placed_epoch = replica->node->map->epoch;
    replica->is_joiner = is_joiner;
    copy_place(replica);
    lease_refresh(replica);
    replica_mark_dirty(replica);
}

struct note replica_note(const struct replica *replica)
{
    return note_decode(store_watermark(replica->store)->item.value);
}

void replica_cut(struct replica *replica, uint64_t version, uint64_t purged)
{
    struct node *node = replica->node;

    copy_stop(replica);
    reconfig_release_deletes(replica);
    if (version != 0 && store_progress(replica->store).last <= version)
        return;
    if (version == 0 || !store_truncate(replica->store, version)) {
        /* The manager counts on a synced member's data until it has dropped that member. */
        if (replica->position >= 0 && replica->position < replica->range.synced_count) {
            replica->is_broken = true;
            return;
        }
        store_drop(replica->store);
        replica->store = store_create(node->volume, replica->span, purged);
        atomic_store(&replica->gate.store, replica->store);
        version = 0;
    }
    replica->is_loaded = replica->is_survivor = false;
    replica->stable = min_u64(replica->stable, version);
    replica->sync_goal = replica->sync_asked = 0;
    atomic_store(&replica->gate.committed, min_u64(replica_committed(replica), version));
    replica_mark_dirty(replica);
}

static void took_watermark(struct replica *replica)
{
    atomic_store(&replica->gate.flush_at, replica_note(replica).flush_at);
    /* What it frees can go only when it is stable. */
    replica->sync_goal = store_watermark(replica->store)->version;
    replica_mark_dirty(replica);
}

void replica_append(struct replica *replica, const struct entry *entry, uint64_t hash,
                    struct slice encoded)
{
    const struct record *record = &entry->record;

    if (replica_has_successor(replica) && replica->phase == PHASE_RUNNING &&
        record->version > replica->base) {
        if (encoded.length > 0)
            buffer_append(&replica->batch, encoded);
        else
            wire_encode_entry(&replica->batch, entry);
    }
    if (entry->has_origin) {
        struct retry_answer answer = {record->version, entry->reply};
        retries_add(&replica->retries, &entry->origin, &answer);
    }
    if (replica_has_term(replica))
        room_note_record(replica, record);
    store_append(replica->store, record, hash);
    /* Afterwards, or a reader could find neither a flush that is due nor its floor. */
    if (record->kind == RECORD_WATERMARK)
        took_watermark(replica);

    size_t bytes = store_record_bytes(record);
    replica->unsynced_bytes += bytes;
    replica->copy.unpaced_bytes += bytes;
    replica->applied = record->version;
    replica->node->has_appended = true;
    replica->is_dirty = true;
    store_write_if_large(replica->store);
}

bool replica_make_watermark(struct replica *replica, uint64_t floor, const struct note *note,
                            struct record *record)
{
    struct node *node = replica->node;

    if (!core_time_has_come(node, grants_drain_all(&replica->grants, node->now_ms)))
        return false;

    uint64_t version = versions_prepare(&node->versions, node->number, replica->applied);
    if (version == 0)
        return false;
    versions_take(&node->versions, version);
    buffer_clear(&node->scratch);
    note_encode(&node->scratch, note);
    *record = (struct record){
        .kind = RECORD_WATERMARK,
        .version = version,
        .floor = max_u64(min_u64(floor, version), store_watermark(replica->store)->floor),
        .item.value = buffer_slice(&node->scratch),
    };
    return true;
}

bool replica_append_watermark(struct replica *replica, uint64_t floor, const struct note *note)
{
    struct entry entry = {.has_record = true};

    if (!replica_make_watermark(replica, floor, note, &entry.record))
        return false;
    replica_append(replica, &entry, 0, (struct slice){0});
    return true;
}

static bool finish_loading(struct replica *replica)
{
    if (store_status(replica->store) == STORE_LOADING)
        return false;
    replica->is_loaded = true;
    replica->should_retry = true;
    replica->applied = store_progress(replica->store).last;
    replica->stalled_ms = 0;
    atomic_store(&replica->gate.flush_at, replica_note(replica).flush_at);
    return true;
}

static void open_once_formed(struct replica *replica)
{
    if (!replica_has_term(replica) || atomic_load(&replica->gate.opening) % 2 == 1)
        return;
    replica->is_survivor = true;
    replica->formed_ms = replica->node->now_ms;
    replica->should_retry = true;
    set_gate(replica, true);
}

void replica_advance(struct replica *replica)
{
    replica->is_dirty = false;
    if (!replica->is_loaded && !finish_loading(replica))
        return;
    receiver_apply(replica);
    reconfig_advance(replica);
    if (!replica->is_loaded)
        return;
    open_once_formed(replica);
    serve_waiting(replica);
    evict_advance(replica);

    commit_write(replica);
    sender_advance(replica);
    copy_advance(replica);
    commit_advance(replica);
}

void replica_tick(struct replica *replica)
{
    bool is_waiting = replica->position >= 0 && !replica_is_established(replica);

    replica->unsettled_ticks = is_waiting ? replica->unsettled_ticks + 1 : 0;
    if (replica->position < 0 ||
        replica_committed(replica) >= min_u64(replica->awaited, replica->applied)) {
        replica->awaited = replica->applied;
        replica->awaited_ms = replica->node->now_ms;
    }
    if (replica->is_loaded)
        store_set_frozen(replica->store, replica->unsettled_ticks > FROZEN_AFTER_TICKS);
    reconfig_tick(replica);
    replica->copy_is_probed = false;
    serve_expire(replica);
    replica_mark_dirty(replica);
}
