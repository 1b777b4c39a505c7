#include "cli/daemon/logger.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

enum {
    FILE_MODE = 0640,
    FILE_FLAGS = O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK,
};

static bool append_line(const struct logger *logger, enum log_level level, const char *line)
{
    char stamp[sizeof "1970-01-01T00:00:00Z"] = "";
    struct tm parts;

    if (gmtime_r(&(time_t){time(NULL)}, &parts) != NULL)
        (void)strftime(stamp, sizeof stamp, "%FT%TZ", &parts);
    return dprintf(logger->fd, "%s fawnd: %s%s\n", stamp,
                   level == LOG_LEVEL_WARNING ? "warning: " : "", line) > 0;
}

static bool is_rotated(const struct logger *logger)
{
    struct stat named;
    struct stat opened;

    if (stat(logger->path, &named) != 0)
        return errno == ENOENT;
    return fstat(logger->fd, &opened) == 0 &&
           (named.st_ino != opened.st_ino || named.st_dev != opened.st_dev);
}

/* Lines are rare, so each one looks for a new file. If that cannot be opened, as when only root may
 * write it, the old one stays in use. */
static void follow_rotation(struct logger *logger)
{
    struct error error;

    if (!is_rotated(logger))
        return;
    int fd = open(logger->path, FILE_FLAGS, FILE_MODE);
    if (fd >= 0) {
        (void)dup3(fd, logger->fd, O_CLOEXEC);
        close(fd);
        logger->is_behind_rotation = false;
    } else if (!atomic_exchange(&logger->is_behind_rotation, true)) {
        error_set(&error, "cannot open the new log file: %s; the log goes on here until that works",
                  strerror(errno));
        (void)append_line(logger, LOG_LEVEL_WARNING, error.text);
    }
}

static void write_line(struct log *log, enum log_level level, const char *line)
{
    static const int priorities[] = {
        [LOG_LEVEL_ERROR] = LOG_ERR,     [LOG_LEVEL_WARNING] = LOG_WARNING,
        [LOG_LEVEL_NOTICE] = LOG_NOTICE, [LOG_LEVEL_INFO] = LOG_INFO,
        [LOG_LEVEL_DEBUG] = LOG_DEBUG,
    };
    struct logger *logger = CONTAINER_OF(log, struct logger, log);

    if (logger->path != NULL)
        follow_rotation(logger);
    if (logger->path != NULL && append_line(logger, level, line) && level != LOG_LEVEL_ERROR)
        return;
    if (logger->is_detached)
        syslog(LOG_DAEMON | priorities[level], "%s", line);
    else
        log_write_stderr(log, level, line);
}

void logger_init(struct logger *logger)
{
    *logger = (struct logger){.log.write = write_line};
}

bool logger_open_file(struct logger *logger, const char *path, struct error *error)
{
    logger->fd = open(path, FILE_FLAGS | O_EXCL, FILE_MODE);
    logger->has_created_file = logger->fd >= 0;
    if (logger->fd < 0)
        logger->fd = open(path, FILE_FLAGS, FILE_MODE);
    if (logger->fd < 0)
        return error_set(error, "cannot open the log file %s: %s", path, strerror(errno));
    logger->path = path;
    return true;
}

void logger_close(struct logger *logger)
{
    if (logger->path != NULL)
        close(logger->fd);
    logger->path = NULL;
}
