/* The state that administrative commands share, and the choice of each one's first step. */
#include "base/memory.h"
#include "proto/fault.h"
#include "proto/style.h"
#include "server/admin/admin_private.h"

struct admin *admin_open(const struct server_config *config, struct log *log, struct tls *tls,
                         const struct admin_hooks *hooks)
{
    struct admin *admin = memory_aligned(sizeof *admin);

    admin->config = config;
    admin->log = log;
    admin->tls = tls;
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

struct admin_task *admin_start(struct admin_worker *worker, const struct request *request,
                               const struct admin_caller *caller, struct buffer *output)
{
    static admin_step_function *const first_steps[] = {
        [ADMIN_STATS] = stats_command,
        [ADMIN_VERBOSITY] = admin_control_verbosity,
        [ADMIN_SHUTDOWN] = admin_control_shutdown,
        [ADMIN_CACHE_MEMLIMIT] = admin_control_memory_limit,
        [ADMIN_LRU_CRAWLER] = admin_tuning_crawler,
        [ADMIN_SLABS] = admin_tuning_slabs,
        [ADMIN_LRU] = admin_tuning_lru,
        [ADMIN_WATCH] = admin_watching,
        [ADMIN_CONFIG] = admin_discovery,
        [ADMIN_REFRESH_CERTS] = admin_control_refresh_certs,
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
