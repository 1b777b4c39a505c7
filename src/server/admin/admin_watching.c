/* `watch`: the task that carries events to one client. */
#include "server/admin/admin_private.h"

static bool take_topic(struct admin_task *task, unsigned *topics)
{
    static const struct {
        const char *name;
        unsigned topics;
    } names[] = {
        {"fetchers", WATCH_FETCHERS},
        {"mutations", WATCH_MUTATIONS},
        {"deletions", WATCH_DELETIONS},
        {"evictions", WATCH_EVICTIONS},
        {"connevents", WATCH_CONNECTIONS},
        /* As silent as in a memcached that is not a proxy. */
        {"proxyreqs", 0},
        {"proxyevents", 0},
        {"proxyuser", 0},
    };

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (admin_take(task, names[i].name)) {
            *topics |= names[i].topics;
            return true;
        }
    }
    return false;
}

static void wake_watcher(struct watcher *watcher)
{
    admin_task_wake(CONTAINER_OF(watcher, struct admin_task, watcher));
}

static enum admin_step send_events(struct admin_task *task)
{
    watch_collect(&task->admin->watch, &task->watcher, task->output);
    return ADMIN_WAITING;
}

enum admin_step admin_watching(struct admin_task *task)
{
    unsigned topics = admin_arguments_left(task) == 0 ? WATCH_FETCHERS : 0;

    if (!task->admin->config->allows_watch)
        return admin_answer_line(task, "CLIENT_ERROR watch commands not allowed");
    if (task->caller.datagram)
        return admin_answer_line(task, "CLIENT_ERROR watch needs a connection");
    while (take_topic(task, &topics))
        continue;
    if (admin_arguments_left(task) > 0)
        return admin_answer(task, ANSWER_UNKNOWN);

    task->watcher = (struct watcher){.topics = topics, .wake = wake_watcher};
    if (!watch_add(&task->admin->watch, &task->watcher)) {
        task->watcher.wake = NULL;
        return admin_answer_line(task, "ERROR too many watchers");
    }
    admin_answer(task, ANSWER_OK);
    return admin_task_wait(task, send_events);
}
