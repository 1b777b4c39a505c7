#include "front/front.h"

#include "base/memory.h"
#include "front/remote.h"
#include "front/route.h"
#include "front/service.h"
#include "front/session.h"

/* A write that had to wait for another of its key can go in the same turn, up to a point. */
enum { ROUNDS_MAX = 8 };

enum { TRIM_AFTER_MS = 1000 };

struct front *front_open(const struct front_config *config, const struct env *env)
{
    struct front *front = memory_aligned(sizeof *front);

    front->env = *env;
    front->expiry_clock = node_clock(config->node);
    front->id = random_id(&front->env.random);
    front->request_timeout_ms = config->request_timeout_ms;
    front->number = MAP_NO_NODE;
    front->retry_at_ms = UINT64_MAX;
    front->route_count = 1;
    front->routes = memory_zeroed(1, sizeof *front->routes);
    if (env->network != NULL)
        front->hot = memory_zeroed(1, sizeof *front->hot);

    struct list *lists[] = {front->routes,         &front->bound,          &front->waiting,
                            &front->remote_list,   &front->unsent_remotes, &front->callers,
                            &front->ready_sessions};
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        list_init(lists[i]);
    budget_init(&front->budget, config->budget_bytes);
    task_pool_init(&front->tasks, &front->budget);
    port_open(&front->port, config->node, config->wake, config->context);
    return front;
}

static void abandon_tasks(void *context, struct list *finished)
{
    struct front *front = context;

    LIST_EACH(at, finished)
        task_of(at)->place = TASK_NOWHERE;
    task_pool_destroy(&front->tasks);
}

void front_free(struct front *front)
{
    remotes_free(front);
    service_free(front);
    port_close(&front->port, abandon_tasks, front);
    if (front->hot != NULL)
        hot_free(front->hot);
    free(front->hot);
    free(front->routes);
    map_release(front->map);
    free(front);
}

static void submit_bound(struct front *front)
{
    if (list_is_empty(&front->bound))
        return;
    LIST_EACH(at, &front->bound)
        task_of(at)->place = TASK_AT_NODE;
    front->batch++;
    port_submit(&front->port, &front->bound);
}

static void take_returned(struct front *front)
{
    struct list returned;

    list_init(&returned);
    mailbox_collect(&front->port.mailbox, &returned);
    while (!list_is_empty(&returned)) {
        struct task *task = task_of(list_pop(&returned));
        if (task->caller != NULL)
            service_returned(task);
        else
            route_returned(front, task, front->port.process_id);
    }
}

static void advance_sessions(struct front *front)
{
    struct list ready;

    list_init(&ready);
    list_append_all(&ready, &front->ready_sessions);
    while (!list_is_empty(&ready)) {
        struct session *session = CONTAINER_OF(list_pop(&ready), struct session, entry);
        session_advance(session);
        session->handler->progress(session);
    }
}

static bool has_work(const struct front *front)
{
    return !list_is_empty(&front->bound) || !list_is_empty(&front->ready_sessions) ||
           atomic_load(&front->port.mailbox.has_ready);
}

/* `now_ms` stands still while the front has no task. */
static uint32_t rest(struct front *front)
{
    if (!task_pool_is_bloated(&front->tasks))
        return FRONT_IDLE;
    if (clock_steady_ms(front->env.clock) < front->now_ms + TRIM_AFTER_MS)
        return TRIM_AFTER_MS;
    task_pool_trim(&front->tasks);
    return FRONT_IDLE;
}

uint32_t front_turn(struct front *front)
{
    for (unsigned round = 0; round < ROUNDS_MAX && (front->open_count > 0 || has_work(front));
         round++) {
        submit_bound(front);
        front->now_ms = clock_steady_ms(front->env.clock);
        front_enter(front);
        take_returned(front);
        route_check(front);
        advance_sessions(front);
        front_leave(front);
        if (!has_work(front))
            break;
    }
    remotes_flush(front);

    uint32_t wait_ms = service_turn(front);
    if (has_work(front))
        return 0;
    return (uint32_t)min_u64(wait_ms, front->open_count == 0 ? rest(front) : route_wait_ms(front));
}

struct budget *front_budget(struct front *front)
{
    return &front->budget;
}

void front_add_stats(const struct front *front, struct front_stats *sum)
{
    sum->forwarded += atomic_load(&front->forwarded);
    sum->retries += atomic_load(&front->retries);
    sum->timeouts += atomic_load(&front->timeouts);
    sum->hot_hits += atomic_load(&front->hot_hits);
}
