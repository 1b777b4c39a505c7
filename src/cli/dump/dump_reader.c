#include "cli/dump/dump_reader.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"

enum { READ_BYTES = 256 * KIB };

static bool read_more(struct dump_reader *reader, struct error *error)
{
    ssize_t got = read(reader->fd, buffer_reserve(&reader->input, READ_BYTES), READ_BYTES);

    if (got < 0)
        return errno == EINTR || error_set(error, "%s", strerror(errno));
    buffer_commit(&reader->input, (size_t)got);
    reader->has_ended = got == 0;
    return true;
}

static enum source_step next(struct source *source, struct item *item, struct error *error)
{
    struct dump_reader *reader = CONTAINER_OF(source, struct dump_reader, source);
    enum dump_step step;

    do {
        struct slice rest = buffer_slice(&reader->input);

        step = dump_parse(&reader->parser, &rest, reader->has_ended, item, error);
        buffer_consume(&reader->input, buffer_length(&reader->input) - rest.length);
    } while (step == DUMP_SKIPPED || (step == DUMP_NEEDS_MORE && read_more(reader, error)));
    source->done = reader->parser.offset;
    if (step == DUMP_ITEM || step == DUMP_END)
        return step == DUMP_ITEM ? SOURCE_ITEM : SOURCE_END;
    error_wrap(error, "%s", reader->name);
    return SOURCE_FAILED;
}

bool dump_reader_open(struct dump_reader *reader, const char *path, struct error *error)
{
    struct stat status;

    *reader = (struct dump_reader){
        .source.next = next,
        .name = path != NULL ? path : "standard input",
        .fd = path != NULL ? open(path, O_RDONLY | O_CLOEXEC) : STDIN_FILENO,
        .parser.now = clock_unix_seconds(&clock_system),
    };
    if (reader->fd < 0)
        return error_set(error, "cannot open %s: %s", path, strerror(errno));
    if (fstat(reader->fd, &status) == 0 && S_ISREG(status.st_mode))
        reader->source.total = (uint64_t)status.st_size;
    return true;
}

void dump_reader_close(struct dump_reader *reader)
{
    if (reader->fd > STDIN_FILENO)
        close(reader->fd);
    buffer_free(&reader->input);
}
