#include "front/route.h"

#include "base/hash.h"
#include "base/memory.h"
#include "front/remote.h"
#include "front/spread.h"

/* A pause is a fifth of the time waited so far, so a short change of chain is not made longer. */
enum {
    RETRY_MIN_MS = 2,
    RETRY_MAX_MS = 32,
    RETRY_SHARE = 5,
    CHECK_PERIOD_MS = 50,
};

static struct task *routed(struct list *entry)
{
    return CONTAINER_OF(entry, struct task, in_route);
}

static struct list *route_of(const struct front *front, uint64_t hash)
{
    if (front->route_count == 1)
        return front->routes;
    return &front->routes[map_range_of(front->map, hash) - front->map->ranges];
}

static void take_back(struct task *task)
{
    if (task->place == TASK_DIALING || task->place == TASK_AT_REMOTE)
        remote_take_back(task);
    list_remove(&task->op.entry);
    task->place = TASK_NOWHERE;
}

static void wait_to_retry(struct front *front, struct task *task)
{
    if (task->failures++ == 0)
        task->failed_ms = front->now_ms;
    task->retry_at_ms =
        front->now_ms +
        min_u64(RETRY_MIN_MS + (front->now_ms - task->failed_ms) / RETRY_SHARE, RETRY_MAX_MS);
    task->place = TASK_WAITING;
    list_append(&front->waiting, &task->op.entry);
    front->retry_at_ms = min_u64(front->retry_at_ms, task->retry_at_ms);
}

/* A key is read from the same member each time, so that the members cache different keys. */
static uint16_t choose_reader(struct front *front, const struct map_range *range,
                              const struct task *task)
{
    if (task->failures % 2 == 0 && map_range_position(range, front->number) >= 0)
        return front->number;

    uint64_t first = (uint32_t)(task->op.hash >> 8) + (uint64_t)task->failures;
    for (size_t i = 0; i < range->synced_count; i++) {
        uint16_t number = range->members[(first + i) % range->synced_count];
        if (!remote_is_down(front, number))
            return number;
    }
    return range->members[0];
}

/* Sends a task that has been started, and is nowhere, to wherever the map now says. */
static void dispatch(struct front *front, struct task *task)
{
    struct op *op = &task->op;
    const struct map_range *range = front->map == NULL ? NULL : map_range_of(front->map, op->hash);

    if (range == NULL || range->member_count == 0) {
        wait_to_retry(front, task);
        return;
    }

    uint16_t number =
        op->for_head || op->wants_grant ? range->members[0] : choose_reader(front, range, task);
    op->chain_version = range->version;
    if (task->parent != NULL)
        op->request.last_hash = task->last_hash;
    op->wants_grant &= number != front->number;
    op->origin.lowest_open = routed(route_of(front, op->hash)->next)->op.origin.number;
    if (number == front->number) {
        op->mailbox = &front->port.mailbox;
        task->place = TASK_BOUND;
        list_append(&front->bound, &op->entry);
    } else if (!remote_send(front, number, task)) {
        wait_to_retry(front, task);
    }
}

static void open_task(struct front *front, struct task *task)
{
    list_append(route_of(front, task->op.hash), &task->in_route);
    front->open_count++;
}

void route_start(struct front *front, struct task *task)
{
    struct origin *origin = &task->op.origin;

    origin->front_id = front->id;
    origin->number = ++front->next_number;
    origin->sent_at = front->now;
    open_task(front, task);
    dispatch(front, task);
}

void route_spread(struct front *front, struct task *parent)
{
    for (struct task *child = spread_begin(front, parent), *rest; child != NULL; child = rest) {
        rest = spread_cut(front, child);
        route_start(front, child);
    }
}

static void close_task(struct front *front, struct task *task)
{
    list_remove(&task->in_route);
    front->open_count--;
}

static void finish(struct front *front, struct task *task)
{
    close_task(front, task);
    task->is_finished = true;
    if (task->parent != NULL)
        spread_child_finished(front, task);
    else
        session_task_finished(front, task);
}

/* From here on, every attempt tells the head to look for this one. */
static void note_uncertain(struct task *task, uint64_t process_id)
{
    struct origin *origin = &task->op.origin;

    if (task->op.for_head && origin->first_version == 0) {
        origin->first_version = task->op.chain_version;
        origin->first_process = process_id;
    }
}

void route_lost(struct front *front, struct task *task, uint64_t process_id)
{
    take_back(task);
    if (process_id != 0)
        note_uncertain(task, process_id);
    task->op.wants_grant = false;
    front_count(&front->retries);
    wait_to_retry(front, task);
}

static void answered(struct front *front, struct task *task)
{
    struct op *op = &task->op;

    if (op->outcome == OP_GRANTED && op->wants_grant)
        hot_keep(front->hot, op->request.key, op->hash, &op->reply, task->sent_ms);
    if (op->reply.status == STATUS_TIMED_OUT)
        front_count(&front->timeouts);
    if (task->parent != NULL && spread_goes_on(task))
        dispatch(front, task);
    else
        finish(front, task);
}

/* The get changed nothing, so it can start again under a new number. Meanwhile it is in no route:
 * it does not time out, and does not keep the chain from forgetting later writes. */
static void return_to_session(struct front *front, struct task *task)
{
    if (task->session == NULL) {
        finish(front, task);
        return;
    }
    close_task(front, task);
    task->op.origin = (struct origin){0};
    task->failures = 0;
    session_task_over_limit(task);
}

/* The node may have applied a child to all that it covered before it was cut. */
static void release_pieces(struct front *front, const struct task *whole, uint64_t process_id)
{
    LIST_EACH(at, &front->waiting) {
        struct task *piece = task_of(at);
        if (piece->whole != whole)
            continue;
        if (whole->op.outcome != OP_MISDIRECTED)
            note_uncertain(piece, process_id);
        piece->whole = NULL;
        front->retry_at_ms = piece->retry_at_ms = 0;
    }
}

void route_returned(struct front *front, struct task *task, uint64_t process_id)
{
    struct op *op = &task->op;

    if (task->parent != NULL && task->place == TASK_AT_NODE)
        release_pieces(front, task, process_id);
    take_back(task);
    if (task->is_finished) {
        if (task->is_released)
            task_free(&front->tasks, task);
    } else if (op->outcome == OP_ANSWERED || op->outcome == OP_GRANTED) {
        answered(front, task);
    } else if (op->outcome == OP_OVER_LIMIT && op->request.command == COMMAND_GET) {
        return_to_session(front, task);
    } else if (op->outcome == OP_NEEDS_HEAD && !op->for_head) {
        op->for_head = true;
        dispatch(front, task);
    } else {
        route_lost(front, task, op->outcome == OP_INTERRUPTED ? process_id : 0);
    }
}

static int by_number(const void *a, const void *b)
{
    uint64_t left = (*(struct task *const *)a)->op.origin.number;
    uint64_t right = (*(struct task *const *)b)->op.origin.number;

    return (left > right) - (left < right);
}

/* Empties the routes. The caller frees the result. */
static struct task **take_open_tasks(struct front *front)
{
    struct task **tasks = memory_zeroed(front->open_count, sizeof(void *));
    size_t count = 0;

    for (size_t i = 0; i < front->route_count; i++) {
        while (!list_is_empty(&front->routes[i]))
            tasks[count++] = routed(list_pop(&front->routes[i]));
    }
    qsort(tasks, count, sizeof(void *), by_number);
    front->open_count = 0;
    return tasks;
}

/* The node that a task was sent to may be frozen or cut off, and never send it back. */
static void recall_if_changed(struct front *front, struct task *task)
{
    if (task->place == TASK_AT_NODE || task->whole != NULL ||
        (task->place != TASK_WAITING &&
         task->op.chain_version == map_range_of(front->map, task->op.hash)->version))
        return;
    if (task->place == TASK_AT_REMOTE) {
        note_uncertain(task, remote_process_id(task->remote));
        front_count(&front->retries);
    }
    take_back(task);
    task->failures = 0;
    wait_to_retry(front, task);
    front->retry_at_ms = task->retry_at_ms = 0;
}

static void reopen(struct front *front, struct task *task)
{
    struct task *whole = task->place == TASK_AT_NODE ? task : task->whole;

    recall_if_changed(front, task);
    open_task(front, task);
    for (struct task *rest; task->parent != NULL && (rest = spread_cut(front, task)) != NULL;
         task = rest) {
        open_task(front, rest);
        wait_to_retry(front, rest);
        rest->whole = whole;
        if (whole != NULL)
            rest->retry_at_ms = UINT64_MAX;
    }
}

static void hash_all_tasks(struct front *front)
{
    for (uint32_t slot = 0; slot < front->tasks.slot_count; slot++) {
        struct task *task = front->tasks.slots[slot];
        if (task == NULL || !command_has_key(task->op.request.command))
            continue;
        task->op.hash = hash_key(front->map->hash_secret, task->op.request.key);
        if (task->session != NULL)
            session_rehash(task->session);
    }
}

/* Takes a reference to `map`, and redirects the tasks whose chains it has changed. */
static void adopt(struct front *front, const struct map *map)
{
    const struct map *old = front->map;
    const struct map_node *self = map_node_by_id(map, front->port.node_id);
    size_t count = front->open_count;
    struct task **tasks = take_open_tasks(front);

    front->map = map_retain(map);
    front->number = self == NULL ? MAP_NO_NODE : self->number;
    front->route_count = map->range_count;
    front->routes = memory_resize(front->routes, map->range_count, sizeof *front->routes);
    for (size_t i = 0; i < front->route_count; i++)
        list_init(&front->routes[i]);
    if (old == NULL)
        hash_all_tasks(front);
    for (size_t i = 0; i < count; i++)
        reopen(front, tasks[i]);
    remotes_adopt(front);
    free(tasks);
    map_release(old);
}

void front_enter(struct front *front)
{
    front->now = clock_unix_seconds(&front->expiry_clock->clock);
    if (front->view_depth++ > 0)
        return;
    front->view = port_enter(&front->port);
    if (front->view->map != front->map) {
        front->now_ms = clock_steady_ms(front->env.clock);
        adopt(front, front->view->map);
    }
}

void front_leave(struct front *front)
{
    if (--front->view_depth == 0)
        port_leave(&front->port);
}

static void retry_due(struct front *front)
{
    struct list waiting;

    list_init(&waiting);
    list_append_all(&waiting, &front->waiting);
    front->retry_at_ms = UINT64_MAX;
    while (!list_is_empty(&waiting)) {
        struct task *task = task_of(list_pop(&waiting));
        if (task->retry_at_ms <= front->now_ms) {
            task->place = TASK_NOWHERE;
            dispatch(front, task);
        } else {
            list_append(&front->waiting, &task->op.entry);
            front->retry_at_ms = min_u64(front->retry_at_ms, task->retry_at_ms);
        }
    }
}

static bool is_overdue(const struct front *front, struct task *task)
{
    uint64_t moving_until_ms = 0;

    if (task->place == TASK_AT_NODE) {
        moving_until_ms = port_moving_until_ms(&front->port);
    } else if (task->place == TASK_QUEUED || task->place == TASK_AT_REMOTE) {
        remote_extend_deadline(task);
        moving_until_ms = remote_moving_until_ms(task->remote);
    }
    return op_is_overdue(&task->op, front->now_ms, moving_until_ms);
}

static void time_out(struct front *front, struct list *route)
{
    LIST_EACH(at, route) {
        struct task *task = routed(at);
        if (!is_overdue(front, task))
            continue;
        if (task->place == TASK_AT_NODE)
            atomic_store(&task->op.is_given_up, true);
        else
            take_back(task);
        task->is_timed_out = true;
        front_count(&front->timeouts);
        finish(front, task);
    }
}

void route_check(struct front *front)
{
    if (front->now_ms >= front->retry_at_ms)
        retry_due(front);
    if (front->now_ms < front->checked_ms + CHECK_PERIOD_MS)
        return;
    front->checked_ms = front->now_ms;
    for (size_t i = 0; i < front->route_count; i++)
        time_out(front, &front->routes[i]);
    remotes_check(front);
}

uint32_t route_wait_ms(const struct front *front)
{
    uint64_t due_ms = min_u64(front->retry_at_ms, front->checked_ms + CHECK_PERIOD_MS);

    return (uint32_t)(max_u64(due_ms, front->now_ms) - front->now_ms);
}
