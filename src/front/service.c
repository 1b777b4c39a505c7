#include "front/service.h"

#include "base/memory.h"
#include "chain/wire.h"

enum { CHUNK_REQUESTS = 32 };

/* Past either bound a caller's requests are sent back for later. A whole frame past the second,
 * which only a caller that has stopped reading reaches, its link is closed. */
enum { CALLER_TASKS_MAX = 65536 };
#define CALLER_BYTES_MAX (64 * MIB)

struct caller {
    struct list entry;
    struct list in_unsent;
    struct front *front;
    struct link *link; /* NULL once closed; the caller goes when its last task is back */
    size_t task_count;
    size_t task_bytes;
    uint64_t offered_epoch;
    struct buffer replies; /* of this turn */
};

struct call {
    uint64_t tag;
    uint8_t flags;
    struct request request;
    uint64_t hash; /* of a request with no key */
    uint64_t chain_version;
    struct origin origin;
};

static void free_caller(struct caller *caller)
{
    list_remove(&caller->entry);
    buffer_free(&caller->replies);
    free(caller);
}

static void flush(struct caller *caller)
{
    buffer_append(link_begin(caller->link, FRAME_REPLIES), buffer_slice(&caller->replies));
    link_end(caller->link);
    buffer_clear(&caller->replies);
    list_remove(&caller->in_unsent);
}

void service_flush(struct front *front)
{
    while (!list_is_empty(&front->unsent_callers))
        flush(CONTAINER_OF(front->unsent_callers.next, struct caller, in_unsent));
}

static void respond(struct caller *caller, uint64_t tag, enum op_outcome outcome,
                    const struct reply *reply)
{
    struct buffer *out = &caller->replies;

    if (buffer_length(out) == 0)
        list_append(&caller->front->unsent_callers, &caller->in_unsent);
    encode_u64(out, tag);
    encode_u8(out, (uint8_t)outcome);
    if (outcome == OP_ANSWERED || outcome == OP_GRANTED)
        wire_encode_reply(out, reply);
    if (buffer_length(out) >= FRAME_BATCH_BYTES)
        flush(caller);
}

/* A front that is cut off from the manager learns of a change from the nodes that it calls. */
static void offer_map(struct caller *caller, const struct op *op)
{
    const struct map *map = caller->front->map;

    if (map == NULL || map->epoch == caller->offered_epoch ||
        (op->for_head && op->chain_version >= map_range_of(map, op->hash)->version))
        return;
    map_encode(link_begin(caller->link, FRAME_NEWER_MAP), map);
    link_end(caller->link);
    caller->offered_epoch = map->epoch;
}

void service_returned(struct front *front, struct task *task)
{
    struct caller *caller = task->caller;

    caller->task_count--;
    caller->task_bytes -= task->op.request.value.length;
    if (caller->link != NULL && task->op.outcome == OP_MISDIRECTED)
        offer_map(caller, &task->op);
    if (caller->link != NULL)
        respond(caller, task->caller_tag, task->op.outcome, &task->op.reply);
    else if (caller->task_count == 0)
        free_caller(caller);
    task->place = TASK_NOWHERE;
    task_free(&front->tasks, task);
}

static void pass_to_node(struct caller *caller, const struct call *call, uint64_t hash)
{
    struct front *front = caller->front;
    struct task *task = task_new(&front->tasks, &call->request, hash);
    struct op *op = &task->op;

    op->mailbox = &front->port.mailbox;
    op->deadline_ms = front->now_ms + front->request_timeout_ms;
    op->for_head = call->flags & WIRE_FOR_HEAD;
    op->wants_grant = call->flags & WIRE_WANTS_GRANT;
    if (op->for_head) {
        op->chain_version = call->chain_version;
        op->origin = call->origin;
    }
    task->caller = caller;
    task->caller_tag = call->tag;
    task->place = TASK_BOUND;
    list_append(&front->bound, &op->entry);
    caller->task_count++;
    caller->task_bytes += call->request.value.length;
}

static void serve(struct caller *caller, const struct call *call, const struct view_read *read)
{
    struct front *front = caller->front;
    enum view_result result = VIEW_NEEDS_NODE;
    struct reply reply;

    if (caller->task_count >= CALLER_TASKS_MAX ||
        caller->task_bytes + buffer_length(&caller->link->output) >= CALLER_BYTES_MAX) {
        respond(caller, call->tag, OP_MISDIRECTED, NULL);
        return;
    }
    if (read->gate != NULL && call->flags == 0)
        result = view_read(front->view, read, front->now, &reply);
    if (result == VIEW_ANSWERED)
        respond(caller, call->tag, OP_ANSWERED, &reply);
    else if (result == VIEW_NEEDS_HEAD)
        respond(caller, call->tag, OP_NEEDS_HEAD, NULL);
    else
        pass_to_node(caller, call,
                     command_has_key(call->request.command) ? read->hash : call->hash);
}

static bool decode_call(struct decoder *in, struct call *call, size_t value_max_bytes)
{
    call->tag = decode_u64(in);
    call->flags = decode_u8(in);
    wire_decode_request(in, &call->request);
    if (!command_has_key(call->request.command))
        call->hash = decode_u64(in);
    if (call->flags & WIRE_FOR_HEAD) {
        call->chain_version = decode_u64(in);
        wire_decode_origin(in, &call->origin);
    }
    return !in->failed && call->request.value.length <= value_max_bytes;
}

static bool serve_chunk(struct caller *caller, struct decoder *in)
{
    const struct view *view = caller->front->view;
    struct call calls[CHUNK_REQUESTS];
    struct view_read reads[CHUNK_REQUESTS];
    size_t count = 0;

    for (; count < CHUNK_REQUESTS && decoder_has_more(in); count++) {
        if (!decode_call(in, &calls[count], view->map->value_max_bytes))
            return false;
        reads[count].request = &calls[count].request;
    }
    view_prepare(view, reads, count);
    for (size_t i = 0; i < count; i++)
        serve(caller, &calls[i], &reads[i]);
    return true;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct caller *caller = link->owner;
    struct front *front = caller->front;

    front_enter(front);
    front->now_ms = clock_steady_ms(front->env.clock);
    bool is_sound = type == FRAME_REQUESTS && front->view->map != NULL &&
                    buffer_length(&link->output) < CALLER_BYTES_MAX + link->frame_max_bytes;
    while (is_sound && decoder_has_more(body))
        is_sound = serve_chunk(caller, body);
    front_leave(front);
    return is_sound;
}

static void on_closed(struct link *link, const char *reason)
{
    struct caller *caller = link->owner;

    log_debug(caller->front->env.log, "the front at %s has gone: %s", link->remote, reason);
    caller->link = NULL;
    list_remove(&caller->in_unsent);
    if (caller->task_count == 0)
        free_caller(caller);
}

void front_accept(struct front *front, struct link *link)
{
    static const struct link_handler handler = {.frame = on_frame, .closed = on_closed};
    struct caller *caller = memory_zeroed(1, sizeof *caller);

    caller->front = front;
    caller->link = link;
    list_init(&caller->in_unsent);
    list_append(&front->callers, &caller->entry);
    link->handler = &handler;
    link->owner = caller;
}

void service_free(struct front *front)
{
    LIST_EACH(at, &front->callers) {
        struct caller *caller = CONTAINER_OF(at, struct caller, entry);
        if (caller->link != NULL)
            link_close(caller->link);
        free_caller(caller);
    }
}
