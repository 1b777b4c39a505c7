/* A turn of the node: everything that happens between taking its lock and releasing it. */
#include "chain/commit.h"
#include "kv/serve.h"
#include "node/layout.h"
#include "node/port.h"
#include "node/state.h"

/* One round can make work for another, as when a commit opens the window. What is left after a
 * few waits for the next turn, so that the event loop is never kept for long. */
enum { ROUNDS_MAX = 2, AGE_PERIOD_MS = 1000, WORK_PAUSE_MS = 3 };

bool core_time_has_come(struct node *node, uint64_t at_ms)
{
    if (at_ms > node->now_ms)
        node->alarm_ms = min_u64(node->alarm_ms, at_ms);
    return at_ms <= node->now_ms;
}

void core_nudge_all(struct node *node)
{
    for (size_t i = 0; i < node->replica_count; i++)
        replica_mark_dirty(node->replicas[i]);
}

void core_finish(struct op *op, enum op_outcome outcome)
{
    struct mailbox *mailbox = op->mailbox;

    if (mailbox == NULL) {
        op_free(op);
        return;
    }
    op->outcome = outcome;
    if (list_is_empty(&mailbox->staged))
        list_append(&op->node->mailboxes, &mailbox->entry);
    list_append(&mailbox->staged, &op->entry);
}

void core_fail(struct op *op, enum status status)
{
    op->reply = (struct reply){.status = (uint8_t)status};
    core_finish(op, OP_ANSWERED);
}

static bool store_has_news(const struct replica *replica)
{
    if (!replica->is_loaded)
        return store_status(replica->store) != STORE_LOADING;
    return store_progress(replica->store).synced != replica->seen_synced;
}

/* Neither stores nor versions call back, so this looks at what the disk has changed. */
static void poll_disk(struct node *node)
{
    uint64_t reserved = node->versions.reserved;

    if (node->env.disk != NULL)
        node->env.disk->poll(node->env.disk);
    for (size_t i = 0; i < node->replica_count; i++) {
        if (node->versions.reserved != reserved || store_has_news(node->replicas[i]))
            replica_mark_dirty(node->replicas[i]);
    }
}

static void run_round(struct node *node)
{
    node->is_busy = false;
    if (node->layout_is_pending)
        layout_reconcile(node);
    serve_submitted(node);
    for (size_t i = 0; i < node->replica_count; i++) {
        if (node->replicas[i]->is_dirty)
            replica_advance(node->replicas[i]);
    }
}

static void publish(struct node *node)
{
    if (node->has_news) {
        node->has_news = false;
        membership_report_now(node->membership);
    }
    if (node->view_is_stale) {
        layout_publish(node);
        LIST_EACH(at, &node->ports) {
            struct mailbox *mailbox = &CONTAINER_OF(at, struct port, entry)->mailbox;
            mailbox->wake(mailbox->context);
        }
    }
    node->hooks.flush_links(node->hooks.context);
    while (!list_is_empty(&node->mailboxes))
        mailbox_publish(CONTAINER_OF(list_pop(&node->mailboxes), struct mailbox, entry));
}

static bool someone_waits_for_volume(const struct node *node)
{
    for (size_t i = 0; i < node->replica_count; i++) {
        const struct replica *replica = node->replicas[i];
        if (!replica->is_loaded || !list_is_empty(&replica->crowded) ||
            replica->intake.lead.demand_bytes > 0)
            return true;
    }
    return node->space.is_tight;
}

/* Writers do a slice in each of their turns, so they cannot outrun the work for long. Otherwise it
 * leaves most of the time to clients, unless one of them is waiting for it. */
static void work_on_volume(struct node *node)
{
    bool is_paced = node->has_clients && !node->has_appended && !someone_waits_for_volume(node);

    node->has_appended = false;
    if (is_paced && node->now_ms < node->work_due_ms)
        return;
    node->work_due_ms = 0;
    if (!volume_work(node->volume))
        return;
    node->work_due_ms = node->now_ms + WORK_PAUSE_MS;
    node->is_busy |= !node->has_clients;
}

/* After the replies are out. */
static void work_in_background(struct node *node)
{
    buffer_clear(&node->scratch);
    buffer_trim(&node->scratch);
    if (node->volume != NULL)
        work_on_volume(node);
    if (!node->view_is_stale)
        replica_collect_retired(node, false);
    if (reclaim_collect(&node->reclaim))
        core_time_has_come(node, node->now_ms + 1);
    if (node->volume != NULL)
        room_review(node);
}

static uint64_t next_due_ms(const struct node *node)
{
    if (node->is_busy)
        return node->now_ms;

    uint64_t due_ms = min_u64(node->alarm_ms, node->ticked_ms + HEARTBEAT_MS);
    return node->work_due_ms == 0 ? due_ms : min_u64(due_ms, node->work_due_ms);
}

static void run_turn(struct node *node)
{
    if (node->now_ms >= node->alarm_ms) {
        node->alarm_ms = UINT64_MAX;
        core_nudge_all(node);
    }
    poll_disk(node);
    for (unsigned round = 0; round == 0 || (round < ROUNDS_MAX && node->is_busy); round++)
        run_round(node);
    publish(node);
    work_in_background(node);
    poll_disk(node);
    node->is_busy |= (node->work_due_ms != 0 && someone_waits_for_volume(node)) ||
                     node->view_is_stale || node->has_news || !list_is_empty(&node->submitted) ||
                     !list_is_empty(&node->mailboxes);
}

void core_run_turn(struct node *node)
{
    run_turn(node);
    if (next_due_ms(node) < node->poll_due_ms) {
        node->poll_due_ms = 0;
        node->hooks.wake(node->hooks.context);
    }
}

void node_lock(struct node *node)
{
    pthread_mutex_lock(&node->mutex);
    node->now_ms = clock_steady_ms(node->env.clock);
    node->knows_the_time = expiry_clock_is_trusted(&node->clock);
    node->now = clock_unix_seconds(node->env.clock);
}

void node_unlock(struct node *node)
{
    core_run_turn(node);
    pthread_mutex_unlock(&node->mutex);
}

static void age(struct node *node)
{
    node->aged_ms = node->now_ms;
    for (size_t i = 0; i < node->replica_count; i++) {
        retries_age(&node->replicas[i]->retries);
        grants_age(&node->replicas[i]->grants, node->replicas[i]->applied);
    }
}

static void look_for_clients(struct node *node)
{
    node->has_clients = false;
    LIST_EACH(at, &node->ports)
        node->has_clients |=
            atomic_exchange(&CONTAINER_OF(at, struct port, entry)->was_used, false);
}

static void tick_clock(struct node *node)
{
    bool serves_alone = false;

    for (size_t i = 0; i < node->replica_count; i++)
        serves_alone |=
            replica_is_head(node->replicas[i]) && !replica_has_successor(node->replicas[i]);
    expiry_clock_tick(&node->clock, serves_alone);
}

static void tick(struct node *node)
{
    tick_clock(node);
    peers_tick(node);
    node->ticked_ms = node->now_ms;
    lease_drop_holds(node, false);
    look_for_clients(node);
    for (size_t i = 0; i < node->replica_count; i++)
        replica_tick(node->replicas[i]);
    if (node->now_ms >= node->aged_ms + AGE_PERIOD_MS)
        age(node);
    core_save_versions(node);
    node->layout_is_pending = true;
    membership_tick(node->membership);
}

uint32_t node_poll(struct node *node)
{
    node_lock(node);
    if (node->now_ms >= node->ticked_ms + HEARTBEAT_MS)
        tick(node);
    run_turn(node);
    node->poll_due_ms = max_u64(next_due_ms(node), node->now_ms);

    uint32_t wait_ms = (uint32_t)(node->poll_due_ms - node->now_ms);
    pthread_mutex_unlock(&node->mutex);
    return wait_ms;
}
