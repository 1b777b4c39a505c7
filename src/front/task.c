#include "front/task.h"

#include "base/memory.h"

#define SPARE_IDLE_BYTES (256 * KIB) /* what is kept when no task has been needed for a while */
#define SMALL_BUFFER_BYTES (4 * KIB)

void task_pool_init(struct task_pool *pool, struct budget *budget)
{
    *pool = (struct task_pool){.budget = budget};
    list_init(&pool->spare);
}

void task_pool_destroy(struct task_pool *pool)
{
    for (uint32_t slot = 0; slot < pool->slot_count; slot++) {
        struct task *task = pool->slots[slot];
        if (task != NULL && task->place == TASK_AT_NODE)
            task->op.mailbox = NULL;
        else if (task != NULL)
            op_free(&task->op);
    }
    free(pool->slots);
    free(pool->free_slots);
}

static size_t footprint_bytes(const struct task *task)
{
    return sizeof *task + task->op.request_bytes.capacity + task->op.reply_bytes.capacity;
}

static void add_slots(struct task_pool *pool)
{
    uint32_t count = pool->slot_count * 2 + 64;

    pool->slots = memory_resize(pool->slots, count, sizeof(void *));
    pool->free_slots = memory_resize(pool->free_slots, count, sizeof *pool->free_slots);
    for (; pool->slot_count < count; pool->slot_count++) {
        pool->slots[pool->slot_count] = NULL;
        pool->free_slots[pool->free_slot_count++] = pool->slot_count;
    }
}

static struct task *take(struct task_pool *pool)
{
    struct task *task;

    if (!list_is_empty(&pool->spare)) {
        /* The last one back is the most likely to be in the CPU's cache. */
        task = CONTAINER_OF(pool->spare.previous, struct task, in_pool);
        list_remove(&task->in_pool);
        pool->spare_bytes -= footprint_bytes(task);
        memset(&task->place, 0, sizeof *task - offsetof(struct task, place));
        return task;
    }
    if (pool->free_slot_count == 0)
        add_slots(pool);
    task = memory_zeroed(1, sizeof *task);
    task->slot = pool->free_slots[--pool->free_slot_count];
    pool->slots[task->slot] = task;
    return task;
}

static inline struct task *begin(struct task_pool *pool, const struct request *request,
                                 uint64_t hash)
{
    struct task *task = take(pool);
    struct op *op = &task->op;

    op->request = *request;
    op->hash = hash;
    op->for_head = op->wants_grant = false;
    atomic_store_explicit(&op->is_given_up, false, memory_order_relaxed);
    op->origin.first_version = op->origin.first_process = 0;
    op->reply = (struct reply){0};
    list_init(&task->in_route);
    return task;
}

struct task *task_new(struct task_pool *pool, const struct request *request, uint64_t hash)
{
    struct task *task = begin(pool, request, hash);
    struct op *op = &task->op;
    char *at = buffer_reserve(&op->request_bytes,
                              request->key.length + request->value.length + request->echo.length);

    op->request.key = slice_copy(&at, request->key);
    op->request.value = slice_copy(&at, request->value);
    op->request.echo = slice_copy(&at, request->echo);
    return task;
}

struct task *task_new_in(struct task_pool *pool, const struct request *request, uint64_t hash,
                         struct buffer memory)
{
    struct task *task = begin(pool, request, hash);

    assert(request->value.length > SMALL_VALUE_MAX_BYTES); /* so task_free() frees the memory */
    buffer_free(&task->op.request_bytes);
    task->op.request_bytes = memory;
    return task;
}

static void destroy(struct task_pool *pool, struct task *task)
{
    pool->slots[task->slot] = NULL;
    pool->free_slots[pool->free_slot_count++] = task->slot;
    op_free(&task->op);
}

/* Otherwise every task would in time be as large as the largest value. A large buffer goes back to
 * the allocator, where any thread can use it again. */
static void free_if_oversized(struct buffer *buffer, size_t used_bytes)
{
    if (buffer->capacity > SMALL_BUFFER_BYTES &&
        (used_bytes < buffer->capacity / 4 || used_bytes > SMALL_VALUE_MAX_BYTES))
        buffer_free(buffer);
}

void task_free(struct task_pool *pool, struct task *task)
{
    assert(task->place == TASK_NOWHERE);
    budget_charge(pool->budget, &task->charged_bytes, 0);
    free_if_oversized(&task->op.request_bytes, task->op.request.value.length);
    free_if_oversized(&task->op.reply_bytes, task->op.reply.value.length);
    task->op.request.command = COMMAND_ECHO; /* its key may have gone with the buffer */
    if (pool->spare_bytes + footprint_bytes(task) <= pool->budget->limit_bytes / 4 * 3) {
        pool->spare_bytes += footprint_bytes(task);
        list_append(&pool->spare, &task->in_pool);
    } else {
        destroy(pool, task);
    }
}

void task_release(struct task_pool *pool, struct task *task)
{
    task->is_released = true;
    if (task->is_finished && task->place == TASK_NOWHERE)
        task_free(pool, task);
}

bool task_pool_is_bloated(const struct task_pool *pool)
{
    return pool->spare_bytes > SPARE_IDLE_BYTES;
}

void task_pool_trim(struct task_pool *pool)
{
    while (task_pool_is_bloated(pool)) {
        struct task *task = CONTAINER_OF(list_pop(&pool->spare), struct task, in_pool);
        pool->spare_bytes -= footprint_bytes(task);
        destroy(pool, task);
    }
}

uint64_t task_tag(struct task_pool *pool, struct task *task)
{
    task->attempt = pool->next_attempt++;
    return (uint64_t)task->slot << 32 | task->attempt;
}

struct task *task_by_tag(const struct task_pool *pool, uint64_t tag)
{
    struct task *task = tag >> 32 < pool->slot_count ? pool->slots[tag >> 32] : NULL;

    if (task == NULL || task->place != TASK_AT_REMOTE || task->attempt != (uint32_t)tag)
        return NULL;
    return task;
}

void task_note_large_value(struct task *task, const struct reply *found)
{
    task->value_bytes = found->value_bytes;
    if (!(found->marks & ITEM_FETCHED))
        task->unfetched_cas = found->cas;
}

const struct reply *task_reply(const struct task *task)
{
    static const struct reply timed_out = {.status = STATUS_TIMED_OUT};

    return task->is_timed_out ? &timed_out : &task->op.reply;
}
