#include "cli/dump/cache_access.h"

#include "cli/options/quantity.h"
#include "net/tls_client.h"
#include "proto/words.h"

enum {
    AUTH_FILE_MAX_BYTES = MIB,
    TIMEOUT_MS = 60000,
};

const struct subcommand_option cache_option_auth_file = {
    "auth-file", "FILE", "log in (-Y or -S) with its first user:password line"};
const struct subcommand_option cache_option_tls = {"tls", NULL,
                                                   "speak TLS; the next three imply it"};
const struct subcommand_option cache_option_tls_ca_file = {
    "tls-ca-file", "FILE", "authorities for the server's certificate"};
const struct subcommand_option cache_option_tls_cert_file = {"tls-cert-file", "FILE",
                                                             "a client certificate"};
const struct subcommand_option cache_option_tls_key_file = {
    "tls-key-file", "FILE", "its key, if that is in a file of its own"};
const struct subcommand_option cache_option_timeout = {"timeout", "SECONDS",
                                                       "give up on a silent server (default: 60)"};

static bool read_login(struct cache_access *access, const char *path, struct error *error)
{
    if (!textfile_read(&access->auth_file, path, AUTH_FILE_MAX_BYTES, error))
        return false;

    for (struct slice rest = access->auth_file.text; rest.length > 0;) {
        struct slice line = textfile_take_line(&rest);

        words_skip_spaces(&line);
        if (line.length == 0 || line.bytes[0] == '#')
            continue;
        const char *colon = memchr(line.bytes, ':', line.length);
        if (colon == NULL || colon == line.bytes || memchr(line.bytes, '\0', line.length) != NULL)
            break;
        access->user = slice_take(&line, (size_t)(colon - line.bytes));
        access->password = (struct slice){colon + 1, line.length - 1};
        return true;
    }
    return error_set(error, "it does not start with a user:password line in UTF-8");
}

static bool open_tls(struct cache_access *access, const struct invocation *invocation,
                     struct error *error)
{
    const char *ca_file = invocation_value(invocation, &cache_option_tls_ca_file);
    const char *cert_file = invocation_value(invocation, &cache_option_tls_cert_file);
    const char *key_file = invocation_value(invocation, &cache_option_tls_key_file);

    if (!invocation_has(invocation, &cache_option_tls) && !ca_file && !cert_file && !key_file)
        return true;
    access->tls =
        tls_client_open(&(struct tls_client_files){ca_file, cert_file, key_file}, "--tls", error);
    return access->tls != NULL;
}

bool cache_access_open(struct cache_access *access, const struct invocation *invocation,
                       struct error *error)
{
    const char *auth_file = invocation_value(invocation, &cache_option_auth_file);
    const char *timeout = invocation_value(invocation, &cache_option_timeout);
    uint64_t timeout_ms = TIMEOUT_MS;

    *access = (struct cache_access){0};
    if (timeout != NULL && (!quantity_parse_duration(timeout, QUANTITY_SECOND_MS, &timeout_ms) ||
                            timeout_ms == 0 || timeout_ms > QUANTITY_DAY_MS))
        return error_set(
            error, "--timeout: '%s' is not a number of seconds, above 0 and up to 86400", timeout);
    access->timeout_ms = (uint32_t)timeout_ms;
    if (auth_file != NULL && !read_login(access, auth_file, error))
        return error_wrap(error, "--auth-file %s", auth_file);
    return open_tls(access, invocation, error);
}

void cache_access_close(struct cache_access *access)
{
    SSL_CTX_free(access->tls);
    if (access->auth_file.memory != NULL)
        textfile_free(&access->auth_file);
}

bool cache_access_blame_login(const struct cache_access *access, struct error *error)
{
    static const char refusal[] = "it refused the user or the password of --auth-file";
    const char *slip = textfile_find_slip(access->password);

    if (slip == NULL)
        return error_set(error, "%s", refusal);
    return error_set(error, "%s; the password %s, and every byte counts", refusal, slip);
}
