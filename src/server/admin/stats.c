/* `stats`, and those of its groups that need no count of the ring. */
#include "proto/style.h"
#include "server/admin/admin_private.h"
#include "server/admin/metrics.h"

static enum admin_step show_settings(struct admin_task *task, struct buffer *output)
{
    const struct admin *admin = task->admin;
    const struct request *request = &task->request;
    struct node_stats node;

    node_get_stats(admin->node, &node);
    for (size_t i = 0; i < admin->config->setting_count; i++) {
        const struct setting *setting = &admin->config->settings[i];

        /* Commands can change these three. */
        if (strcmp(setting->name, "maxbytes") == 0)
            format_stat_number(output, request, setting->name, node.memory_bytes);
        else if (strcmp(setting->name, "verbosity") == 0)
            format_stat_number(output, request, setting->name, (uint64_t)admin->log->verbosity);
        else if (strcmp(setting->name, "track_sizes") == 0)
            format_stat(output, request, setting->name, admin->shows_sizes ? "yes" : "no");
        else
            format_stat(output, request, setting->name, setting->value);
    }
    format_stat(output, request, "detail_enabled", admin->counts_prefixes ? "yes" : "no");
    format_stat_number(output, request, "num_threads_per_udp", admin->worker_count);
    return admin_answer(task, output, ANSWER_END);
}

/* Only their kinds, since a value is one word. */
static void show_warnings(struct admin_task *task, struct buffer *output)
{
    struct buffer kinds = {0};
    struct health health;

    metrics_judge_health(task->admin->node, &health);
    for (enum warning_kind kind = 0; kind < WARNING_KINDS; kind++)
        if (health_find_warning(&health, kind) != NULL)
            buffer_printf(&kinds, "%s%s", buffer_length(&kinds) > 0 ? "," : "",
                          warning_kind_name(kind));
    format_stat(output, &task->request, "warnings",
                health.warning_count > 0 ? buffer_string(&kinds) : "none");
    health_free(&health);
    buffer_free(&kinds);
}

static enum admin_step show_cluster(struct admin_task *task, struct buffer *output)
{
    const struct request *request = &task->request;
    struct node_stats node;

    node_get_stats(task->admin->node, &node);
    format_stat(output, request, "state", cluster_state_name(node.health.state));
    format_stat_number(output, request, "epoch", node.epoch);
    format_stat_number(output, request, "nodes_up", node.health.nodes_up);
    format_stat_number(output, request, "nodes_down", node.health.nodes_down);
    format_stat_number(output, request, "ranges", node.ranges);
    format_stat_number(output, request, "replicas", node.replicas);
    format_stat(output, request, "role", role_name(task->admin->config->node.membership.role));
    format_stat_number(output, request, "hears_manager", node.hears_manager);
    format_stat_number(output, request, "local_ranges", node.local_ranges);
    format_stat_number(output, request, "local_items", node.local_items);
    format_stat_number(output, request, "local_bytes", node.local_bytes);
    format_stat_number(output, request, "ranges_unavailable",
                       node.health.ranges_in[CLUSTER_UNAVAILABLE]);
    show_warnings(task, output);
    return admin_answer(task, output, ANSWER_END);
}

static enum admin_step dump_prefixes(struct admin_task *task, struct buffer *output)
{
    if (!style_has(&task->request, STYLE_BINARY)) {
        prefixes_dump(&task->admin->prefixes, output);
        return ADMIN_FINISHED;
    }
    prefixes_dump(&task->admin->prefixes, &task->scratch);
    format_stat(output, &task->request, "detailed", buffer_string(&task->scratch));
    return admin_answer(task, output, ANSWER_END);
}

/* The binary protocol has one refusal for every stat. */
static enum admin_step refuse(struct admin_task *task, struct buffer *output, const char *line)
{
    if (style_has(&task->request, STYLE_BINARY))
        return admin_answer(task, output, ANSWER_UNKNOWN);
    return admin_answer_line(task, output, line);
}

static enum admin_step control_detail(struct admin_task *task, struct buffer *output)
{
    if (!task->admin->config->allows_dump)
        return refuse(task, output, "CLIENT_ERROR stats detail not allowed");
    if (admin_take(task, "dump"))
        return dump_prefixes(task, output);

    bool is_on = admin_take(task, "on");
    if (!is_on && !admin_take(task, "off"))
        return refuse(task, output, "CLIENT_ERROR usage: stats detail on|off|dump");
    task->admin->counts_prefixes = is_on;
    return admin_answer(task, output, ANSWER_OK);
}

/* memcached ends this one without END. */
static enum admin_step switch_sizes(struct admin_task *task, struct buffer *output, bool is_on)
{
    task->admin->shows_sizes = is_on;
    format_stat(output, &task->request, "sizes_status", is_on ? "enabled" : "disabled");
    if (style_has(&task->request, STYLE_BINARY))
        format_answer(output, &task->request, ANSWER_END);
    return ADMIN_FINISHED;
}

enum admin_step stats_command(struct admin_task *task, struct buffer *output)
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
        return show_settings(task, output);
    if (admin_take(task, "cluster"))
        return show_cluster(task, output);
    if (admin_take(task, "conns"))
        return stats_conns(task, output);
    if (admin_take(task, "detail"))
        return control_detail(task, output);
    if (admin_take(task, "sizes"))
        return keydump_sizes(task, output);
    if (admin_take(task, "sizes_enable"))
        return switch_sizes(task, output, true);
    if (admin_take(task, "sizes_disable"))
        return switch_sizes(task, output, false);
    if (admin_take(task, "extstore"))
        return admin_answer(task, output, ANSWER_END);
    if (!style_has(&task->request, STYLE_BINARY) && admin_take(task, "cachedump"))
        return keydump_cachedump(task, output);
    return admin_answer(task, output, ANSWER_UNKNOWN);
}
