#include "cli/daemon/serve.h"

#include <stdlib.h>
#include <sys/resource.h>
#include <sysexits.h>
#include <unistd.h>

#include "cli/daemon/account.h"
#include "cli/daemon/logger.h"
#include "cli/daemon/notifier.h"
#include "cli/daemon/process.h"
#include "cli/help.h"
#include "cli/options/options.h"
#include "cli/print.h"
#include "cli/subcommand_table.h"
#include "server/server.h"

static int print_about(const struct options *options)
{
    struct buffer text = {0};

    help_about(&text, options);
    return print_and_free(&text) ? EXIT_SUCCESS : EX_IOERR;
}

static bool leave_root(const struct options *options, const struct account *account,
                       struct error *error)
{
    const struct server_config *config = &options->server;

    if (options->allows_core_dumps)
        process_raise_limit(RLIMIT_CORE);
    if (options->locks_memory)
        process_raise_limit(RLIMIT_MEMLOCK);
    if (config->unix_socket != NULL && !account_give(account, config->unix_socket, error))
        return false;
    if (config->data_dir != NULL && !account_prepare_directory(account, config->data_dir, error))
        return false;
    return account_assume(account, error);
}

/* memcached goes on with a warning when it cannot lock memory or write its pid file, so a command
 * line that works with it may rely on that. */
static bool start(struct server *server, const struct options *options,
                  const struct account *account, struct logger *logger, struct error *error)
{
    int parent_fd = -1;

    if (options->daemon && !process_fork_daemon(&parent_fd, error))
        return false;
    if (!leave_root(options, account, error))
        return false;
    if (options->allows_core_dumps && !process_allow_core_dumps(error))
        return false;
    if (options->locks_memory && !process_lock_memory(error))
        log_warning(&logger->log, "%s", error->text);
    if (!server_start(server, error))
        return false;
    if (options->pid_file != NULL && !process_write_pid_file(options->pid_file, error))
        log_warning(&logger->log, "%s", error->text);
    if (options->daemon) {
        logger->is_detached = options->server.verbosity == 0 || logger->path != NULL;
        process_detach(parent_fd, !logger->is_detached);
    }
    return true;
}

static int fail(struct logger *logger, const struct error *error, int status)
{
    log_error(&logger->log, "%s", error->text);
    return status;
}

/* The end of a drain is a success, so that a service manager does not start the node again. */
static int run(struct server *server, struct log *log)
{
    struct notifier notifier;
    struct node_stats stats;

    notifier_start(&notifier, server_loop(server), server_node(server), log);
    server_run(server);
    notifier_stop(&notifier);
    node_get_stats(server_node(server), &stats);
    if (stats.was_drained)
        log_notice(log, "the drain is complete: stopping for good");
    return server_stop(server) || stats.was_drained ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* A failure is no error: Debian's config file names a log that only root can write. A new file goes
 * to the account, since logrotate gives the next one the same owner. */
static void open_log_file(struct logger *logger, const char *path, const struct account *account)
{
    struct error error;

    if (!logger_open_file(logger, path, &error))
        log_warning(&logger->log, "%s; logging as if none had been named", error.text);
    else if (logger->has_created_file && !account_give(account, path, &error))
        log_warning(&logger->log, "%s", error.text);
}

static int serve(const struct options *options, struct logger *logger)
{
    struct account account;
    struct error error;
    int status;

    logger->log.verbosity = (int)options->server.verbosity;
    if (!account_find(&account, options->user, &error))
        return fail(logger, &error, EX_USAGE);
    if (options->log_file != NULL)
        open_log_file(logger, options->log_file, &account);

    struct server *server = server_open(&options->server, &logger->log, &error);
    if (server == NULL)
        return fail(logger, &error, EX_OSERR);
    if (start(server, options, &account, logger, &error)) {
        status = run(server, &logger->log);
        if (options->pid_file != NULL)
            (void)unlink(options->pid_file);
    } else {
        status = fail(logger, &error, EX_OSERR);
    }
    server_free(server);
    return status;
}

int serve_main(int argc, char **argv)
{
    struct logger logger;
    struct options options;
    struct error error;
    int status;

    logger_init(&logger);
    if (!options_parse(&options, argc, argv, subcommands, &logger.log, &error))
        status = fail(&logger, &error, EX_USAGE);
    else if (options_only_print(&options))
        status = print_about(&options);
    else
        status = serve(&options, &logger);
    logger_close(&logger);
    options_free(&options);
    return status;
}
