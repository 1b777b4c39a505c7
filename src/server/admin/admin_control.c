/* Commands that change a running server. */
#include "server/admin/admin_private.h"

enum {
    VERBOSITY_MAX = 3,
    MEMORY_LIMIT_MIN_MB = 8,
    MEMORY_LIMIT_MAX_MB = 1000000000,
};

enum admin_step admin_control_verbosity(struct admin_task *task)
{
    task->admin->log->verbosity = (int)min_u64(task->request.delta, VERBOSITY_MAX);
    return admin_answer(task, ANSWER_OK);
}

enum admin_step admin_control_memory_limit(struct admin_task *task)
{
    const struct admin *admin = task->admin;
    uint64_t megabytes = task->request.delta;

    if (megabytes < MEMORY_LIMIT_MIN_MB)
        return admin_answer_line(task, "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m");
    if (megabytes > MEMORY_LIMIT_MAX_MB)
        return admin_answer_line(task, "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes");
    if (megabytes * MIB / 2 < admin->config->node.membership.value_max_bytes)
        return admin_answer_line(task,
                                 "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than twice -I");
    node_set_memory_limit(admin->node, megabytes * MIB);
    return admin_answer(task, ANSWER_OK);
}

/* Every stop is graceful. As in memcached, the only answer is the end of the connection. */
enum admin_step admin_control_shutdown(struct admin_task *task)
{
    const struct admin *admin = task->admin;

    if (!admin->config->allows_shutdown)
        return admin_answer_line(task, "ERROR: shutdown not enabled");
    if (!admin_take(task, "graceful") && admin_arguments_left(task) > 0)
        return admin_answer_line(task, "CLIENT_ERROR invalid shutdown mode");
    log_notice(admin->log, "stopping: a client sent the shutdown command, which -A allows");
    admin->hooks.stop(admin->hooks.context);
    return ADMIN_BROKEN;
}

bool admin_refresh_certs(struct admin *admin, struct error *error)
{
    assert(admin->config->tls.enabled);
    if (!tls_refresh(admin->tls, error)) {
        log_warning(admin->log,
                    "%s; the old certificates stay in force until that is mended and SIGHUP or "
                    "refresh_certs is sent again",
                    error->text);
        return false;
    }
    admin->certs_loaded_ms = clock_steady_ms(&clock_system);
    log_notice(admin->log, "reloaded the certificates");
    return true;
}

enum admin_step admin_control_refresh_certs(struct admin_task *task)
{
    struct error error;

    if (!task->admin->config->tls.enabled)
        return admin_answer_line(task, "Error TLS not enabled");
    if (admin_refresh_certs(task->admin, &error))
        return admin_answer(task, ANSWER_OK);
    error.text[strcspn(error.text, "\r\n")] = '\0';
    error_wrap(&error, "ERROR cannot refresh the certificates");
    return admin_answer_line(task, error.text);
}
