/* The groups of `stats` that count. Requests and connections are this process's, and items are the
 * whole cluster's. */
#include <event2/event.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "proto/proto.h"
#include "server/admin/admin_private.h"
#include "server/admin/metrics.h"

enum {
    WORD_BYTES = 64,
    HASH_BUCKET_BYTES = 8, /* memcached's hash_bytes is this times 2^hash_power_level */
};

/* Everything that a group shows, and where it goes. */
struct sheet {
    uint64_t ever[STAT_COUNT];
    uint64_t recent[STAT_COUNT]; /* since `stats reset` */
    struct tally tally;
    struct metrics metrics; /* with the recent counters */

    struct admin_task *task;
    const char *prefix; /* of each name */
};

static void prepare(struct sheet *sheet, struct admin_task *task)
{
    struct admin *admin = task->admin;

    *sheet = (struct sheet){.task = task, .prefix = ""};
    metrics_gather(&sheet->metrics, admin);
    if (task->query.status == STATUS_OK)
        sheet->tally = tally_decode(buffer_slice(&task->query.value));
    else
        sheet->tally.ranges_uncounted = max_u64(sheet->metrics.node.ranges, 1);

    sheet->ever[STAT_EVICTIONS] = sheet->tally.evictions;
    sheet->ever[STAT_EVICTED_UNFETCHED] = sheet->tally.evicted_unfetched;
    sheet->ever[STAT_RESCUES] = sheet->tally.rescues;
    sheet->ever[STAT_RECLAIMED] = sheet->metrics.node.volume.expired_items;
    memcpy(sheet->ever, sheet->metrics.counts, sizeof sheet->metrics.counts);

    /* Counts that are kept by the heads of chains fall when a head restarts. */
    pthread_mutex_lock(&admin->reset_lock);
    for (size_t i = 0; i < STAT_COUNT; i++)
        sheet->recent[i] = counter_excess(sheet->ever[i], admin->at_reset[i]);
    pthread_mutex_unlock(&admin->reset_lock);
    memcpy(sheet->metrics.counts, sheet->recent, sizeof sheet->metrics.counts);
}

static void show(const struct sheet *sheet, const char *name, uint64_t value)
{
    char full_name[WORD_BYTES];

    (void)snprintf(full_name, sizeof full_name, "%s%s", sheet->prefix, name);
    admin_stat_number(sheet->task, full_name, value);
}

static void show_metric(void *sheet, const char *name, uint64_t value)
{
    show(sheet, name, value);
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
    admin_stat(sheet->task, name, seconds);
}

static uint64_t seconds_since(uint64_t steady_ms)
{
    return counter_excess(clock_steady_ms(&clock_system), steady_ms) / 1000;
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
    show(sheet, "uptime", sheet->metrics.uptime_ms / 1000);
    show(sheet, "time", clock_unix_seconds(&clock_system));
    admin_stat(sheet->task, "version", PROTO_VERSION);
    admin_stat(sheet->task, "libevent", event_get_version());
    show(sheet, "pointer_size", sizeof(void *) * CHAR_BIT);
    show_duration(sheet, "rusage_user", usage.ru_utime);
    show_duration(sheet, "rusage_system", usage.ru_stime);
    show(sheet, "fawnd_version", version_number());
    if (sheet->metrics.has_tls)
        show(sheet, "time_since_server_cert_refresh",
             seconds_since(sheet->task->admin->certs_loaded_ms));
}

static void show_turnover(const struct sheet *sheet)
{
    show(sheet, "evicted_unfetched", sheet->recent[STAT_EVICTED_UNFETCHED]);
    show(sheet, "moves_within_lru", sheet->recent[STAT_RESCUES]);
    show(sheet, "reclaimed", sheet->recent[STAT_RECLAIMED]);
    show(sheet, "crawler_reclaimed", sheet->recent[STAT_RECLAIMED]);
    show_zeros(sheet, "expired_unfetched evicted_active crawler_items_checked lrutail_reflocked "
                      "moves_to_cold moves_to_warm direct_reclaims");
}

static uint64_t hash_power_level(uint64_t index_bytes)
{
    return (uint64_t)(63 - __builtin_clzll(max_u64(index_bytes / HASH_BUCKET_BYTES, 1)));
}

enum admin_step stats_counts_general(struct admin_task *task)
{
    struct sheet sheet;

    prepare(&sheet, task);
    show_process(&sheet);
    metrics_each_stat(&sheet.metrics, show_metric, &sheet);
    show(&sheet, "hash_power_level", hash_power_level(sheet.metrics.node.volume.index_bytes));
    show(&sheet, "curr_items", sheet.tally.items);
    show(&sheet, "bytes", sheet.tally.bytes);
    show(&sheet, "ranges_uncounted", sheet.tally.ranges_uncounted);
    show(&sheet, "evictions", sheet.recent[STAT_EVICTIONS]);
    show_turnover(&sheet);
    show_zeros(&sheet, "response_obj_oom response_obj_count response_obj_bytes read_buf_count "
                       "read_buf_bytes_free reserved_fds malloc_fails log_worker_dropped "
                       "unexpected_napi_ids round_robin_fallback slab_global_page_pool slabs_moved "
                       "slab_reassign_running slab_reassign_rescues slab_reassign_chunk_rescues "
                       "slab_reassign_evictions_nomem slab_reassign_inline_reclaim "
                       "slab_reassign_busy_items slab_reassign_busy_deletes "
                       "slab_reassign_busy_nomem lru_crawler_running lru_crawler_starts "
                       "lru_maintainer_juggles lru_bumps_dropped");
    return admin_answer(task, ANSWER_END);
}

enum admin_step stats_counts_items(struct admin_task *task)
{
    struct sheet sheet;

    prepare(&sheet, task);
    if (sheet.tally.items == 0)
        return admin_answer(task, ANSWER_END);

    sheet.prefix = "items:1:";
    show(&sheet, "number", sheet.tally.items);
    show(&sheet, "number_cold", sheet.tally.items);
    show(&sheet, "mem_requested", sheet.tally.bytes);
    show(&sheet, "evicted", sheet.recent[STAT_EVICTIONS]);
    show(&sheet, "outofmemory", sheet.recent[COUNT_STORE_NO_MEMORY]);
    show(&sheet, "hits_to_cold", sheet.recent[COUNT_GET_HITS]);
    show_turnover(&sheet);
    show_zeros(&sheet, "number_hot number_warm age_hot age_warm age evicted_nonzero evicted_time "
                       "tailrepairs hits_to_hot hits_to_warm hits_to_temp");
    return admin_answer(task, ANSWER_END);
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
        show(sheet, request_count_name(counts[i]), sheet->recent[counts[i]]);
    sheet->prefix = "";
}

enum admin_step stats_counts_slabs(struct admin_task *task)
{
    struct sheet sheet;

    prepare(&sheet, task);
    if (sheet.tally.items > 0)
        show_slab_class(&sheet);
    show(&sheet, "active_slabs", sheet.tally.items > 0);
    show(&sheet, "total_malloced", sheet.tally.bytes);
    return admin_answer(task, ANSWER_END);
}

enum admin_step stats_counts_reset(struct admin_task *task)
{
    struct admin *admin = task->admin;
    struct sheet sheet;

    prepare(&sheet, task);
    pthread_mutex_lock(&admin->reset_lock);
    memcpy(admin->at_reset, sheet.ever, sizeof sheet.ever);
    pthread_mutex_unlock(&admin->reset_lock);
    prefixes_clear(&admin->prefixes);
    return admin_answer(task, ANSWER_RESET);
}
