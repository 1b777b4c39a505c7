#include "server/auth/passwords.h"

#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <pthread.h>

#include "base/buffer.h"
#include "base/memory.h"
#include "base/textfile.h"

enum { DOUBTS_MAX = 10 }; /* lines of one file that are warned of */

/* Digests have one length, so comparing them does not give the length of a password away. */
struct credential {
    unsigned char user[SHA256_DIGEST_LENGTH];
    unsigned char password[SHA256_DIGEST_LENGTH];
};

/* A line that is valid, but unlikely to mean what its author intended. */
struct doubt {
    size_t line_number;
    const char *field; /* "user name" or "password" */
    const char *slip;
    unsigned char user[SHA256_DIGEST_LENGTH];
    bool has_explained_refusal;
};

/* What one reading of the file gave. */
struct password_table {
    struct buffer credentials; /* of struct credential */
    struct doubt doubts[DOUBTS_MAX];
    size_t doubt_count;
};

struct passwords {
    const char *path;
    struct log *log;
    pthread_mutex_t lock;
    struct password_table table;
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

static const char *find_slip(struct slice field)
{
    return textfile_is_utf8(field) ? textfile_find_slip(field) : "is not in UTF-8";
}

static struct doubt find_doubt(struct slice user, struct slice password)
{
    const char *slip = find_slip(password);

    if (slip != NULL)
        return (struct doubt){.field = "password", .slip = slip};
    /* Quotes around the whole line leave one here, and the other on the password. */
    slip = textfile_quote_length(user) > 0 ? "starts with a quote" : find_slip(user);
    return (struct doubt){.field = "user name", .slip = slip};
}

/* Returns NULL, or what is wrong with the line. */
static const char *add_line(struct password_table *table, struct slice line, size_t number)
{
    struct credential credential;

    if (memchr(line.bytes, '\0', line.length) != NULL)
        return "has a NUL byte: save the file as UTF-8, not UTF-16";
    if (memchr(line.bytes, ':', line.length) == NULL)
        return "is not user:password";

    struct slice user = slice_take_until(&line, ':');
    if (user.length == 0 || has_blank(user))
        return "has no user name, or a space in it";
    if (line.length == 0)
        return "has no password";
    if (is_blank(line.bytes[0]) || is_blank(line.bytes[line.length - 1]))
        return "has a space or tab at the start or end of its password: remove it";
    if (!digest(&credential, user, line))
        return "cannot be hashed: OpenSSL offers no SHA-256";
    buffer_append(&table->credentials,
                  (struct slice){(const char *)&credential, sizeof credential});

    struct doubt doubt = find_doubt(user, line);
    if (doubt.slip != NULL && table->doubt_count < DOUBTS_MAX) {
        doubt.line_number = number;
        memcpy(doubt.user, credential.user, sizeof doubt.user);
        table->doubts[table->doubt_count++] = doubt;
    }
    return NULL;
}

static bool parse(struct password_table *table, struct slice text, struct error *error)
{
    for (size_t number = 1; text.length > 0; number++) {
        struct slice line = textfile_take_line(&text);
        const char *fault = is_skipped(line) ? NULL : add_line(table, line, number);

        if (fault != NULL)
            return error_set(error, "line %zu %s", number, fault);
    }
    return buffer_length(&table->credentials) > 0 ||
           error_set(error, "it has no user:password line");
}

static void warn(const struct passwords *passwords, const char *preface, const struct doubt *doubt)
{
    log_warning(passwords->log, "%sthe %s on line %zu of %s %s, and a client must send every byte",
                preface, doubt->field, doubt->line_number, passwords->path, doubt->slip);
}

bool passwords_reload(struct passwords *passwords, struct error *error)
{
    struct password_table table = {0};
    struct textfile file;
    bool loaded = textfile_read(&file, passwords->path, PASSWORDS_FILE_MAX_BYTES, error) &&
                  parse(&table, file.text, error);

    textfile_free(&file);
    if (!loaded) {
        buffer_free(&table.credentials);
        return error_wrap(error, "cannot use the auth file %s", passwords->path);
    }
    for (size_t i = 0; i < table.doubt_count; i++)
        warn(passwords, "", &table.doubts[i]);
    pthread_mutex_lock(&passwords->lock);
    buffer_free(&passwords->table.credentials);
    passwords->table = table;
    pthread_mutex_unlock(&passwords->lock);
    return true;
}

struct passwords *passwords_open(const char *path, struct log *log, struct error *error)
{
    struct passwords *passwords = memory_zeroed(1, sizeof *passwords);

    passwords->path = path;
    passwords->log = log;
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
    buffer_free(&passwords->table.credentials);
    pthread_mutex_destroy(&passwords->lock);
    free(passwords);
}

/* Once for each line, so that failed logins cannot flood the log. The client is told nothing. */
static void explain_refusal(struct passwords *passwords, const struct credential *offered)
{
    for (size_t i = 0; i < passwords->table.doubt_count; i++) {
        struct doubt *doubt = &passwords->table.doubts[i];

        if (CRYPTO_memcmp(doubt->user, offered->user, sizeof doubt->user) != 0 ||
            doubt->has_explained_refusal)
            continue;
        doubt->has_explained_refusal = true;
        warn(passwords, "refused a login: ", doubt);
    }
}

bool passwords_check(struct passwords *passwords, struct slice user, struct slice password)
{
    struct credential offered;
    bool matched = false;

    if (!digest(&offered, user, password))
        return false;
    pthread_mutex_lock(&passwords->lock);
    struct slice rest = buffer_slice(&passwords->table.credentials);
    while (rest.length > 0)
        matched |=
            CRYPTO_memcmp(slice_take(&rest, sizeof offered).bytes, &offered, sizeof offered) == 0;
    if (!matched)
        explain_refusal(passwords, &offered);
    pthread_mutex_unlock(&passwords->lock);
    return matched;
}
