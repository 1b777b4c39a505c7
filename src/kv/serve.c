#include "kv/serve.h"

#include "kv/decide.h"
#include "kv/write.h"

/* Ops are looked up together, so that their cache misses overlap. */
enum { CHUNK_OPS = 32 };

void serve_init(struct node_queues *queues)
{
    list_init(&queues->submitted);
    list_init(&queues->fetching);
    list_init(&queues->mailboxes);
}

void serve_init_range(struct range_queues *queues)
{
    list_init(&queues->unready);
    list_init(&queues->throttled);
    list_init(&queues->writes);
    list_init(&queues->reads);
}

void serve_free(struct node_queues *queues)
{
    list_append_all(&queues->submitted, &queues->fetching);
    while (!list_is_empty(&queues->submitted))
        op_free(op_of(list_pop(&queues->submitted)));
}

/* Stages an op, which is in no list, in its mailbox. */
static void finish(struct op *op, enum op_outcome outcome)
{
    struct mailbox *mailbox = op->mailbox;

    if (mailbox == NULL) {
        op_free(op);
        return;
    }
    op->outcome = outcome;
    if (list_is_empty(&mailbox->staged))
        list_append(&op->kv->queues.mailboxes, &mailbox->entry);
    list_append(&mailbox->staged, &op->entry);
}

void serve_publish(struct kv *kv)
{
    while (!list_is_empty(&kv->queues.mailboxes))
        mailbox_publish(CONTAINER_OF(list_pop(&kv->queues.mailboxes), struct mailbox, entry));
}

static void fetched(struct store_wait *wait)
{
    struct op *op = CONTAINER_OF(wait, struct op, wait);

    list_remove(&op->entry);
    list_append(&op->kv->queues.submitted, &op->entry);
    op->kv->site->turn.is_busy = true;
}

/* Finishes the op, or puts it where the verdict says that it has to wait. */
static void act_on(struct kv_range *range, struct op *op, enum verdict verdict)
{
    struct range_queues *queues = &range->queues;

    assert(verdict != VERDICT_PROCEED);
    if (verdict == VERDICT_DONE ||
        (verdict == VERDICT_READ && op->depends <= replica_committed(&range->replica))) {
        finish(op, op->outcome);
    } else if (verdict == VERDICT_READ) {
        list_append(&queues->reads, &op->entry);
    } else if (verdict == VERDICT_WRITTEN) {
        queues->window_bytes += op->window_bytes;
        queues->window_records++;
        list_append(&queues->writes, &op->entry);
    } else if (verdict == VERDICT_THROTTLED) {
        list_append(&queues->throttled, &op->entry);
        replica_schedule(&range->replica, false); /* to pass its demand for room on */
    } else {
        list_append(verdict == VERDICT_COLD ? &range->kv->queues.fetching : &queues->unready,
                    &op->entry);
    }
}

/* A flush must cover no more than its front meant it to, or a key could be flushed twice. */
static bool is_too_wide(const struct replica *replica, const struct op *op)
{
    return op->request.command == COMMAND_FLUSH && replica_is_head(replica) &&
           op->chain_version == replica->place.range.version &&
           (op->hash != replica->span.first || op->request.last_hash < span_last(replica->span));
}

static void serve(struct kv *kv, struct replica *replica, struct op *op)
{
    op->kv = kv;
    op->wait.done = fetched;
    if (replica == NULL) {
        finish(op, OP_MISDIRECTED);
        return;
    }

    struct kv_range *range = kv_range_of(replica);
    if (is_too_wide(replica, op)) {
        kv->queues.wants_split = true;
        kv->queues.wanted_split = replica->span;
        act_on(range, op, VERDICT_UNREADY);
    } else {
        act_on(range, op, decide(range, op, list_is_empty(&range->queues.throttled)));
    }
}

static void serve_chunk(struct kv *kv)
{
    struct op *ops[CHUNK_OPS];
    struct replica *replicas[CHUNK_OPS];
    struct store_hint hints[CHUNK_OPS];
    size_t count = 0;
    size_t hint_count = 0;

    for (struct list *entry; count < CHUNK_OPS && (entry = list_pop(&kv->queues.submitted)) != NULL;
         count++) {
        struct op *op = ops[count] = op_of(entry);
        struct replica *replica = replicas[count] = site_replica(kv->site, op->hash);
        if (replica != NULL && replica_is_loaded(replica) && command_has_key(op->request.command))
            hints[hint_count++] =
                (struct store_hint){replica->store, op->hash, !item_is_blind_write(&op->request)};
    }
    if (hint_count > 0)
        store_prefetch(hints, hint_count);
    for (size_t i = 0; i < count; i++)
        serve(kv, replicas[i], ops[i]);
}

void serve_submitted(struct kv *kv)
{
    while (!list_is_empty(&kv->queues.submitted))
        serve_chunk(kv);
}

void serve_waiting(struct kv_range *range)
{
    struct replica *replica = &range->replica;
    struct range_queues *queues = &range->queues;

    if (replica_is_head(replica) && replica_is_established(replica))
        write_due_flush(range);

    replica->directives.demand_bytes = 0;
    while (!list_is_empty(&queues->throttled)) {
        struct op *op = op_of(queues->throttled.next);
        enum verdict verdict = decide(range, op, true);
        if (verdict == VERDICT_THROTTLED)
            break;
        list_remove(&op->entry);
        act_on(range, op, verdict);
    }

    struct list unready;
    list_init(&unready);
    if (queues->seen_changes != replica->changes)
        list_append_all(&unready, &queues->unready);
    queues->seen_changes = replica->changes;
    while (!list_is_empty(&unready))
        serve(range->kv, replica, op_of(list_pop(&unready)));
}

static void finish_write(struct range_queues *queues, struct op *op, enum op_outcome outcome)
{
    assert(queues->window_records > 0 && queues->window_bytes >= op->window_bytes);
    list_remove(&op->entry);
    queues->window_bytes -= op->window_bytes;
    queues->window_records--;
    finish(op, outcome);
}

void serve_committed(struct kv_range *range)
{
    uint64_t committed = replica_committed(&range->replica);

    LIST_EACH(at, &range->queues.writes) {
        if (op_of(at)->depends > committed)
            break;
        finish_write(&range->queues, op_of(at), OP_ANSWERED);
    }
    LIST_EACH(at, &range->queues.reads) {
        if (op_of(at)->depends > committed)
            continue;
        list_remove(at);
        finish(op_of(at), OP_ANSWERED);
    }
}

void serve_interrupt(struct kv_range *range)
{
    struct list *submitted = &range->kv->queues.submitted;

    LIST_EACH(at, &range->queues.writes)
        finish_write(&range->queues, op_of(at), OP_INTERRUPTED);
    assert(range->queues.window_bytes == 0);
    list_append_all(submitted, &range->queues.reads);
    list_append_all(submitted, &range->queues.throttled);
    list_append_all(submitted, &range->queues.unready);
    range->replica.directives.demand_bytes = 0;
}

static void expire(struct kv_range *range, struct list *queue, uint64_t moving_until_ms)
{
    bool is_hopeless = write_is_hopeless(range);

    LIST_EACH(at, queue) {
        struct op *op = op_of(at);
        if (!is_hopeless && !op_is_overdue(op, range->kv->site->turn.now_ms, moving_until_ms))
            continue;
        list_remove(at);
        act_on(range, op, verdict_refuse(op, is_hopeless ? STATUS_DISK_FAILED : STATUS_TIMED_OUT));
    }
}

void serve_expire(struct kv_range *range)
{
    struct range_queues *queues = &range->queues;

    expire(range, &queues->unready, 0);
    expire(range, &queues->throttled, range->kv->site->moving_until_ms);
    expire(range, &queues->reads, 0);
    /* An overdue write keeps its place in the window, which bounds what a stuck chain can pile up.
     * Its front times it out. */
    while (write_is_hopeless(range) && !list_is_empty(&queues->writes)) {
        struct op *op = op_of(queues->writes.next);
        op->reply = (struct reply){.status = STATUS_DISK_FAILED};
        finish_write(queues, op, OP_ANSWERED);
    }
}
