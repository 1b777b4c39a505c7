/* The state that administrative commands share, and the small commands. */
#include "base/memory.h"
#include "proto/fault.h"
#include "proto/style.h"
#include "server/admin_private.h"

enum {
    VERBOSITY_MAX = 3,
    MEMORY_LIMIT_MIN_MB = 8,
    MEMORY_LIMIT_MAX_MB = 1000000000,
};

struct admin *admin_open(const struct server_config *config, struct log *log,
                         const struct admin_hooks *hooks)
{
    struct admin *admin = memory_aligned(sizeof *admin);

    admin->config = config;
    admin->log = log;
    admin->hooks = *hooks;
    admin->started_ms = clock_steady_ms(&clock_system);
    admin->started_at = clock_unix_seconds(&clock_system);
    admin->certs_loaded_ms = admin->started_ms;
    admin->counts_prefixes = config->counts_prefixes;
    admin->shows_sizes = config->shows_sizes;
    watch_init(&admin->watch, config->watcher_buffer_bytes);
    prefixes_init(&admin->prefixes, config->prefix_delimiter);
    pthread_mutex_init(&admin->reset_lock, NULL);
    return admin;
}

void admin_free(struct admin *admin)
{
    for (size_t i = 0; i < admin->worker_count; i++) {
        assert(list_is_empty(&admin->workers[i]->tasks));
        free(admin->workers[i]);
    }
    pthread_mutex_destroy(&admin->reset_lock);
    prefixes_destroy(&admin->prefixes);
    watch_destroy(&admin->watch);
    free(admin);
}

struct watch *admin_watch(struct admin *admin)
{
    return &admin->watch;
}

void admin_set_node(struct admin *admin, struct node *node)
{
    admin->node = node;
}

struct admin_worker *admin_add_worker(struct admin *admin, struct front *front,
                                      void (*wake)(void *context), void *context)
{
    struct admin_worker *worker = memory_aligned(sizeof *worker);

    worker->watch = &admin->watch;
    worker->admin = admin;
    worker->front = front;
    worker->counts_prefixes = &admin->counts_prefixes;
    worker->wake = wake;
    worker->context = context;
    list_init(&worker->tasks);
    assert(admin->worker_count < CONFIG_THREADS_MAX);
    admin->workers[admin->worker_count++] = worker;
    return worker;
}

void admin_trace(struct admin_worker *worker, const struct request *request,
                 const struct reply *reply, int fd)
{
    if (!command_has_key(request->command) || style_code(request) != FAULT_NONE)
        return;
    watch_request(worker->watch, request, reply, fd);
    if (*worker->counts_prefixes)
        prefixes_count(&worker->admin->prefixes, request, reply);
}

static enum admin_step set_verbosity(struct admin_task *task, struct buffer *output)
{
    task->admin->log->verbosity = (int)min_u64(task->request.delta, VERBOSITY_MAX);
    return admin_answer(task, output, ANSWER_OK);
}

static enum admin_step set_memory_limit(struct admin_task *task, struct buffer *output)
{
    const struct admin *admin = task->admin;
    uint64_t megabytes = task->request.delta;

    if (megabytes < MEMORY_LIMIT_MIN_MB)
        return admin_answer_line(task, output,
                                 "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m");
    if (megabytes > MEMORY_LIMIT_MAX_MB)
        return admin_answer_line(task, output,
                                 "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes");
    if (megabytes * MIB / 2 < admin->config->node.membership.value_max_bytes)
        return admin_answer_line(task, output,
                                 "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than twice -I");
    node_set_memory_limit(admin->node, megabytes * MIB);
    return admin_answer(task, output, ANSWER_OK);
}

/* Every stop is graceful. As in memcached, the only answer is the end of the connection. */
static enum admin_step shut_down(struct admin_task *task, struct buffer *output)
{
    const struct admin *admin = task->admin;

    if (!admin->config->allows_shutdown)
        return admin_answer_line(task, output, "ERROR: shutdown not enabled");
    if (!admin_take(task, "graceful") && admin_arguments_left(task) > 0)
        return admin_answer_line(task, output, "CLIENT_ERROR invalid shutdown mode");
    log_notice(admin->log, "a client sent the shutdown command");
    admin->hooks.stop(admin->hooks.context);
    return ADMIN_BROKEN;
}

static enum admin_step refresh_certs(struct admin_task *task, struct buffer *output)
{
    struct admin *admin = task->admin;
    struct error error;

    if (!admin->config->tls.enabled)
        return admin_answer_line(task, output, "Error TLS not enabled");
    if (!admin->hooks.refresh_certs(admin->hooks.context, &error)) {
        error.text[strcspn(error.text, "\r\n")] = '\0';
        log_warning(admin->log, "keeping the old certificates: %s", error.text);
        error_wrap(&error, "ERROR cannot refresh the certificates");
        return admin_answer_line(task, output, error.text);
    }
    admin->certs_loaded_ms = clock_steady_ms(&clock_system);
    return admin_answer(task, output, ANSWER_OK);
}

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

static enum admin_step send_events(struct admin_task *task, struct buffer *output)
{
    watch_collect(&task->admin->watch, &task->watcher, output);
    return ADMIN_WAITING;
}

static enum admin_step start_watching(struct admin_task *task, struct buffer *output)
{
    unsigned topics = admin_arguments_left(task) == 0 ? WATCH_FETCHERS : 0;

    if (!task->admin->config->allows_watch)
        return admin_answer_line(task, output, "CLIENT_ERROR watch commands not allowed");
    if (task->caller.datagram)
        return admin_answer_line(task, output, "CLIENT_ERROR watch needs a connection");
    while (take_topic(task, &topics))
        continue;
    if (admin_arguments_left(task) > 0)
        return admin_answer(task, output, ANSWER_UNKNOWN);

    task->watcher = (struct watcher){.topics = topics, .wake = wake_watcher};
    if (!watch_add(&task->admin->watch, &task->watcher)) {
        task->watcher.wake = NULL;
        return admin_answer_line(task, output, "ERROR too many watchers");
    }
    format_answer(output, &task->request, ANSWER_OK);
    return admin_task_wait(task, send_events);
}

struct admin_task *admin_start(struct admin_worker *worker, const struct request *request,
                               const struct admin_caller *caller, struct buffer *output)
{
    static admin_step_function *const first_steps[] = {
        [ADMIN_STATS] = stats_command,
        [ADMIN_VERBOSITY] = set_verbosity,
        [ADMIN_SHUTDOWN] = shut_down,
        [ADMIN_CACHE_MEMLIMIT] = set_memory_limit,
        [ADMIN_LRU_CRAWLER] = admin_tuning_crawler,
        [ADMIN_SLABS] = admin_tuning_slabs,
        [ADMIN_LRU] = admin_tuning_lru,
        [ADMIN_WATCH] = start_watching,
        [ADMIN_CONFIG] = admin_discovery,
        [ADMIN_REFRESH_CERTS] = refresh_certs,
        [ADMIN_EXTSTORE] = admin_tuning_extstore,
    };
    enum admin_command command = admin_command_of(request);
    bool is_back = worker->admin->config->node.membership.role == ROLE_BACK;

    if (command == ADMIN_VERSION)
        format_version(output, request);
    else if (command == ADMIN_QUIT)
        format_answer(output, request, ANSWER_OK);
    else if (command >= COUNT_OF(first_steps) || first_steps[command] == NULL)
        format_answer(output, request, ANSWER_UNKNOWN);
    else if (is_back && command != ADMIN_STATS && command != ADMIN_REFRESH_CERTS)
        format_line(output, request, fault_wording(FAULT_ITEMS_REFUSED)->line);
    else
        return admin_task_open(worker, request, caller, first_steps[command]);
    return NULL;
}
