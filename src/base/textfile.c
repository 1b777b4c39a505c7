#include "base/textfile.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/crypto.h>
#include <unistd.h>

#include "base/memory.h"

/* It may be a pipe, so its size is found by reading. Returns 0 or an errno. */
static int read_all(struct textfile *file, int fd, size_t max_bytes)
{
    while (file->memory_bytes <= max_bytes) {
        ssize_t got =
            read(fd, file->memory + file->memory_bytes, max_bytes + 1 - file->memory_bytes);

        if (got == 0)
            break;
        if (got > 0)
            file->memory_bytes += (size_t)got;
        else if (errno != EINTR)
            return errno;
    }
    return 0;
}

bool textfile_read(struct textfile *file, const char *path, size_t max_bytes, struct error *error)
{
    const struct slice mark = SLICE("\xef\xbb\xbf");

    *file = (struct textfile){.memory = memory_zeroed(max_bytes + 1, 1)};
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return error_set(error, "%s", strerror(errno));
    int result = read_all(file, fd, max_bytes);
    close(fd);
    if (result != 0)
        return error_set(error, "%s", strerror(result));
    if (file->memory_bytes > max_bytes)
        return error_set(error, "it is longer than %zu bytes", max_bytes);

    file->text = (struct slice){file->memory, file->memory_bytes};
    if (file->text.length >= mark.length && memcmp(file->memory, mark.bytes, mark.length) == 0)
        slice_take(&file->text, mark.length);
    return true;
}

void textfile_free(struct textfile *file)
{
    OPENSSL_cleanse(file->memory, file->memory_bytes);
    free(file->memory);
    *file = (struct textfile){0};
}

struct slice textfile_take_line(struct slice *text)
{
    size_t length = 0;

    while (length < text->length && text->bytes[length] != '\n' && text->bytes[length] != '\r')
        length++;
    struct slice line = slice_take(text, length);
    if (text->length > 0 && text->bytes[0] == '\r')
        slice_take(text, 1);
    if (text->length > 0 && text->bytes[0] == '\n')
        slice_take(text, 1);
    return line;
}
