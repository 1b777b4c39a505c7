/* What the files behind server/admin/admin.h share.
 *
 * A command is a chain of steps. Each appends a piece of the answer, and then either ends the task
 * or names the next step, which runs when the task is woken and the client has room for more. */
#pragma once

#include "front/session.h"
#include "item/tally.h"
#include "server/admin/admin.h"
#include "server/admin/stats_prefix.h"

enum {
    SLAB_CLASS = 1, /* the one that stands for the store */
    SLAB_CLASSES_MAX = 64,
};

/* What `stats reset` sets back to zero: the workers' counters, and after them these. */
enum {
    STAT_EVICTIONS = COUNTER_COUNT,
    STAT_EVICTED_UNFETCHED,
    STAT_RESCUES,
    STAT_RECLAIMED,
    STAT_COUNT,
};

struct admin {
    struct watch watch;

    /* Workers read this line for each request, so nothing on it changes often. */
    alignas(CACHE_LINE_BYTES) _Atomic bool counts_prefixes;
    _Atomic bool shows_sizes;
    _Atomic uint64_t certs_loaded_ms;
    uint64_t started_ms;
    uint32_t started_at; /* Unix time */
    const struct server_config *config;
    struct log *log;
    struct tls *tls;
    struct node *node;
    struct admin_hooks hooks;
    size_t worker_count;
    struct admin_worker *workers[CONFIG_THREADS_MAX];

    struct prefixes prefixes;
    pthread_mutex_t reset_lock;
    uint64_t at_reset[STAT_COUNT];
};

typedef enum admin_step admin_step_function(struct admin_task *task);

/* A request that a task makes of the ring. */
struct admin_query {
    struct session session;
    struct request request;
    bool is_due;

    enum status status;
    uint64_t number;
    struct buffer value;
};

enum keydump_style { KEYDUMP_METADUMP, KEYDUMP_MGDUMP, KEYDUMP_CACHEDUMP, KEYDUMP_SIZES };

struct admin_task {
    struct admin *admin;
    struct request request; /* for the format functions */
    struct slice arguments; /* those that no step has taken yet */
    struct buffer *output;  /* for the piece of the answer that the running step appends */
    struct admin_caller caller;
    struct admin_query query;

    /* These belong to some commands only. */
    struct buffer scratch;
    struct watcher watcher; /* `wake` is set while it is watching */
    enum keydump_style keydump_style;
    uint64_t keys_wanted;

    struct admin_worker *worker;
    struct list entry;
    admin_step_function *step;
    _Atomic bool is_woken;
    char argument_bytes[];
};

/* Runs `first` in the worker's next turn. */
struct admin_task *admin_task_open(struct admin_worker *worker, const struct request *request,
                                   const struct admin_caller *caller, admin_step_function *first);

/* From any thread: has the task's next step run. */
void admin_task_wake(struct admin_task *task);

/* A step returns one of these five, or ADMIN_FINISHED or ADMIN_BROKEN. */

/* Runs `next` after admin_task_wake(). */
enum admin_step admin_task_wait(struct admin_task *task, admin_step_function *next);

/* Runs `next` once other connections have had a turn. */
enum admin_step admin_task_yield(struct admin_task *task, admin_step_function *next);

/* Runs `next` once the answer to COMMAND_COUNT or COMMAND_LIST is in `task->query`. */
enum admin_step admin_task_ask(struct admin_task *task, enum command command, uint64_t from_hash,
                               admin_step_function *next);

enum admin_step admin_answer(struct admin_task *task, enum answer answer);
enum admin_step admin_answer_line(struct admin_task *task, const char *line);

#define admin_stat(task, ...) format_stat((task)->output, &(task)->request, __VA_ARGS__)
#define admin_stat_number(task, ...)                                                               \
    format_stat_number((task)->output, &(task)->request, __VA_ARGS__)

/* Takes the next argument if it is `word`. */
bool admin_take(struct admin_task *task, const char *word);

size_t admin_arguments_left(const struct admin_task *task);

/* The first steps of commands, in the files that their names suggest. */
admin_step_function admin_control_memory_limit;
admin_step_function admin_control_refresh_certs;
admin_step_function admin_control_shutdown;
admin_step_function admin_control_verbosity;
admin_step_function admin_discovery;
admin_step_function admin_tuning_crawler;
admin_step_function admin_tuning_extstore;
admin_step_function admin_tuning_lru;
admin_step_function admin_tuning_slabs;
admin_step_function admin_watching;
admin_step_function keydump_cachedump;
admin_step_function keydump_sizes;
admin_step_function stats_command;
admin_step_function stats_conns;

/* These follow a COMMAND_COUNT. */
admin_step_function stats_counts_general;
admin_step_function stats_counts_items;
admin_step_function stats_counts_reset;
admin_step_function stats_counts_slabs;

/* `lru_crawler metadump` and `mgdump`. */
enum admin_step keydump_crawl(struct admin_task *task, enum keydump_style style);

/* Takes "all", "hash" or "1,2,3". Returns false, having answered, if the rest of the arguments is
 * anything else. */
bool keydump_take_classes(struct admin_task *task, bool *has_store);
