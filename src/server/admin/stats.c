/* `stats`, and those of its groups that need no count of the ring. */
#include "proto/style.h"
#include "server/admin/admin_private.h"
#include "server/admin/metrics.h"

static enum admin_step show_settings(struct admin_task *task)
{
    const struct admin *admin = task->admin;
    struct node_stats node;

    node_get_stats(admin->node, &node);
    for (size_t i = 0; i < admin->config->setting_count; i++) {
        const struct setting *setting = &admin->config->settings[i];

        /* Commands can change these three. */
        if (strcmp(setting->name, "maxbytes") == 0)
            admin_stat_number(task, setting->name, node.memory_bytes);
        else if (strcmp(setting->name, "verbosity") == 0)
            admin_stat_number(task, setting->name, (uint64_t)admin->log->verbosity);
        else if (strcmp(setting->name, "track_sizes") == 0)
            admin_stat(task, setting->name, admin->shows_sizes ? "yes" : "no");
        else
            admin_stat(task, setting->name, setting->value);
    }
    admin_stat(task, "detail_enabled", admin->counts_prefixes ? "yes" : "no");
    admin_stat_number(task, "num_threads_per_udp", admin->worker_count);
    return admin_answer(task, ANSWER_END);
}

/* Only their kinds, since a value is one word. */
static void show_warnings(struct admin_task *task)
{
    struct buffer kinds = {0};
    struct health health;

    metrics_judge_health(task->admin->node, &health);
    for (enum warning_kind kind = 0; kind < WARNING_KINDS; kind++)
        if (health_find_warning(&health, kind) != NULL)
            buffer_printf(&kinds, "%s%s", buffer_length(&kinds) > 0 ? "," : "",
                          warning_kind_name(kind));
    admin_stat(task, "warnings", health.warning_count > 0 ? buffer_string(&kinds) : "none");
    health_free(&health);
    buffer_free(&kinds);
}

static enum admin_step show_cluster(struct admin_task *task)
{
    struct node_stats node;

    node_get_stats(task->admin->node, &node);
    admin_stat(task, "state", cluster_state_name(node.health.state));
    admin_stat_number(task, "epoch", node.epoch);
    admin_stat_number(task, "nodes_up", node.health.nodes_up);
    admin_stat_number(task, "nodes_down", node.health.nodes_down);
    admin_stat_number(task, "ranges", node.ranges);
    admin_stat_number(task, "replicas", node.replicas);
    admin_stat(task, "role", role_name(task->admin->config->node.membership.role));
    admin_stat_number(task, "hears_manager", node.hears_manager);
    admin_stat_number(task, "local_ranges", node.local_ranges);
    admin_stat_number(task, "local_items", node.local_items);
    admin_stat_number(task, "local_bytes", node.local_bytes);
    admin_stat_number(task, "ranges_unavailable", node.health.ranges_in[CLUSTER_UNAVAILABLE]);
    show_warnings(task);
    return admin_answer(task, ANSWER_END);
}

static enum admin_step dump_prefixes(struct admin_task *task)
{
    if (!style_has(&task->request, STYLE_BINARY)) {
        prefixes_dump(&task->admin->prefixes, task->output);
        return ADMIN_FINISHED;
    }
    prefixes_dump(&task->admin->prefixes, &task->scratch);
    admin_stat(task, "detailed", buffer_string(&task->scratch));
    return admin_answer(task, ANSWER_END);
}

/* The binary protocol has one refusal for every stat. */
static enum admin_step refuse(struct admin_task *task, const char *line)
{
    if (style_has(&task->request, STYLE_BINARY))
        return admin_answer(task, ANSWER_UNKNOWN);
    return admin_answer_line(task, line);
}

static enum admin_step control_detail(struct admin_task *task)
{
    if (!task->admin->config->allows_dump)
        return refuse(task, "CLIENT_ERROR stats detail not allowed");
    if (admin_take(task, "dump"))
        return dump_prefixes(task);

    bool is_on = admin_take(task, "on");
    if (!is_on && !admin_take(task, "off"))
        return refuse(task, "CLIENT_ERROR usage: stats detail on|off|dump");
    task->admin->counts_prefixes = is_on;
    return admin_answer(task, ANSWER_OK);
}

/* memcached ends this one without END. */
static enum admin_step switch_sizes(struct admin_task *task, bool is_on)
{
    task->admin->shows_sizes = is_on;
    admin_stat(task, "sizes_status", is_on ? "enabled" : "disabled");
    if (style_has(&task->request, STYLE_BINARY))
        admin_answer(task, ANSWER_END);
    return ADMIN_FINISHED;
}

enum admin_step stats_command(struct admin_task *task)
{
    if (admin_arguments_left(task) == 0)
        return admin_task_ask(task, COMMAND_COUNT, 0, stats_counts_general);
    if (admin_take(task, "items"))
        return admin_task_ask(task, COMMAND_COUNT, 0, stats_counts_items);
    if (admin_take(task, "slabs"))
        return admin_task_ask(task, COMMAND_COUNT, 0, stats_counts_slabs);
    if (admin_take(task, "reset"))
        return admin_task_ask(task, COMMAND_COUNT, 0, stats_counts_reset);
    if (admin_take(task, "settings"))
        return show_settings(task);
    if (admin_take(task, "cluster"))
        return show_cluster(task);
    if (admin_take(task, "conns"))
        return stats_conns(task);
    if (admin_take(task, "detail"))
        return control_detail(task);
    if (admin_take(task, "sizes"))
        return keydump_sizes(task);
    if (admin_take(task, "sizes_enable"))
        return switch_sizes(task, true);
    if (admin_take(task, "sizes_disable"))
        return switch_sizes(task, false);
    if (admin_take(task, "extstore"))
        return admin_answer(task, ANSWER_END);
    if (!style_has(&task->request, STYLE_BINARY) && admin_take(task, "cachedump"))
        return keydump_cachedump(task);
    return admin_answer(task, ANSWER_UNKNOWN);
}
