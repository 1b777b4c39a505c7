#include "front/remote.h"

#include "base/memory.h"
#include "cluster/map/map_codec.h"
#include "front/route.h"
#include "kv/wire.h"

enum { REDIAL_MS = 25 };

/* The values that are open at a node take its memory, and that of the rest of their chains. So each
 * link has a window for small ones, and one for large ones, which takes one of any size. */
struct send_window {
    size_t open_bytes;
    struct list queue; /* of the tasks that wait for room, in order */
};

#define WINDOW_USUAL_BYTES (1 * MIB)

struct remote {
    struct list entry;
    struct list in_unsent;
    struct front *front;
    uint64_t node_id;
    uint16_t number;

    struct link *link;       /* or NULL */
    uint64_t process_id;     /* 0 until it has greeted us */
    uint64_t quiet_since_ms; /* with something asked of it; 0 if nothing is */
    size_t input_bytes;      /* of the link, at the last check */
    size_t output_bytes;
    uint64_t redial_at_ms;
    struct list tasks;
    struct send_window windows[2]; /* for small values, and for large ones */
    uint64_t value_moved_ms;       /* when it last took a value, or gave a large one */
    uint64_t moving_until_ms;      /* it has said that it is storing large values */
    struct buffer requests;        /* of this turn */
};

static struct remote *remote_of(struct list *entry)
{
    return CONTAINER_OF(entry, struct remote, entry);
}

uint64_t remote_process_id(const struct remote *remote)
{
    return remote->process_id;
}

uint64_t remote_moving_until_ms(const struct remote *remote)
{
    return remote->moving_until_ms;
}

bool remote_is_down(const struct front *front, uint16_t number)
{
    const struct remote *remote = front->remotes == NULL ? NULL : front->remotes[number];

    return remote != NULL && front->now_ms < remote->redial_at_ms;
}

static struct send_window *window_of(struct remote *remote, const struct task *task)
{
    return &remote->windows[task->op.request.value.length > SMALL_VALUE_MAX_BYTES];
}

/* The value of a task that has been taken back may still be waiting in the link. */
static bool has_room(const struct remote *remote, const struct send_window *window,
                     const struct task *task)
{
    size_t budget_bytes = remote->front->budget.limit_bytes;
    size_t limit_bytes =
        max_size(budget_bytes / 16, min_size(budget_bytes / 2, WINDOW_USUAL_BYTES));

    return (window->open_bytes == 0 ||
            window->open_bytes + task->op.request.value.length <= limit_bytes) &&
           buffer_length(&remote->link->output) <=
               limit_bytes + remote->windows[0].open_bytes + remote->windows[1].open_bytes;
}

static void mark_unsent(struct remote *remote)
{
    if (list_is_empty(&remote->in_unsent))
        list_append(&remote->front->unsent_remotes, &remote->in_unsent);
}

static void end_frame(struct remote *remote)
{
    link_end(remote->link);
    remote->front->batch++;
}

static void flush(struct remote *remote)
{
    if (buffer_length(&remote->requests) == 0)
        return;
    buffer_append(link_begin(remote->link, FRAME_REQUESTS), buffer_slice(&remote->requests));
    end_frame(remote);
    buffer_clear(&remote->requests);
}

static void encode_task(struct front *front, struct buffer *out, struct task *task)
{
    const struct op *op = &task->op;

    encode_u64(out, task_tag(&front->tasks, task));
    encode_u8(out, (uint8_t)((op->for_head ? WIRE_FOR_HEAD : 0) |
                             (op->wants_grant ? WIRE_WANTS_GRANT : 0)));
    wire_encode_request(out, &op->request);
    if (!command_has_key(op->request.command))
        encode_u64(out, op->hash);
    if (op->for_head) {
        encode_u64(out, op->chain_version);
        origin_encode(out, &op->origin);
    }
}

static void transmit(struct remote *remote, struct task *task)
{
    struct front *front = remote->front;
    size_t value_bytes = task->op.request.value.length;

    task->place = TASK_AT_REMOTE;
    task->sent_ms = front->now_ms;
    front_count(&front->forwarded);
    if (value_bytes > SMALL_VALUE_MAX_BYTES) {
        flush(remote);
        encode_task(front, link_begin_large(remote->link, FRAME_REQUESTS, value_bytes), task);
        end_frame(remote);
        return;
    }
    mark_unsent(remote);
    encode_task(front, &remote->requests, task);
    if (buffer_length(&remote->requests) >= FRAME_BATCH_BYTES)
        flush(remote);
}

static void open_task(struct remote *remote, struct task *task)
{
    if (remote->quiet_since_ms == 0)
        remote->quiet_since_ms = remote->front->now_ms;
    list_append(&remote->tasks, &task->op.entry);
    window_of(remote, task)->open_bytes += task->op.request.value.length;
    task->place = TASK_DIALING;
    if (remote->process_id != 0)
        transmit(remote, task);
}

static void open_queued(struct remote *remote, struct send_window *window)
{
    while (!list_is_empty(&window->queue) &&
           has_room(remote, window, task_of(window->queue.next))) {
        struct task *task = task_of(list_pop(&window->queue));
        remote_extend_deadline(task);
        open_task(remote, task);
    }
}

void remotes_flush(struct front *front)
{
    while (!list_is_empty(&front->unsent_remotes)) {
        struct remote *remote = CONTAINER_OF(front->unsent_remotes.next, struct remote, in_unsent);
        for (size_t i = 0; i < COUNT_OF(remote->windows); i++)
            open_queued(remote, &remote->windows[i]);
        flush(remote);
        list_remove(&remote->in_unsent);
    }
}

static void link_ended(struct remote *remote)
{
    struct front *front = remote->front;

    front->now_ms = clock_steady_ms(front->env.clock);
    remote->link = NULL;
    remote->redial_at_ms = front->now_ms + REDIAL_MS;
    buffer_clear(&remote->requests);
    while (!list_is_empty(&remote->tasks))
        route_lost(front, task_of(remote->tasks.next), remote->process_id);
    for (size_t i = 0; i < COUNT_OF(remote->windows); i++) {
        while (!list_is_empty(&remote->windows[i].queue))
            route_lost(front, task_of(remote->windows[i].queue.next), 0);
    }
    list_remove(&remote->in_unsent);
    remote->process_id = remote->quiet_since_ms = 0;
}

static void hang_up(struct remote *remote)
{
    if (remote->link == NULL)
        return;
    link_close(remote->link);
    link_ended(remote);
}

static void receive_welcome(struct remote *remote, uint8_t type, struct decoder *body)
{
    struct front *front = remote->front;
    struct hello hello;
    struct error error;

    if (!hello_receive(FRAME_WELCOME, type, body, front->map->cluster_id, &hello, &error) ||
        hello.node_id != remote->node_id || hello.process_id == 0) {
        hang_up(remote);
        return;
    }
    remote->process_id = hello.process_id;
    remote->link->frame_max_bytes = message_max_bytes(front->map->value_max_bytes);
    LIST_EACH(at, &remote->tasks)
        transmit(remote, task_of(at));
}

/* A large value that ends its frame stays in the buffer that it arrived in. */
static void keep_reply(struct remote *remote, struct op *op, const struct reply *reply,
                       bool is_last)
{
    struct buffer frame = {0};

    if (reply->value.length > BUFFER_KEPT_BYTES && is_last)
        frame = link_take_frame(remote->link);
    if (frame.memory == NULL) {
        op_set_reply(op, reply);
        return;
    }
    buffer_free(&op->reply_bytes);
    op->reply_bytes = frame;
    op->reply = *reply;
}

static bool receive_replies(struct remote *remote, struct decoder *body)
{
    struct front *front = remote->front;

    while (decoder_has_more(body)) {
        uint64_t tag = decode_u64(body);
        struct task *task = task_by_tag(&front->tasks, tag);
        uint8_t outcome = decode_u8(body);
        struct reply reply = {0};

        if (outcome_has_reply(outcome))
            wire_decode_reply(body, &reply);
        if (body->failed || outcome >= OP_OUTCOME_COUNT)
            return false;
        if (tag == TAG_VALUES_MOVING)
            remote->moving_until_ms = front->now_ms + VALUES_MOVING_MS;
        /* Even if its task has been taken back, others have had to wait behind this value. */
        if (reply.value.length > SMALL_VALUE_MAX_BYTES)
            remote->value_moved_ms = front->now_ms;
        if (task == NULL || task->remote != remote)
            continue;
        if (task->op.request.value.length > 0 && outcome == OP_ANSWERED &&
            reply.status != STATUS_TIMED_OUT)
            remote->value_moved_ms = front->now_ms;
        task->op.outcome = (enum op_outcome)outcome;
        keep_reply(remote, &task->op, &reply, !decoder_has_more(body));
        route_returned(front, task, remote->process_id);
    }
    return true;
}

/* Decoded here, so that the node's lock is not held for that. */
static bool receive_map(struct front *front, struct slice bytes)
{
    struct error error;
    const struct map *map = map_decode(bytes, &error);

    if (map == NULL)
        return false;
    port_offer_map(&front->port, map);
    map_release(map);
    return true;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct remote *remote = link->owner;

    remote->front->now_ms = clock_steady_ms(remote->front->env.clock);
    remote->quiet_since_ms = 0;
    if (remote->process_id == 0) {
        receive_welcome(remote, type, body);
        return true;
    }
    if (type == FRAME_NEWER_MAP)
        return receive_map(remote->front, body->rest);
    return type == FRAME_REPLIES && receive_replies(remote, body);
}

static void on_closed(struct link *link, const char *reason)
{
    struct remote *remote = link->owner;

    if (remote->process_id != 0)
        log_info(remote->front->env.log, "lost the link to %s: %s", link->remote, reason);
    link_ended(remote);
}

static void dial(struct remote *remote)
{
    static const struct link_handler handler = {.frame = on_frame, .closed = on_closed};
    struct front *front = remote->front;
    const char *address = map_node_by_number(front->map, remote->number)->peer_address;
    struct hello hello = {LINK_REQUESTS, front->map->cluster_id, front->port.node_id,
                          front->port.process_id};

    remote->link = link_dial(front->env.network, address, &handler, remote);
    hello_send(remote->link, FRAME_HELLO, &hello);
}

static struct remote *remote_for(struct front *front, uint16_t number)
{
    if (front->remotes == NULL)
        front->remotes = memory_zeroed(MAP_NODES_MAX, sizeof(void *));
    if (front->remotes[number] != NULL)
        return front->remotes[number];

    struct remote *remote = memory_zeroed(1, sizeof *remote);
    remote->front = front;
    remote->number = number;
    remote->node_id = map_node_by_number(front->map, number)->id;
    list_init(&remote->tasks);
    for (size_t i = 0; i < COUNT_OF(remote->windows); i++)
        list_init(&remote->windows[i].queue);
    list_init(&remote->in_unsent);
    list_append(&front->remote_list, &remote->entry);
    return front->remotes[number] = remote;
}

bool remote_send(struct front *front, uint16_t number, struct task *task)
{
    if (remote_is_down(front, number))
        return false;

    struct remote *remote = remote_for(front, number);
    struct send_window *window = window_of(remote, task);
    if (remote->link == NULL)
        dial(remote);
    task->remote = remote;
    if (task->op.request.value.length == 0 ||
        (list_is_empty(&window->queue) && has_room(remote, window, task))) {
        open_task(remote, task);
        return true;
    }
    task->place = TASK_QUEUED;
    list_append(&window->queue, &task->op.entry);
    return true;
}

void remote_take_back(struct task *task)
{
    struct send_window *window = window_of(task->remote, task);

    window->open_bytes -= task->op.request.value.length;
    if (!list_is_empty(&window->queue))
        mark_unsent(task->remote);
}

void remote_extend_deadline(struct task *task)
{
    const struct remote *remote = task->remote;
    struct op *op = &task->op;

    /* A node sends large values one after another, too. */
    if (task->place == TASK_QUEUED || (op->request.command == COMMAND_GET &&
                                       request_limit_bytes(&op->request) > SMALL_VALUE_MAX_BYTES))
        op->deadline_ms =
            max_u64(op->deadline_ms, remote->value_moved_ms + remote->front->request_timeout_ms +
                                         task_transfer_ms(task));
}

/* One large value can take longer than the silence that we put up with. */
static bool is_moving_bytes(struct remote *remote)
{
    if (remote->process_id == 0)
        return false;

    size_t input_bytes = buffer_length(&remote->link->input);
    size_t output_bytes = buffer_length(&remote->link->output);
    bool is_moving = input_bytes > remote->input_bytes || output_bytes < remote->output_bytes;
    remote->input_bytes = input_bytes;
    remote->output_bytes = output_bytes;
    return is_moving;
}

void remotes_check(struct front *front)
{
    LIST_EACH(at, &front->remote_list) {
        struct remote *remote = remote_of(at);
        /* Giving up too soon costs only a retry. */
        uint32_t timeout_ms = front->map->failure_timeout_ms;
        uint64_t limit_ms =
            remote->process_id == 0
                ? timing_grace_ms(timeout_ms)
                : timing_failover_ms(timeout_ms) + link_busy_max_ms(front->map->value_max_bytes);
        if (!list_is_empty(&remote->windows[0].queue) || !list_is_empty(&remote->windows[1].queue))
            mark_unsent(remote);
        if (is_moving_bytes(remote))
            remote->quiet_since_ms = 0;
        if (remote->quiet_since_ms == 0 && !list_is_empty(&remote->tasks))
            remote->quiet_since_ms = front->now_ms;
        if (remote->quiet_since_ms != 0 && front->now_ms > remote->quiet_since_ms + limit_ms)
            hang_up(remote);
    }
}

static void free_remote(struct remote *remote)
{
    remote->front->remotes[remote->number] = NULL;
    list_remove(&remote->entry);
    buffer_free(&remote->requests);
    free(remote);
}

void remotes_adopt(struct front *front)
{
    LIST_EACH(at, &front->remote_list) {
        struct remote *remote = remote_of(at);
        const struct map_node *node = map_node_by_number(front->map, remote->number);
        if (node == NULL || node->id != remote->node_id) {
            hang_up(remote);
            free_remote(remote);
        }
    }
}

void remotes_free(struct front *front)
{
    LIST_EACH(at, &front->remote_list) {
        if (remote_of(at)->link != NULL)
            link_close(remote_of(at)->link);
        free_remote(remote_of(at));
    }
    free(front->remotes);
}
