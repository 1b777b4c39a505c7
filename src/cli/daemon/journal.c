#include "cli/daemon/journal.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

enum {
    FILE_MODE = 0640,
    FILE_FLAGS = O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK,
};

/* Lines are rare, so each one opens the file anew. If only root could, the old one stays in use. */
static void follow_rotation(const struct journal *journal)
{
    int fd = open(journal->path, FILE_FLAGS, FILE_MODE);

    if (fd < 0)
        return;
    (void)dup3(fd, journal->fd, O_CLOEXEC);
    close(fd);
}

static bool write_to_file(const struct journal *journal, enum log_level level, const char *line)
{
    char stamp[sizeof "1970-01-01T00:00:00Z"] = "";
    struct tm parts;

    if (gmtime_r(&(time_t){time(NULL)}, &parts) != NULL)
        (void)strftime(stamp, sizeof stamp, "%FT%TZ", &parts);
    follow_rotation(journal);
    return dprintf(journal->fd, "%s fawnd: %s%s\n", stamp,
                   level == LOG_LEVEL_WARNING ? "warning: " : "", line) > 0;
}

static void write_line(struct log *log, enum log_level level, const char *line)
{
    static const int priorities[] = {
        [LOG_LEVEL_ERROR] = LOG_ERR,     [LOG_LEVEL_WARNING] = LOG_WARNING,
        [LOG_LEVEL_NOTICE] = LOG_NOTICE, [LOG_LEVEL_INFO] = LOG_INFO,
        [LOG_LEVEL_DEBUG] = LOG_DEBUG,
    };
    const struct journal *journal = CONTAINER_OF(log, struct journal, log);

    if (journal->path != NULL && write_to_file(journal, level, line) && level != LOG_LEVEL_ERROR)
        return;
    if (journal->is_detached)
        syslog(LOG_DAEMON | priorities[level], "%s", line);
    else
        log_write_stderr(log, level, line);
}

void journal_init(struct journal *journal)
{
    *journal = (struct journal){.log.write = write_line};
}

bool journal_open_file(struct journal *journal, const char *path, struct error *error)
{
    journal->fd = open(path, FILE_FLAGS, FILE_MODE);
    if (journal->fd < 0)
        return error_set(error, "cannot open the log file %s: %s", path, strerror(errno));
    journal->path = path;
    return true;
}

void journal_close(struct journal *journal)
{
    if (journal->path != NULL)
        close(journal->fd);
    journal->path = NULL;
}
