/* A request that a front could not answer at once, and the pool that they come from. */
#pragma once

#include "base/link.h"
#include "front/budget.h"
#include "kv/op.h"

/* Where a task is. In all but the first two, `op.entry` is in that place's list. */
enum task_place {
    TASK_NOWHERE,
    TASK_AT_NODE, /* the node owns `op`, and may be using it on another thread */
    TASK_BOUND,   /* for the node, in this turn's batch */
    TASK_WAITING, /* to be tried again */
    TASK_QUEUED,  /* for room among the values that are open at its remote */
    TASK_DIALING, /* for the link to its remote */
    TASK_AT_REMOTE,
    TASK_PARKED, /* another node's get, until the link back has room for its value */
};

struct task {
    struct op op;
    uint32_t slot; /* with `attempt`, names it to a remote */
    uint32_t attempt;
    struct list in_pool;

    /* All from here on is zeroed for each use. */
    enum task_place place;
    bool is_finished;
    bool is_timed_out; /* while at the node, so `op.reply` is not its reply */
    bool is_released;  /* nobody wants it any more: free it when it is finished and back */

    /* Its memory. */
    size_t charged_bytes;   /* to the shared half of the budget */
    size_t value_bytes;     /* of a get's value, once that has been found too large to take */
    uint64_t unfetched_cas; /* of that item, if nobody had read it before */
    bool is_deferred;       /* it counts as running, but waits for memory for its reply */
    bool needs_sending;     /* it was deferred after it had been sent off */

    /* Whose it is: a session's, a ring-wide task's, or another node's. */
    struct session *session;
    struct list in_session;
    uint64_t batch;        /* the front's, when it arrived, and then when it started */
    bool is_impatient;     /* it has already waited behind a request that timed out */
    struct task *follower; /* a get of the same key that shares its answer */
    struct task *parent;
    size_t open_children;
    uint64_t last_hash; /* that a child covers */
    struct task *whole; /* the child that it was cut from, while the node still has that */
    struct caller *caller;
    uint64_t caller_tag;
    size_t caller_limit_bytes;
    size_t awaited_bytes; /* that the node may copy into its reply */

    /* Its way to a chain. */
    struct list in_route;
    struct remote *remote;
    uint64_t sent_ms;
    uint64_t retry_at_ms;
    uint64_t failed_ms; /* the first of `failures` */
    unsigned failures;
};

struct task_pool {
    struct budget *budget;
    struct task **slots;
    uint32_t *free_slots;
    uint32_t slot_count;
    uint32_t free_slot_count;
    uint32_t next_attempt;
    struct list spare;
    size_t spare_bytes;
};

void task_pool_init(struct task_pool *pool, struct budget *budget);

/* Frees every task but those at the node, which are left for the node to free. */
void task_pool_destroy(struct task_pool *pool);

/* A task with a copy of `request`. Steady traffic reuses memory and allocates nothing. */
struct task *task_new(struct task_pool *pool, const struct request *request, uint64_t hash);

/* The same with no copy: the task takes over `memory`, which the request points into. */
struct task *task_new_in(struct task_pool *pool, const struct request *request, uint64_t hash,
                         struct buffer memory);

void task_free(struct task_pool *pool, struct task *task);

/* The task's owner no longer wants it. It is freed once it has finished and is back. */
void task_release(struct task_pool *pool, struct task *task);

/* Whether the pool has more spare memory than an idle front should, which trimming frees. */
bool task_pool_is_bloated(const struct task_pool *pool);
void task_pool_trim(struct task_pool *pool);

/* Begins another attempt, and returns the tag that a remote is to answer it by. */
uint64_t task_tag(struct task_pool *pool, struct task *task);

/* The task that is still waiting for this attempt, or NULL. */
struct task *task_by_tag(const struct task_pool *pool, uint64_t tag);

const struct reply *task_reply(const struct task *task);

/* A get has found a value that it cannot take yet, and will look again. */
void task_note_large_value(struct task *task, const struct reply *found);

/* A very large value takes time to move, on top of the request's timeout. */
static inline uint32_t task_transfer_ms(const struct task *task)
{
    size_t bytes = task->op.request.value.length + task->value_bytes;

    return bytes <= SMALL_VALUE_MAX_BYTES ? 0 : link_busy_max_ms(bytes);
}

/* The limit for a second look. Each miss raises it by a fixed share, so a value that is being
 * appended to cannot outrun it for long. */
static inline size_t with_room_to_grow(size_t value_bytes)
{
    return value_bytes + value_bytes / 8;
}

/* The first look marked the item as read. Takes that mark out of the reply to the second. */
static inline void task_correct_marks(const struct task *task, struct reply *reply)
{
    if (task->unfetched_cas != 0 && task->unfetched_cas == reply->cas)
        reply->marks &= (uint8_t)~ITEM_FETCHED;
}

static inline struct task *task_of(struct list *op_entry)
{
    return CONTAINER_OF(op_entry, struct task, op.entry);
}
