#include "server/monitor/readiness.h"

#include "server/admin/metrics.h"

/* Appends the first warning that has one of these kinds, in their order. */
static void add_warning(struct error *words, const struct health *health,
                        const enum warning_kind *kinds, size_t kind_count)
{
    for (size_t i = 0; i < kind_count; i++) {
        const struct warning *warning = health_find_warning(health, kinds[i]);
        struct error verdict = *words;

        if (warning != NULL) {
            error_set(words, "%s; %s", verdict.text, warning->words.text);
            return;
        }
    }
}

/* While any range works, it stays ready: the other nodes most likely lack the same ones, and taking
 * them all out of service would make matters worse. */
static bool describe(const struct health *health, size_t range_count, struct error *words)
{
    static const enum warning_kind causes[] = {WARNING_UNREACHABLE, WARNING_STORE_IMPAIRED,
                                               WARNING_NODE_DOWN, WARNING_TOO_FEW_NODES,
                                               WARNING_CHAIN_STUCK};
    static const enum warning_kind risks[] = {WARNING_ETCD, WARNING_NO_MANAGER};
    const struct map_health *summary = &health->summary;
    size_t unavailable = summary->ranges_in[CLUSTER_UNAVAILABLE];

    if (range_count == 0)
        error_set(words, "not ready: it has not joined a cluster yet; see its log");
    else if (unavailable >= range_count)
        error_set(words, "not ready: no range is available, with %zu data nodes up and %zu down",
                  summary->nodes_up, summary->nodes_down);
    else if (unavailable > 0)
        error_set(words, "ready, but %zu of %zu ranges are unavailable", unavailable, range_count);
    else
        error_set(words, "ready");
    if (unavailable > 0)
        add_warning(words, health, causes, COUNT_OF(causes));
    add_warning(words, health, risks, COUNT_OF(risks));
    return unavailable < range_count;
}

static size_t count_ranges(const struct health *health)
{
    size_t count = 0;

    for (size_t i = 0; i < COUNT_OF(health->summary.ranges_in); i++)
        count += health->summary.ranges_in[i];
    return health_find_warning(health, WARNING_NOT_JOINED) == NULL ? count : 0;
}

bool readiness_check(struct readiness *readiness, struct node *node, struct error *words)
{
    struct node_stats stats;
    struct health health;

    if (atomic_load(&readiness->is_stopping))
        return error_set(words, "not ready: it is stopping");
    /* Later on a store counts as loading while it is split, which stops only its own range. */
    node_get_stats(node, &stats);
    readiness->has_loaded = readiness->has_loaded || (stats.ranges > 0 && !stats.is_loading);
    if (stats.is_loading && !readiness->has_loaded)
        return error_set(words, "not ready: it is loading its data directory");

    metrics_judge_health(node, &health);
    bool is_ready = describe(&health, count_ranges(&health), words);
    health_free(&health);
    return is_ready;
}
