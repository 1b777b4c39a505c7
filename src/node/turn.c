#include "node/turn.h"

#include "node/peer.h"
#include "node/port.h"
#include "node/state.h"

/* One round can make work for another, as when a commit opens the window. What is left after a
 * few waits for the next turn, so that the event loop is never kept for long. */
enum { ROUNDS_MAX = 2, AGE_PERIOD_MS = 1000, WORK_PAUSE_MS = 8 };

/* A slice of background work gets through many times as much of the log as this. */
enum { APPENDED_PER_SLICE_BYTES = 8 * KIB };

/* How soon a node asks for leases again while a read is waiting for one. */
enum { LEASE_RETRY_MS = 10 };

static bool store_has_progressed(const struct replica *replica)
{
    if (!replica_is_loaded(replica))
        return store_status(replica->store) != STORE_LOADING;
    return store_progress(replica->store).synced != replica->log.seen_synced;
}

/* Neither stores nor versions call back, so this looks at what the disk has changed. */
static void poll_disk(struct node *node)
{
    uint64_t reserved = node->site.versions.reserved;

    if (node->site.env.disk != NULL)
        node->site.env.disk->poll(node->site.env.disk);
    for (size_t i = 0; i < node->site.replica_count; i++) {
        if (node->site.versions.reserved != reserved ||
            store_has_progressed(node->site.replicas[i]))
            replica_mark_dirty(node->site.replicas[i]);
    }
}

static void run_round(struct node *node)
{
    node->site.turn.is_busy = false;
    if (node->layout.is_pending || node->kv.queues.wants_split)
        layout_reconcile(node);
    serve_submitted(&node->kv);
    for (size_t i = 0; i < node->site.replica_count; i++) {
        if (node->site.replicas[i]->is_dirty)
            replica_advance(node->site.replicas[i]);
    }
}

/* Heartbeats alone would let a short lease lapse now and then. So a node that may have to answer
 * reads asks for its leases ahead, and an idle one costs no more than its heartbeats. */
static uint64_t renewal_due_ms(const struct node *node)
{
    const struct turn *turn = &node->site.turn;

    if (list_is_empty(&node->site.neighbours) || (!turn->has_clients && !turn->wants_lease))
        return UINT64_MAX;
    return node->timers.renewed_ms + (turn->wants_lease ? LEASE_RETRY_MS : LEASE_RENEW_MS);
}

static void publish(struct node *node)
{
    if (node->site.turn.now_ms >= renewal_due_ms(node)) {
        node->timers.renewed_ms = node->site.turn.now_ms;
        node->site.turn.wants_lease = false;
        peers_renew_leases(node);
    }
    if (node->site.turn.report_is_due) {
        node->site.turn.report_is_due = false;
        membership_report_now(node->membership);
    }
    if (node->layout.view_is_stale) {
        layout_publish(node);
        LIST_EACH(at, &node->ports) {
            struct mailbox *mailbox = &CONTAINER_OF(at, struct port, entry)->mailbox;
            mailbox->wake(mailbox->context);
        }
    }
    node->hooks.flush_links(node->hooks.context);
    serve_publish(&node->kv);
}

static bool someone_waits_for_volume(const struct node *node)
{
    for (size_t i = 0; i < node->site.replica_count; i++) {
        const struct replica *replica = node->site.replicas[i];
        if (!replica_is_loaded(replica) || !list_is_empty(&node_range(node, i)->queues.throttled) ||
            replica->receiver.header.demand_bytes > 0)
            return true;
    }
    return node->site.room.own.is_tight;
}

/* Compaction and the like. A slice follows every few kilobytes of appends, so writers cannot outrun
 * it for long. Otherwise it is paced, to leave the time to clients, unless one waits for it. */
static void work_on_volume(struct node *node)
{
    bool is_paced = node->site.turn.has_clients &&
                    node->site.turn.appended_bytes < APPENDED_PER_SLICE_BYTES &&
                    !someone_waits_for_volume(node);

    if (is_paced && node->site.turn.now_ms < node->timers.work_due_ms)
        return;
    node->site.turn.appended_bytes = 0;
    node->timers.work_due_ms = 0;
    if (!volume_work(node->site.volume))
        return;
    node->timers.work_due_ms = node->site.turn.now_ms + WORK_PAUSE_MS;
    node->site.turn.is_busy |= !node->site.turn.has_clients;
}

/* After the replies are out. */
static void work_in_background(struct node *node)
{
    buffer_clear(&node->site.scratch);
    buffer_trim(&node->site.scratch);
    if (node->site.volume != NULL)
        work_on_volume(node);
    layout_collect(node);
    if (reclaim_collect(&node->reclaim))
        site_wait_until(&node->site, node->site.turn.now_ms + 1);
    if (node->site.volume != NULL)
        room_review(node);
}

static uint64_t next_due_ms(const struct node *node)
{
    if (node->site.turn.is_busy)
        return node->site.turn.now_ms;

    uint64_t due_ms = min_u64(node->site.turn.alarm_ms, node->timers.ticked_ms + HEARTBEAT_MS);
    due_ms = min_u64(due_ms, renewal_due_ms(node));
    return node->timers.work_due_ms == 0 ? due_ms : min_u64(due_ms, node->timers.work_due_ms);
}

static void run_turn(struct node *node)
{
    if (node->site.turn.now_ms >= node->site.turn.alarm_ms) {
        node->site.turn.alarm_ms = UINT64_MAX;
        site_mark_dirty(&node->site);
    }
    poll_disk(node);
    for (unsigned round = 0; round == 0 || (round < ROUNDS_MAX && node->site.turn.is_busy); round++)
        run_round(node);
    publish(node);
    work_in_background(node);
    poll_disk(node);
    node->site.turn.is_busy |= (node->timers.work_due_ms != 0 && someone_waits_for_volume(node)) ||
                               node->layout.view_is_stale || node->site.turn.report_is_due ||
                               !list_is_empty(&node->kv.queues.submitted) ||
                               !list_is_empty(&node->kv.queues.mailboxes);
}

void turn_run(struct node *node)
{
    run_turn(node);
    if (next_due_ms(node) < node->timers.poll_due_ms) {
        node->timers.poll_due_ms = 0;
        node->hooks.wake(node->hooks.context);
    }
}

void turn_lock(struct node *node)
{
    pthread_mutex_lock(&node->mutex);
    node->site.turn.now_ms = clock_steady_ms(node->site.env.clock);
    node->site.turn.knows_the_time = expiry_clock_is_trusted(&node->clock);
    node->site.turn.now = clock_unix_seconds(node->site.env.clock);
}

void node_begin_turn(struct node *node)
{
    turn_lock(node);
}

void node_end_turn(struct node *node)
{
    turn_run(node);
    pthread_mutex_unlock(&node->mutex);
}

static void look_for_clients(struct node *node)
{
    node->site.turn.has_clients = false;
    LIST_EACH(at, &node->ports)
        node->site.turn.has_clients |=
            atomic_exchange(&CONTAINER_OF(at, struct port, entry)->was_used, false);
}

static void tick_clock(struct node *node)
{
    enum clock_role role = CLOCK_BYSTANDER;

    for (size_t i = 0; i < node->site.replica_count && role != CLOCK_SOLE_MEMBER; i++) {
        const struct replica *replica = node->site.replicas[i];

        if (replica_is_head(replica) && !replica_has_successor(replica))
            role = CLOCK_SOLE_MEMBER;
        else if (replica_is_member(replica))
            role = CLOCK_MEMBER;
    }
    expiry_clock_tick(&node->clock, role);
}

static void tick(struct node *node)
{
    bool is_new_second = node->site.turn.now_ms >= node->timers.aged_ms + AGE_PERIOD_MS;

    tick_clock(node);
    look_for_clients(node);
    peers_tick(node);
    if (node->site.turn.has_clients)
        node->timers.renewed_ms = node->site.turn.now_ms; /* those heartbeats have asked */
    node->timers.ticked_ms = node->site.turn.now_ms;
    lease_prune_holds(&node->site);
    for (size_t i = 0; i < node->site.replica_count; i++)
        kv_range_tick(node_range(node, i), is_new_second);
    if (is_new_second)
        node->timers.aged_ms = node->site.turn.now_ms;
    site_save_versions(&node->site);
    node->layout.is_pending = true;
    membership_tick(node->membership);
}

uint32_t node_poll(struct node *node)
{
    turn_lock(node);
    if (node->site.turn.now_ms >= node->timers.ticked_ms + HEARTBEAT_MS)
        tick(node);
    run_turn(node);
    node->timers.poll_due_ms = max_u64(next_due_ms(node), node->site.turn.now_ms);

    uint32_t wait_ms = (uint32_t)(node->timers.poll_due_ms - node->site.turn.now_ms);
    pthread_mutex_unlock(&node->mutex);
    return wait_ms;
}
