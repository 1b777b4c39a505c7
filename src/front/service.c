#include "front/service.h"

#include "base/memory.h"
#include "cluster/map/map_codec.h"
#include "item/item.h"
#include "kv/wire.h"

enum {
    CHUNK_REQUESTS = 32,
    KEEPALIVE_MS = 500, /* well within the silence after which a front hangs up */
    PARKED_CHECK_MS = 10,
    SLOW_LINK_MS = 250, /* to take a large value; other callers do not wait for such a link */
};

/* A get is parked while this much is waiting to go to its caller: the first for a large value, and
 * the second for any that takes more memory than the parked task would. */
#define UNSENT_LARGE_MAX_BYTES (128 * KIB)
#define UNSENT_MAX_BYTES (2 * MIB)

/* Past the first bound a caller's requests are sent back for later, and past the second its large
 * values. A front's own windows keep it far below both. Its link is closed if the second and a
 * whole frame are unsent, which only a caller that has stopped reading reaches. */
enum { CALLER_TASKS_MAX = 65536 };
#define CALLER_BYTES_MAX (64 * MIB)

struct caller {
    struct list entry;
    struct front *front;
    struct link *link; /* NULL once closed; the caller goes when its last task is back */
    size_t task_count;
    size_t task_bytes;
    size_t awaited_bytes;  /* that the node may copy into the replies of those tasks */
    struct list parked;    /* gets, in order */
    uint64_t keepalive_ms; /* when the next is due; 0 unless it is waiting for a large value */
    uint64_t offered_epoch;
    struct buffer replies; /* of this turn */
    uint64_t large_ms;     /* when it was last given a large value */
    bool has_new_output;   /* that was in this turn */
};

struct call {
    uint64_t tag;
    uint8_t flags;
    struct request request;
    uint64_t hash; /* of a request with no key */
    uint64_t chain_version;
    struct origin origin;
    bool is_last; /* in its frame */
};

static void free_caller(struct caller *caller)
{
    list_remove(&caller->entry);
    buffer_free(&caller->replies);
    free(caller);
}

static void flush(struct caller *caller)
{
    if (buffer_length(&caller->replies) == 0)
        return;
    buffer_append(link_begin(caller->link, FRAME_REPLIES), buffer_slice(&caller->replies));
    link_end(caller->link);
    buffer_clear(&caller->replies);
}

static void note_large_reply(struct caller *caller, size_t bytes)
{
    caller->large_ms = caller->front->now_ms;
    caller->front->callers_unsent_bytes += bytes;
}

static void encode_response(struct buffer *out, uint64_t tag, enum op_outcome outcome,
                            const struct reply *reply)
{
    encode_u64(out, tag);
    encode_u8(out, (uint8_t)outcome);
    if (outcome_has_reply(outcome))
        wire_encode_reply(out, reply);
}

static void respond(struct caller *caller, uint64_t tag, enum op_outcome outcome,
                    const struct reply *reply)
{
    if (outcome == OP_ANSWERED && reply->value.length > SMALL_VALUE_MAX_BYTES) {
        flush(caller);
        encode_response(link_begin_large(caller->link, FRAME_REPLIES, reply->value.length), tag,
                        outcome, reply);
        link_end(caller->link);
        caller->has_new_output = true;
        note_large_reply(caller, reply->value.length);
        return;
    }
    encode_response(&caller->replies, tag, outcome, reply);
    if (buffer_length(&caller->replies) >= FRAME_BATCH_BYTES)
        flush(caller);
}

static void respond_to_get(struct caller *caller, uint64_t tag, struct reply *reply,
                           size_t limit_bytes)
{
    bool fits = reply->value.length <= limit_bytes;

    if (!fits)
        reply->value = (struct slice){0};
    respond(caller, tag, fits ? OP_ANSWERED : OP_OVER_LIMIT, reply);
}

static size_t unsent_bytes(const struct caller *caller)
{
    return buffer_length(&caller->link->output) + caller->awaited_bytes;
}

/* Each link takes one large value at a time, and all of them half of what the worker's budget is.
 */
static bool has_room_for_large(const struct caller *caller)
{
    const struct front *front = caller->front;

    return unsent_bytes(caller) < UNSENT_LARGE_MAX_BYTES &&
           front->callers_unsent_bytes < front->budget.limit_bytes / 2;
}

static bool has_room_for(const struct caller *caller, size_t value_bytes)
{
    if (value_bytes > SMALL_VALUE_MAX_BYTES)
        return list_is_empty(&caller->parked) && has_room_for_large(caller);
    return value_bytes <= sizeof(struct task) ||
           buffer_length(&caller->link->output) < UNSENT_MAX_BYTES;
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

static struct task *open_task(struct caller *caller, const struct call *call, uint64_t hash)
{
    struct front *front = caller->front;
    struct buffer frame = call->is_last && call->request.value.length > BUFFER_KEPT_BYTES
                              ? link_take_frame(caller->link)
                              : (struct buffer){0};
    struct task *task = frame.memory != NULL
                            ? task_new_in(&front->tasks, &call->request, hash, frame)
                            : task_new(&front->tasks, &call->request, hash);
    struct op *op = &task->op;

    op->mailbox = &front->port.mailbox;
    op->for_head = call->flags & WIRE_FOR_HEAD;
    op->wants_grant = call->flags & WIRE_WANTS_GRANT;
    if (op->for_head) {
        op->chain_version = call->chain_version;
        op->origin = call->origin;
    }
    task->caller = caller;
    task->caller_tag = call->tag;
    task->caller_limit_bytes = request_limit_bytes(&call->request);
    caller->task_count++;
    caller->task_bytes += call->request.value.length;
    return task;
}

static void close_task(struct task *task)
{
    struct caller *caller = task->caller;

    caller->task_count--;
    caller->task_bytes -= task->op.request.value.length;
    task->place = TASK_NOWHERE;
    task_free(&caller->front->tasks, task);
}

static void park(struct task *task)
{
    task->place = TASK_PARKED;
    list_append(&task->caller->parked, &task->op.entry);
}

/* The node copies a get's value into its reply, so it may take a large one only once the get has
 * been parked, and its turn has come. */
static void pass_to_node(struct task *task)
{
    struct front *front = task->caller->front;
    struct op *op = &task->op;

    if (op->request.command == COMMAND_GET)
        op->request.limit_bytes = min_size(max_size(task->awaited_bytes, SMALL_VALUE_MAX_BYTES),
                                           task->caller_limit_bytes);
    op->deadline_ms = front->now_ms + front->request_timeout_ms + task_transfer_ms(task);
    task->place = TASK_BOUND;
    list_append(&front->bound, &op->entry);
}

void service_returned(struct task *task)
{
    struct caller *caller = task->caller;
    struct op *op = &task->op;

    caller->awaited_bytes -= task->awaited_bytes;
    task->awaited_bytes = 0;
    if (caller->link == NULL) {
        close_task(task);
        if (caller->task_count == 0)
            free_caller(caller);
        return;
    }
    if (op->outcome == OP_OVER_LIMIT && op->reply.value_bytes <= task->caller_limit_bytes) {
        task_note_large_value(task, &op->reply);
        park(task);
        return;
    }
    if (op->outcome == OP_MISDIRECTED)
        offer_map(caller, op);
    task_correct_marks(task, &op->reply);
    respond(caller, task->caller_tag, op->outcome, &op->reply);
    close_task(task);
}

static void unpark(struct caller *caller, struct task *task)
{
    struct front *front = caller->front;
    struct op *op = &task->op;
    struct view_read read = {&op->request, op->hash, view_gate(front->view, op->hash)};
    struct reply reply;

    if (read.gate != NULL && item_is_read(&op->request) && !op->for_head && !op->wants_grant &&
        view_read(front->view, &read, front->now, &reply) == VIEW_ANSWERED) {
        task_correct_marks(task, &reply);
        respond_to_get(caller, task->caller_tag, &reply, task->caller_limit_bytes);
        close_task(task);
        return;
    }
    task->awaited_bytes = with_room_to_grow(task->value_bytes);
    caller->awaited_bytes += task->awaited_bytes;
    note_large_reply(caller, task->awaited_bytes);
    pass_to_node(task);
}

static void serve_parked(struct caller *caller)
{
    struct front *front = caller->front;

    if (list_is_empty(&caller->parked) || !has_room_for_large(caller))
        return;
    front_enter(front);
    while (!list_is_empty(&caller->parked) && has_room_for_large(caller))
        unpark(caller, task_of(list_pop(&caller->parked)));
    front_leave(front);
}

static bool values_are_moving(const struct front *front)
{
    return port_moving_until_ms(&front->port) > front->now_ms;
}

/* A large value may take longer to arrive, to pass down its chain or to get its turn than a front
 * waits for a sign of life. A frame with no replies is one. */
static void keep_alive(struct caller *caller)
{
    uint64_t now_ms = caller->front->now_ms;

    if (caller->keepalive_ms > now_ms)
        return;
    if (caller->keepalive_ms != 0 && values_are_moving(caller->front)) {
        respond(caller, TAG_VALUES_MOVING, OP_MISDIRECTED, NULL);
    } else if (caller->keepalive_ms != 0) {
        (void)link_begin(caller->link, FRAME_REPLIES);
        link_end(caller->link);
    }
    caller->keepalive_ms = now_ms + KEEPALIVE_MS;
}

static bool waits_for_large_value(const struct caller *caller)
{
    return caller->task_bytes + caller->awaited_bytes > SMALL_VALUE_MAX_BYTES ||
           !list_is_empty(&caller->parked) || buffer_length(&caller->link->input) > 0 ||
           (caller->task_count > 0 && values_are_moving(caller->front));
}

static void count_unsent(struct front *front)
{
    front->now_ms = clock_steady_ms(front->env.clock);
    front->callers_unsent_bytes = 0;
    LIST_EACH(at, &front->callers) {
        const struct caller *caller = CONTAINER_OF(at, struct caller, entry);
        if (caller->link != NULL && front->now_ms < caller->large_ms + SLOW_LINK_MS)
            front->callers_unsent_bytes += unsent_bytes(caller);
    }
}

/* Returns as service_turn(). */
static uint32_t attend(struct caller *caller)
{
    if (!waits_for_large_value(caller)) {
        caller->keepalive_ms = 0;
        return FRONT_IDLE;
    }
    caller->front->now_ms = clock_steady_ms(caller->front->env.clock);
    keep_alive(caller);
    serve_parked(caller);
    return list_is_empty(&caller->parked) ? KEEPALIVE_MS : PARKED_CHECK_MS;
}

uint32_t service_turn(struct front *front)
{
    uint64_t wait_ms = FRONT_IDLE;
    struct list served;

    if (front->callers_unsent_bytes > 0)
        count_unsent(front);
    list_init(&served);
    LIST_EACH(at, &front->callers) {
        struct caller *caller = CONTAINER_OF(at, struct caller, entry);
        if (caller->link == NULL)
            continue;
        wait_ms = min_u64(wait_ms, attend(caller));
        flush(caller);
        if (caller->has_new_output) {
            list_remove(at);
            list_append(&served, at);
        }
        caller->has_new_output = false;
    }
    /* The links are written after this turn, and may then be empty with no event to say so. */
    if (wait_ms == PARKED_CHECK_MS && !list_is_empty(&served))
        wait_ms = 0;
    list_append_all(&front->callers, &served);
    return (uint32_t)wait_ms;
}

/* Returns false if the node has to answer. */
static bool serve_from_view(struct caller *caller, const struct call *call,
                            const struct view_read *read)
{
    struct front *front = caller->front;
    size_t limit_bytes = request_limit_bytes(&call->request);
    struct reply reply;
    enum view_result result = view_read(front->view, read, front->now, &reply);

    if (result == VIEW_NEEDS_NODE)
        return false;
    if (result == VIEW_NEEDS_HEAD) {
        respond(caller, call->tag, OP_NEEDS_HEAD, NULL);
    } else if (reply.value.length > limit_bytes || has_room_for(caller, reply.value.length)) {
        respond_to_get(caller, call->tag, &reply, limit_bytes);
    } else {
        struct task *task = open_task(caller, call, read->hash);
        task_note_large_value(task, &reply);
        park(task);
    }
    return true;
}

static void serve(struct caller *caller, const struct call *call, const struct view_read *read)
{
    if (caller->task_count >= CALLER_TASKS_MAX ||
        (call->request.value.length > SMALL_VALUE_MAX_BYTES &&
         caller->task_bytes >= CALLER_BYTES_MAX)) {
        respond(caller, call->tag, OP_MISDIRECTED, NULL);
        return;
    }
    if (read->gate != NULL && call->flags == 0 && serve_from_view(caller, call, read))
        return;
    pass_to_node(
        open_task(caller, call, command_has_key(call->request.command) ? read->hash : call->hash));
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
        origin_decode(in, &call->origin);
    }
    call->is_last = !decoder_has_more(in);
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
    while (!list_is_empty(&caller->parked))
        close_task(task_of(list_pop(&caller->parked)));
    if (caller->task_count == 0)
        free_caller(caller);
}

void front_accept(struct front *front, struct link *link)
{
    static const struct link_handler handler = {.frame = on_frame, .closed = on_closed};
    struct caller *caller = memory_zeroed(1, sizeof *caller);

    caller->front = front;
    caller->link = link;
    list_init(&caller->parked);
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
