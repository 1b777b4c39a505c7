#include "base/textfile.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/asn1.h>
#include <openssl/crypto.h>
#include <unistd.h>

#include "base/memory.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

static const char *const SPACES[] = {
    " ",  "\t", "\n", "\v", "\f", "\r", "\u00a0", "\u200b", "\u202f", "\u3000", BYTE_ORDER_MARK,
    NULL,
};

static const char *const QUOTES[] = {
    "\"", "'", "\u2018", "\u2019", "\u201a", "\u201c", "\u201d", "\u201e", "\u00ab", "\u00bb", NULL,
};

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
    (void)slice_take_prefix(&file->text, SLICE(BYTE_ORDER_MARK));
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

static size_t prefix_length(struct slice text, const char *const *prefixes)
{
    for (; *prefixes != NULL; prefixes++) {
        if (slice_take_prefix(&text, slice_of_string(*prefixes)))
            return strlen(*prefixes);
    }
    return 0;
}

static bool ends_with_any(struct slice text, const char *const *suffixes)
{
    for (; *suffixes != NULL; suffixes++) {
        size_t length = strlen(*suffixes);

        if (text.length >= length &&
            memcmp(text.bytes + text.length - length, *suffixes, length) == 0)
            return true;
    }
    return false;
}

size_t textfile_space_length(struct slice text)
{
    return prefix_length(text, SPACES);
}

size_t textfile_quote_length(struct slice text)
{
    return prefix_length(text, QUOTES);
}

bool textfile_ends_in_space(struct slice text)
{
    return ends_with_any(text, SPACES);
}

bool textfile_is_utf8(struct slice text)
{
    while (text.length > 0) {
        unsigned long character;
        int length =
            UTF8_getc((const unsigned char *)text.bytes, (int)min_u64(text.length, 4), &character);

        if (length <= 0)
            return false;
        slice_take(&text, (size_t)length);
    }
    return true;
}

/* Every second byte of ASCII text is then a NUL. Of random bytes, one in 256 is. */
static bool is_utf16(struct slice text)
{
    size_t nul_count = 0;

    for (size_t i = 0; i < text.length; i++)
        nul_count += text.bytes[i] == '\0';
    return nul_count > text.length / 3 && nul_count < text.length;
}

static bool is_binary(struct slice text)
{
    for (; text.length > 0; slice_take(&text, 1)) {
        if ((unsigned char)text.bytes[0] < ' ' && textfile_space_length(text) == 0)
            return true;
    }
    return false;
}

/* A '#' within a word is common in passwords, and starts no comment. */
static bool has_comment(struct slice text)
{
    if (slice_take_prefix(&text, SLICE("#")) && memchr(text.bytes, '\n', text.length) != NULL)
        return true;
    for (; text.length > 0; slice_take(&text, 1)) {
        size_t space = textfile_space_length(text);

        if (space > 0 && space < text.length && text.bytes[space] == '#')
            return true;
    }
    return false;
}

const char *textfile_find_slip(struct slice secret)
{
    if (is_utf16(secret))
        return "is in UTF-16";
    if (secret.length == 0 || is_binary(secret))
        return NULL;
    if (has_comment(secret))
        return "has a # comment";
    if (textfile_ends_in_space(secret))
        return "ends in white space";
    if (textfile_space_length(secret) > 0)
        return "starts with white space or an empty line";
    if (textfile_quote_length(secret) > 0 && ends_with_any(secret, QUOTES))
        return "has quotes around it";
    return memchr(secret.bytes, '\r', secret.length) != NULL ? "has CR line ends within it" : NULL;
}
