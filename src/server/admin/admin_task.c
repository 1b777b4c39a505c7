/* Runs the steps of a command, and its queries. */
#include "base/memory.h"
#include "server/admin/admin_private.h"

static void keep_reply(struct session *session, const struct request *request,
                       const struct reply *reply)
{
    struct admin_task *task = CONTAINER_OF(session, struct admin_task, query.session);
    struct admin_query *query = &task->query;

    (void)request;
    query->status = reply->status;
    query->number = reply->number;
    buffer_clear(&query->value);
    if (reply->status == STATUS_OK)
        buffer_append(&query->value, reply->value);
    admin_task_wake(task);
}

static void ignore_progress(struct session *session)
{
    (void)session;
}

struct admin_task *admin_task_open(struct admin_worker *worker, const struct request *request,
                                   const struct admin_caller *caller, admin_step_function *first)
{
    static const struct session_handler handler = {keep_reply, ignore_progress};
    struct slice arguments = request->value;
    struct admin_task *task = memory_zeroed(1, sizeof *task + arguments.length);

    task->admin = worker->admin;
    task->worker = worker;
    task->caller = *caller;
    task->request = (struct request){
        .command = request->command, .delta = request->delta, .style = request->style};
    if (arguments.length > 0)
        memcpy(task->argument_bytes, arguments.bytes, arguments.length);
    task->arguments = (struct slice){task->argument_bytes, arguments.length};
    session_open(&task->query.session, worker->front, &handler);
    list_append(&worker->tasks, &task->entry);
    admin_task_yield(task, first);
    return task;
}

void admin_cancel(struct admin_task *task)
{
    if (admin_task_is_endless(task))
        watch_remove(&task->admin->watch, &task->watcher);
    session_close(&task->query.session);
    list_remove(&task->entry);
    buffer_free(&task->query.value);
    buffer_free(&task->scratch);
    free(task);
}

enum admin_step admin_continue(struct admin_task *task, struct buffer *output)
{
    task->output = output;
    enum admin_step outcome = task->step(task);

    if (outcome != ADMIN_WAITING)
        admin_cancel(task);
    return outcome;
}

bool admin_task_is_endless(const struct admin_task *task)
{
    return task->watcher.wake != NULL;
}

/* A `ready` can end and start tasks, so no pointer into a list is kept across one. */
void admin_run_tasks(struct admin_worker *worker)
{
    struct list unvisited;

    list_init(&unvisited);
    list_append_all(&unvisited, &worker->tasks);
    for (struct list *entry; (entry = list_pop(&unvisited)) != NULL;) {
        struct admin_task *task = CONTAINER_OF(entry, struct admin_task, entry);

        list_append(&worker->tasks, entry);
        if (task->query.is_due) {
            task->query.is_due = false;
            session_submit(&task->query.session, &task->query.request, 1);
        }
        if (task->is_woken) {
            task->is_woken = false;
            task->caller.ready(task->caller.context);
        }
    }
}

void admin_task_wake(struct admin_task *task)
{
    task->is_woken = true;
    task->worker->wake(task->worker->context);
}

enum admin_step admin_task_wait(struct admin_task *task, admin_step_function *next)
{
    task->step = next;
    return ADMIN_WAITING;
}

enum admin_step admin_task_yield(struct admin_task *task, admin_step_function *next)
{
    admin_task_wake(task);
    return admin_task_wait(task, next);
}

/* A step may run after this turn's front_turn(), so the query waits for the next turn. */
enum admin_step admin_task_ask(struct admin_task *task, enum command command, uint64_t from_hash,
                               admin_step_function *next)
{
    task->query.request = (struct request){.command = (uint8_t)command, .delta = from_hash};
    task->query.is_due = true;
    task->worker->wake(task->worker->context);
    return admin_task_wait(task, next);
}

enum admin_step admin_answer(struct admin_task *task, enum answer answer)
{
    format_answer(task->output, &task->request, answer);
    return ADMIN_FINISHED;
}

enum admin_step admin_answer_line(struct admin_task *task, const char *line)
{
    format_line(task->output, &task->request, line);
    return ADMIN_FINISHED;
}

bool admin_take(struct admin_task *task, const char *word)
{
    struct slice rest = task->arguments;

    if (!slice_equal(word_next(&rest), slice_of_string(word)))
        return false;
    task->arguments = rest;
    return true;
}

size_t admin_arguments_left(const struct admin_task *task)
{
    size_t count = 0;

    for (struct slice rest = task->arguments; word_next(&rest).length > 0;)
        count++;
    return count;
}
