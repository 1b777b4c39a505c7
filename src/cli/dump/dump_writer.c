#include "cli/dump/dump_writer.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"

enum { WRITE_BYTES = 256 * KIB };

static const char *_Atomic unfinished_file;

static void remove_draft_and_die(int number)
{
    const char *temporary = unfinished_file;

    if (temporary != NULL)
        (void)unlink(temporary);
    (void)signal(number, SIG_DFL);
    (void)raise(number);
}

static void remove_on_signals(const char *temporary)
{
    static const int numbers[] = {SIGINT, SIGTERM, SIGHUP};

    unfinished_file = temporary;
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        if (signal(numbers[i], remove_draft_and_die) == SIG_IGN)
            (void)signal(numbers[i], SIG_IGN); /* as under nohup */
    }
}

static bool fail(const struct dump_writer *writer, struct error *error)
{
    return error_set(error, "cannot write %s: %s", writer->name, strerror(errno));
}

static bool flush(struct dump_writer *writer, struct error *error)
{
    while (buffer_length(&writer->output) > 0) {
        struct slice rest = buffer_slice(&writer->output);
        ssize_t written = write(writer->fd, rest.bytes, rest.length);

        if (written >= 0)
            buffer_consume(&writer->output, (size_t)written);
        else if (errno != EINTR)
            return fail(writer, error);
    }
    return true;
}

static bool put(struct sink *sink, const struct item *item, struct error *error)
{
    struct dump_writer *writer = CONTAINER_OF(sink, struct dump_writer, sink);

    dump_encode_item(&writer->encoder, &writer->output, item);
    return buffer_length(&writer->output) < WRITE_BYTES || flush(writer, error);
}

/* Returns the descriptor, or -1 with errno set. */
static int open_draft(struct dump_writer *writer, const char *path)
{
    char temporary[PATH_MAX];

    if (realpath(path, writer->path) == NULL)
        (void)snprintf(writer->path, sizeof writer->path, "%s", path);
    if ((size_t)snprintf(temporary, sizeof temporary, "%s.partial-XXXXXX", writer->path) >=
        sizeof temporary) {
        errno = ENAMETOOLONG;
        return -1;
    }
    remove_on_signals(temporary);
    int fd = mkostemp(temporary, O_CLOEXEC);
    if (fd >= 0)
        memcpy(writer->temporary, temporary, sizeof temporary);
    unfinished_file = writer->temporary;
    return fd;
}

bool dump_writer_open(struct dump_writer *writer, const char *path, struct error *error)
{
    struct stat status;

    *writer = (struct dump_writer){.sink.put = put, .name = path ? path : "to standard output"};
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    if (path == NULL)
        writer->fd = STDOUT_FILENO;
    else if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        writer->fd = open(path, O_WRONLY | O_CLOEXEC);
    else
        writer->fd = open_draft(writer, path);
    if (writer->fd < 0)
        return fail(writer, error);
    dump_encode_header(&writer->encoder, &writer->output, clock_unix_seconds(&clock_system));
    return true;
}

/* A pipe or a device has nothing to sync. */
static bool sync_if_possible(int fd)
{
    return fsync(fd) == 0 || errno == EINVAL || errno == EROFS;
}

static bool rename_into_place(struct dump_writer *writer)
{
    if (rename(writer->temporary, writer->path) != 0)
        return false;
    writer->temporary[0] = '\0';

    /* A drop box can be written to, and not opened. */
    int directory = open(dirname(writer->path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return errno == EACCES;
    close(writer->fd);
    writer->fd = directory;
    return sync_if_possible(directory);
}

bool dump_writer_finish(struct dump_writer *writer, struct error *error)
{
    dump_encode_trailer(&writer->encoder, &writer->output);
    if (!flush(writer, error))
        return false;
    return (sync_if_possible(writer->fd) &&
            (writer->temporary[0] == '\0' || rename_into_place(writer))) ||
           fail(writer, error);
}

void dump_writer_close(struct dump_writer *writer)
{
    if (writer->temporary[0] != '\0')
        (void)unlink(writer->temporary);
    unfinished_file = NULL;
    if (writer->fd > STDERR_FILENO)
        close(writer->fd);
    buffer_free(&writer->output);
}
