#include "server/auth/passwords.h"

#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <pthread.h>

#include "base/buffer.h"
#include "base/memory.h"
#include "base/textfile.h"

struct passwords {
    const char *path;
    pthread_mutex_t lock;
    struct buffer credentials; /* of struct credential */
};

/* Digests have one length, so comparing them does not give the length of a password away. */
struct credential {
    unsigned char user[SHA256_DIGEST_LENGTH];
    unsigned char password[SHA256_DIGEST_LENGTH];
};

static bool digest(struct credential *credential, struct slice user, struct slice password)
{
    return SHA256((const unsigned char *)user.bytes, user.length, credential->user) != NULL &&
           SHA256((const unsigned char *)password.bytes, password.length, credential->password) !=
               NULL;
}

static bool is_blank(char byte)
{
    return byte == ' ' || byte == '\t';
}

static bool has_blank(struct slice text)
{
    for (size_t i = 0; i < text.length; i++)
        if (is_blank(text.bytes[i]))
            return true;
    return false;
}

static bool is_skipped(struct slice line)
{
    while (line.length > 0 && is_blank(line.bytes[0]))
        slice_take(&line, 1);
    return line.length == 0 || line.bytes[0] == '#';
}

/* Returns NULL, or what is wrong with the line. */
static const char *add_line(struct buffer *credentials, struct slice line)
{
    const char *colon = memchr(line.bytes, ':', line.length);
    struct credential credential;

    if (memchr(line.bytes, '\0', line.length) != NULL)
        return "has a NUL byte: save the file as UTF-8, not UTF-16";
    if (colon == NULL)
        return "is not user:password";

    struct slice user = slice_take(&line, (size_t)(colon - line.bytes));
    slice_take(&line, 1);
    if (user.length == 0 || has_blank(user))
        return "has no user name, or a space in it";
    if (line.length == 0)
        return "has no password";
    if (is_blank(line.bytes[0]) || is_blank(line.bytes[line.length - 1]))
        return "has a space or tab at the start or end of its password: remove it";
    if (!digest(&credential, user, line))
        return "cannot be hashed: OpenSSL offers no SHA-256";
    buffer_append(credentials, (struct slice){(const char *)&credential, sizeof credential});
    return NULL;
}

static bool parse(struct buffer *credentials, struct slice text, struct error *error)
{
    for (size_t number = 1; text.length > 0; number++) {
        struct slice line = textfile_take_line(&text);
        const char *fault = is_skipped(line) ? NULL : add_line(credentials, line);

        if (fault != NULL)
            return error_set(error, "line %zu %s", number, fault);
    }
    return buffer_length(credentials) > 0 || error_set(error, "it has no user:password line");
}

bool passwords_reload(struct passwords *passwords, struct error *error)
{
    struct buffer credentials = {0};
    struct textfile file;
    bool loaded = textfile_read(&file, passwords->path, PASSWORDS_FILE_MAX_BYTES, error) &&
                  parse(&credentials, file.text, error);

    textfile_free(&file);
    if (!loaded) {
        buffer_free(&credentials);
        return error_wrap(error, "cannot use the auth file %s", passwords->path);
    }
    pthread_mutex_lock(&passwords->lock);
    buffer_free(&passwords->credentials);
    passwords->credentials = credentials;
    pthread_mutex_unlock(&passwords->lock);
    return true;
}

struct passwords *passwords_open(const char *path, struct error *error)
{
    struct passwords *passwords = memory_zeroed(1, sizeof *passwords);

    passwords->path = path;
    pthread_mutex_init(&passwords->lock, NULL);
    if (passwords_reload(passwords, error))
        return passwords;
    passwords_free(passwords);
    return NULL;
}

void passwords_free(struct passwords *passwords)
{
    if (passwords == NULL)
        return;
    buffer_free(&passwords->credentials);
    pthread_mutex_destroy(&passwords->lock);
    free(passwords);
}

bool passwords_check(struct passwords *passwords, struct slice user, struct slice password)
{
    struct credential offered;
    bool matched = false;

    if (!digest(&offered, user, password))
        return false;
    pthread_mutex_lock(&passwords->lock);
    struct slice rest = buffer_slice(&passwords->credentials);
    while (rest.length > 0)
        matched |=
            CRYPTO_memcmp(slice_take(&rest, sizeof offered).bytes, &offered, sizeof offered) == 0;
    pthread_mutex_unlock(&passwords->lock);
    return matched;
}
