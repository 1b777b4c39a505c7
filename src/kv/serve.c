#include "kv/serve.h"

#include "kv/decide.h"
#include "kv/write.h"
#include "node/layout.h"
#include "node/state.h"

/* Ops are looked up together, so that their cache misses overlap. */
enum { CHUNK_OPS = 32 };

static void fetched(struct store_wait *wait)
{
    struct op *op = CONTAINER_OF(wait, struct op, wait);

    list_remove(&op->entry);
    list_append(&op->node->submitted, &op->entry);
    op->node->is_busy = true;
}

static void await_commit(struct replica *replica, struct op *op, struct list *queue)
{
    if (op->depends <= replica_committed(replica))
        core_finish(op, op->outcome);
    else
        list_append(queue, &op->entry);
}

/* Puts the op wherever the verdict says that it has to wait. */
static void file(struct replica *replica, struct op *op, enum verdict verdict)
{
    switch (verdict) {
    case VERDICT_DONE:
        core_finish(op, op->outcome);
        break;
    case VERDICT_READ:
        await_commit(replica, op, &replica->reads);
        break;
    case VERDICT_WRITTEN:
        replica->window_bytes += op->window_bytes;
        replica->window_records++;
        core_note_record(replica->node, op->window_bytes);
        list_append(&replica->writes, &op->entry);
        break;
    case VERDICT_UNREADY:
        list_append(&replica->unready, &op->entry);
        break;
    case VERDICT_THROTTLED:
        list_append(&replica->crowded, &op->entry);
        replica->is_dirty = true; /* to pass its demand on */
        break;
    case VERDICT_COLD:
        list_append(&replica->node->fetching, &op->entry);
        break;
    }
}

/* A flush must cover no more than its front meant it to, or a key could be flushed twice. */
static bool is_too_wide(const struct replica *replica, const struct op *op)
{
    return op->request.command == COMMAND_FLUSH && replica_is_head(replica) &&
           op->chain_version == replica->range.version &&
           (op->hash != replica->span.first || op->request.delta < span_last(replica->span));
}

static void serve(struct node *node, struct replica *replica, struct op *op)
{
    op->node = node;
    op->wait.done = fetched;
    if (replica == NULL) {
        core_finish(op, OP_MISDIRECTED);
    } else if (is_too_wide(replica, op)) {
        node->wanted_split = replica->span;
        node->wants_split = node->layout_is_pending = true;
        list_append(&replica->unready, &op->entry);
    } else {
        file(replica, op, decide(replica, op, list_is_empty(&replica->crowded)));
    }
}

static void serve_chunk(struct node *node)
{
    struct op *ops[CHUNK_OPS];
    struct replica *replicas[CHUNK_OPS];
    struct store_hint hints[CHUNK_OPS];
    size_t count = 0;
    size_t hint_count = 0;

    for (; count < CHUNK_OPS && !list_is_empty(&node->submitted); count++) {
        struct op *op = ops[count] = op_of(node->submitted.next);
        list_remove(&op->entry);
        struct replica *replica = replicas[count] = layout_find(node, op->hash);
        if (replica != NULL && replica->is_loaded && command_has_key(op->request.command))
            hints[hint_count++] =
                (struct store_hint){replica->store, op->hash, !item_is_blind_write(&op->request)};
    }
    if (hint_count > 0)
        store_prefetch(hints, hint_count);
    for (size_t i = 0; i < count; i++)
        serve(node, replicas[i], ops[i]);
}

void serve_submitted(struct node *node)
{
    while (!list_is_empty(&node->submitted))
        serve_chunk(node);
}

void serve_waiting(struct replica *replica)
{
    if (replica_is_head(replica) && replica_is_established(replica))
        decide_due_flush(replica);

    while (!list_is_empty(&replica->crowded)) {
        struct op *op = op_of(replica->crowded.next);
        replica->demand_bytes = 0;
        enum verdict verdict = decide(replica, op, true);
        if (verdict == VERDICT_THROTTLED)
            break;
        list_remove(&op->entry);
        file(replica, op, verdict);
    }

    struct list unready;
    list_init(&unready);
    if (replica->should_retry)
        list_append_all(&unready, &replica->unready);
    replica->should_retry = false;
    while (!list_is_empty(&unready))
        serve(replica->node, replica, op_of(list_pop(&unready)));
}

static void take_write(struct replica *replica, struct op *op)
{
    list_remove(&op->entry);
    replica->window_bytes -= op->window_bytes;
    replica->window_records--;
}

void serve_release(struct replica *replica)
{
    uint64_t committed = replica_committed(replica);

    LIST_EACH(at, &replica->writes) {
        if (op_of(at)->depends > committed)
            break;
        take_write(replica, op_of(at));
        core_finish(op_of(at), OP_ANSWERED);
    }
    LIST_EACH(at, &replica->reads) {
        if (op_of(at)->depends > committed)
            continue;
        list_remove(at);
        core_finish(op_of(at), OP_ANSWERED);
    }
}

void serve_interrupt(struct replica *replica)
{
    struct list *submitted = &replica->node->submitted;

    LIST_EACH(at, &replica->writes) {
        take_write(replica, op_of(at));
        core_finish(op_of(at), OP_INTERRUPTED);
    }
    list_append_all(submitted, &replica->reads);
    list_append_all(submitted, &replica->crowded);
    list_append_all(submitted, &replica->unready);
}

static void expire(struct replica *replica, struct list *queue, enum status status)
{
    const struct node *node = replica->node;
    uint64_t moving_until_ms = queue == &replica->crowded ? node->moving_until_ms : 0;
    bool is_hopeless = write_is_hopeless(replica);

    LIST_EACH(at, queue) {
        struct op *op = op_of(at);
        if (!op_is_overdue(op, node->now_ms, moving_until_ms) && !is_hopeless)
            continue;
        if (queue == &replica->writes)
            take_write(replica, op);
        else
            list_remove(at);
        core_fail(op, is_hopeless ? STATUS_DISK_FAILED : status);
    }
}

void serve_expire(struct replica *replica)
{
    expire(replica, &replica->unready, STATUS_TIMED_OUT);
    expire(replica, &replica->crowded, STATUS_TIMED_OUT);
    expire(replica, &replica->reads, STATUS_TIMED_OUT);
    /* Writes keep their place in the window, which bounds what a stuck chain can pile up. Their
     * fronts time them out. */
    if (write_is_hopeless(replica))
        expire(replica, &replica->writes, STATUS_TIMED_OUT);
}
