/* The groups of `stats` that count. Requests and connections are this process's, and items are the
 * whole cluster's. */
#include <event2/event.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "proto/proto.h"
#include "server/admin_private.h"

enum {
    WORD_BYTES = 64,
    HASH_BUCKET_BYTES = 8, /* memcached's hash_bytes is this times 2^hash_power_level */
};

/* Everything that a group shows, and where it goes. */
struct sheet {
    struct stats_counts ever;
    struct stats_counts recent; /* since `stats reset` */
    struct tally tally;
    struct node_stats node;

    struct admin *admin;
    const struct request *request;
    struct buffer *output;
    const char *prefix; /* of each name */
};

/* Counts that are kept by the heads of chains fall when a head restarts. */
static uint64_t excess(uint64_t count, uint64_t base)
{
    return count > base ? count - base : 0;
}

static void subtract(struct stats_counts *counts, const struct stats_counts *base)
{
    struct counter_totals *totals = &counts->counters;

    for (size_t i = 0; i < COUNTER_COUNT; i++)
        totals->values[i] = excess(totals->values[i], base->counters.values[i]);
    for (size_t i = 0; i < REQUEST_COUNT_KINDS; i++)
        totals->requests[i] = excess(totals->requests[i], base->counters.requests[i]);
    counts->evictions = excess(counts->evictions, base->evictions);
    counts->evicted_unfetched = excess(counts->evicted_unfetched, base->evicted_unfetched);
    counts->rescues = excess(counts->rescues, base->rescues);
    counts->reclaimed = excess(counts->reclaimed, base->reclaimed);
}

static void prepare(struct sheet *sheet, struct admin_task *task, struct buffer *output)
{
    struct admin *admin = task->admin;

    *sheet =
        (struct sheet){.admin = admin, .request = &task->request, .output = output, .prefix = ""};
    node_get_stats(admin->node, &sheet->node);
    if (task->query.status == STATUS_OK)
        sheet->tally = tally_decode(buffer_slice(&task->query.value));
    else
        sheet->tally.ranges_uncounted = max_u64(sheet->node.ranges, 1);

    sheet->ever.evictions = sheet->tally.evictions;
    sheet->ever.evicted_unfetched = sheet->tally.evicted_unfetched;
    sheet->ever.rescues = sheet->tally.rescues;
    sheet->ever.reclaimed = sheet->node.volume.expired_items;
    counters_add_to(&admin->listener_counters, &sheet->ever.counters);
    for (size_t i = 0; i < admin->worker_count; i++)
        counters_add_to(&admin->workers[i]->counters, &sheet->ever.counters);

    sheet->recent = sheet->ever;
    pthread_mutex_lock(&admin->reset_lock);
    subtract(&sheet->recent, &admin->at_reset);
    pthread_mutex_unlock(&admin->reset_lock);
}

static void show(const struct sheet *sheet, const char *name, uint64_t value)
{
    char full_name[WORD_BYTES];

    (void)snprintf(full_name, sizeof full_name, "%s%s", sheet->prefix, name);
    format_stat_number(sheet->output, sheet->request, full_name, value);
}

static void show_counter(const struct sheet *sheet, const char *name, enum counter counter)
{
    show(sheet, name, sheet->recent.counters.values[counter]);
}

static void show_request_count(const struct sheet *sheet, enum request_count count)
{
    show(sheet, request_count_name(count), sheet->recent.counters.requests[count]);
}

/* Monitoring expects these names, but they measure machinery that fawnd does not have. `names` is
 * separated by spaces. */
static void show_zeros(const struct sheet *sheet, const char *names)
{
    struct slice rest = slice_of_string(names);
    char name[WORD_BYTES];

    for (struct slice word; (word = word_next(&rest)).length > 0;) {
        (void)snprintf(name, sizeof name, "%.*s", (int)word.length, word.bytes);
        show(sheet, name, 0);
    }
}

static void show_duration(const struct sheet *sheet, const char *name, struct timeval duration)
{
    char seconds[WORD_BYTES];

    (void)snprintf(seconds, sizeof seconds, "%lld.%06ld", (long long)duration.tv_sec,
                   (long)duration.tv_usec);
    format_stat(sheet->output, sheet->request, name, seconds);
}

static uint64_t seconds_since(uint64_t steady_ms)
{
    return excess(clock_steady_ms(&clock_system), steady_ms) / 1000;
}

/* Clients take every stat that they do not know for a number, so 1.2.3 is shown as 10203. */
static uint64_t version_number(void)
{
    uint64_t number = 0;
    char *rest = PACKAGE_VERSION;

    for (int part = 0; part < 3; part++)
        number = number * 100 + strtoul(rest + (*rest == '.'), &rest, 10);
    return number;
}

static void show_process(const struct sheet *sheet)
{
    struct rusage usage = {0};

    (void)getrusage(RUSAGE_SELF, &usage);
    show(sheet, "pid", (uint64_t)getpid());
    show(sheet, "uptime", seconds_since(sheet->admin->started_ms));
    show(sheet, "time", clock_unix_seconds(&clock_system));
    format_stat(sheet->output, sheet->request, "version", PROTO_VERSION);
    format_stat(sheet->output, sheet->request, "libevent", event_get_version());
    show(sheet, "pointer_size", sizeof(void *) * CHAR_BIT);
    show_duration(sheet, "rusage_user", usage.ru_utime);
    show_duration(sheet, "rusage_system", usage.ru_stime);
    show(sheet, "threads", sheet->admin->worker_count);
    show(sheet, "fawnd_version", version_number());
}

static void show_connections(const struct sheet *sheet)
{
    const struct admin *admin = sheet->admin;
    const uint64_t *ever = sheet->ever.counters.values;
    uint64_t open = excess(ever[COUNTER_CONNECTIONS_OPENED], ever[COUNTER_CONNECTIONS_CLOSED]);

    show(sheet, "max_connections", admin->config->connections_max);
    show(sheet, "curr_connections", open);
    show_counter(sheet, "total_connections", COUNTER_CONNECTIONS_OPENED);
    show_counter(sheet, "rejected_connections", COUNTER_CONNECTIONS_REJECTED);
    show(sheet, "connection_structures", open);
    show(sheet, "accepting_conns", ever[COUNTER_LISTEN_PAUSES] <= ever[COUNTER_LISTEN_RESUMES]);
    show_counter(sheet, "listen_disabled_num", COUNTER_LISTEN_PAUSES);
    show_counter(sheet, "time_in_listen_disabled_us", COUNTER_LISTEN_PAUSED_US);
    show_counter(sheet, "conn_yields", COUNTER_YIELDS);
    show_counter(sheet, "idle_kicks", COUNTER_IDLE_KICKS);
    show(sheet, "read_buf_bytes", admin->hooks.buffered_bytes(admin->hooks.context));
    show_counter(sheet, "read_buf_oom", COUNTER_BUFFER_KICKS);
    show_counter(sheet, "bytes_read", COUNTER_BYTES_READ);
    show_counter(sheet, "bytes_written", COUNTER_BYTES_WRITTEN);
    show_counter(sheet, "auth_cmds", COUNTER_AUTH_COMMANDS);
    show_counter(sheet, "auth_errors", COUNTER_AUTH_ERRORS);
    if (!admin->config->tls.enabled)
        return;
    show_counter(sheet, "ssl_handshake_errors", COUNTER_TLS_HANDSHAKE_ERRORS);
    show_counter(sheet, "ssl_proto_errors", COUNTER_TLS_PROTOCOL_ERRORS);
    show_counter(sheet, "ssl_new_sessions", COUNTER_TLS_NEW_SESSIONS);
    show(sheet, "time_since_server_cert_refresh", seconds_since(admin->certs_loaded_ms));
}

static void show_requests(const struct sheet *sheet)
{
    struct watch_stats watch = watch_get_stats(&sheet->admin->watch);
    struct front_stats front = {0};

    for (enum request_count count = 0; count < REQUEST_COUNT_KINDS; count++)
        show_request_count(sheet, count);
    show_counter(sheet, "server_errors", COUNTER_SERVER_ERRORS);

    for (size_t i = 0; i < sheet->admin->worker_count; i++)
        front_add_stats(sheet->admin->workers[i]->front, &front);
    show(sheet, "front_forwarded", front.forwarded);
    show(sheet, "front_retries", front.retries);
    show(sheet, "front_timeouts", front.timeouts);
    show(sheet, "front_hot_hits", front.hot_hits);

    show(sheet, "log_watchers", watch.watchers);
    show(sheet, "log_worker_written", watch.events);
    show(sheet, "log_watcher_sent", watch.sent);
    show(sheet, "log_watcher_skipped", watch.skipped);
}

static void show_turnover(const struct sheet *sheet)
{
    show(sheet, "evicted_unfetched", sheet->recent.evicted_unfetched);
    show(sheet, "moves_within_lru", sheet->recent.rescues);
    show(sheet, "reclaimed", sheet->recent.reclaimed);
    show(sheet, "crawler_reclaimed", sheet->recent.reclaimed);
    show_zeros(sheet, "expired_unfetched evicted_active crawler_items_checked lrutail_reflocked "
                      "moves_to_cold moves_to_warm direct_reclaims");
}

static void show_store(const struct sheet *sheet)
{
    const struct volume_stats *volume = &sheet->node.volume;
    uint64_t buckets = max_u64(volume->index_bytes / HASH_BUCKET_BYTES, 1);

    show(sheet, "limit_maxbytes", sheet->node.memory_bytes);
    show(sheet, "hash_power_level", (uint64_t)(63 - __builtin_clzll(buckets)));
    show(sheet, "hash_bytes", volume->index_bytes);
    show(sheet, "hash_is_expanding", volume->index_is_growing);
    show(sheet, "local_items", sheet->node.local_items);
    show(sheet, "local_bytes", sheet->node.local_bytes);
    show(sheet, "store_capacity_bytes", volume->capacity_bytes);
    show(sheet, "store_log_bytes", volume->log_bytes);
    show(sheet, "store_appended_bytes", volume->appended_bytes);
    show(sheet, "store_compacted_bytes", volume->compacted_bytes);
    show(sheet, "store_checkpoint_bytes", volume->checkpoint_bytes);
    show(sheet, "store_compactions", volume->compactions);
    show(sheet, "store_checkpoints", volume->checkpoints);
    show(sheet, "store_device_reads", volume->device_reads);
    show(sheet, "store_syncs", volume->syncs);
}

enum admin_step stats_counts_general(struct admin_task *task, struct buffer *output)
{
    struct sheet sheet;

    prepare(&sheet, task, output);
    show_process(&sheet);
    show_connections(&sheet);
    show_requests(&sheet);
    show(&sheet, "curr_items", sheet.tally.items);
    show(&sheet, "bytes", sheet.tally.bytes);
    show(&sheet, "ranges_uncounted", sheet.tally.ranges_uncounted);
    show(&sheet, "evictions", sheet.recent.evictions);
    show_turnover(&sheet);
    show_store(&sheet);
    show_zeros(&sheet, "response_obj_oom response_obj_count response_obj_bytes read_buf_count "
                       "read_buf_bytes_free reserved_fds malloc_fails log_worker_dropped "
                       "unexpected_napi_ids round_robin_fallback slab_global_page_pool slabs_moved "
                       "slab_reassign_running slab_reassign_rescues slab_reassign_chunk_rescues "
                       "slab_reassign_evictions_nomem slab_reassign_inline_reclaim "
                       "slab_reassign_busy_items slab_reassign_busy_deletes "
                       "slab_reassign_busy_nomem lru_crawler_running lru_crawler_starts "
                       "lru_maintainer_juggles lru_bumps_dropped");
    return admin_answer(task, output, ANSWER_END);
}

enum admin_step stats_counts_items(struct admin_task *task, struct buffer *output)
{
    struct sheet sheet;

    prepare(&sheet, task, output);
    if (sheet.tally.items == 0)
        return admin_answer(task, output, ANSWER_END);

    const uint64_t *requests = sheet.recent.counters.requests;
    sheet.prefix = "items:1:";
    show(&sheet, "number", sheet.tally.items);
    show(&sheet, "number_cold", sheet.tally.items);
    show(&sheet, "mem_requested", sheet.tally.bytes);
    show(&sheet, "evicted", sheet.recent.evictions);
    show(&sheet, "outofmemory", requests[COUNT_STORE_NO_MEMORY]);
    show(&sheet, "hits_to_cold", requests[COUNT_GET_HITS]);
    show_turnover(&sheet);
    show_zeros(&sheet, "number_hot number_warm age_hot age_warm age evicted_nonzero evicted_time "
                       "tailrepairs hits_to_hot hits_to_warm hits_to_temp");
    return admin_answer(task, output, ANSWER_END);
}

/* The store as a slab class: a chunk is an item of the mean size, and a page is a megabyte. */
static void show_slab_class(struct sheet *sheet)
{
    static const enum request_count counts[] = {
        COUNT_GET_HITS,  COUNT_CMD_SET,  COUNT_DELETE_HITS, COUNT_INCR_HITS,
        COUNT_DECR_HITS, COUNT_CAS_HITS, COUNT_CAS_BADVAL,  COUNT_TOUCH_HITS,
    };
    uint64_t items = sheet->tally.items;
    uint64_t chunk_bytes = max_u64(sheet->tally.bytes / items, 1);
    uint64_t pages = max_u64((sheet->tally.bytes + MIB - 1) / MIB, 1);
    uint64_t chunks = max_u64(pages * MIB / chunk_bytes, items);

    sheet->prefix = "1:";
    show(sheet, "chunk_size", chunk_bytes);
    show(sheet, "chunks_per_page", max_u64(MIB / chunk_bytes, 1));
    show(sheet, "total_pages", pages);
    show(sheet, "total_chunks", chunks);
    show(sheet, "used_chunks", items);
    show(sheet, "free_chunks", chunks - items);
    show(sheet, "free_chunks_end", 0);
    for (size_t i = 0; i < COUNT_OF(counts); i++)
        show_request_count(sheet, counts[i]);
    sheet->prefix = "";
}

enum admin_step stats_counts_slabs(struct admin_task *task, struct buffer *output)
{
    struct sheet sheet;

    prepare(&sheet, task, output);
    if (sheet.tally.items > 0)
        show_slab_class(&sheet);
    show(&sheet, "active_slabs", sheet.tally.items > 0);
    show(&sheet, "total_malloced", sheet.tally.bytes);
    return admin_answer(task, output, ANSWER_END);
}

enum admin_step stats_counts_reset(struct admin_task *task, struct buffer *output)
{
    struct admin *admin = task->admin;
    struct sheet sheet;

    prepare(&sheet, task, output);
    pthread_mutex_lock(&admin->reset_lock);
    admin->at_reset = sheet.ever;
    pthread_mutex_unlock(&admin->reset_lock);
    prefixes_clear(&admin->prefixes);
    return admin_answer(task, output, ANSWER_RESET);
}
