#include "etcd/etcd_client.h"

#include <inttypes.h>
#include <openssl/evp.h>

#include "base/memory.h"
#include "base/textfile.h"

enum {
    PASSWORD_FILE_MAX_BYTES = 4096,
    HTTP_STATUS_OK = 200,
};

/* gRPC's. */
enum {
    CODE_NO_REPLY = -1,
    CODE_INVALID_ARGUMENT = 3, /* also when etcd wants a user, or a fresher token */
    CODE_PERMISSION_DENIED = 7,
    CODE_RESOURCE_EXHAUSTED = 8,
    CODE_FAILED_PRECONDITION = 9,
    CODE_UNAUTHENTICATED = 16,
};

struct etcd_client {
    struct etcd_http *http;
    struct etcd_access access;
    json_t *credentials; /* as last read from the file, or NULL without a user */
    const char *slip;    /* what looks wrong with the password, or NULL */
    char *token;         /* or NULL */
    bool logged_in;
    json_int_t code; /* of the last failure */
};

json_t *etcd_number(int64_t number)
{
    return json_sprintf("%" PRId64, number);
}

json_t *etcd_bytes(struct slice bytes)
{
    unsigned char *text = memory_zeroed(bytes.length / 3 + 2, 4);

    EVP_EncodeBlock(text, (const unsigned char *)bytes.bytes, (int)bytes.length);
    json_t *string = json_string((const char *)text);
    free(text);
    return string;
}

int64_t etcd_get_number(const json_t *object, const char *name)
{
    const char *text = json_string_value(json_object_get(object, name));

    return text == NULL ? 0 : strtoll(text, NULL, 10);
}

bool etcd_decode_bytes(const json_t *value, struct buffer *bytes)
{
    const char *text = json_string_value(value);
    size_t length = text == NULL ? 0 : strlen(text);

    if (length == 0)
        return true;

    int decoded = EVP_DecodeBlock((unsigned char *)buffer_reserve(bytes, length),
                                  (const unsigned char *)text, (int)length);
    if (decoded < 3)
        return false;
    buffer_commit(bytes, (size_t)(decoded - (text[length - 1] == '=') - (text[length - 2] == '=')));
    return true;
}

/* On failure it keeps those that it has. */
static bool load_credentials(struct etcd_client *client, struct error *error)
{
    const struct etcd_access *access = &client->access;
    struct textfile file = {0};
    json_t *credentials = NULL;

    if (access->user == NULL || access->password_file == NULL)
        return access->user == access->password_file ||
               error_set(error, "--etcd-user and --etcd-password-file go together");
    if (textfile_read(&file, access->password_file, PASSWORD_FILE_MAX_BYTES, error)) {
        struct slice password = textfile_take_line(&file.text);
        client->slip = textfile_find_slip(password);
        if (password.length > 0)
            credentials = json_pack("{s:s, s:s%}", "name", access->user, "password", password.bytes,
                                    password.length);
        error_set(error, "its first line is empty, or it or the user's name is not UTF-8");
    }
    textfile_free(&file);
    if (credentials == NULL)
        return error_wrap(error, "--etcd-password-file %s", access->password_file);
    json_decref(client->credentials);
    client->credentials = credentials;
    return true;
}

struct etcd_client *etcd_client_open(const struct etcd_access *access, struct error *error)
{
    struct etcd_client *client = memory_zeroed(1, sizeof *client);

    json_object_seed(0);
    client->access = *access;
    client->http = etcd_http_open(access, error);
    if (client->http != NULL && load_credentials(client, error))
        return client;
    etcd_client_free(client);
    return NULL;
}

void etcd_client_free(struct etcd_client *client)
{
    if (client == NULL)
        return;
    etcd_http_free(client->http);
    json_decref(client->credentials);
    free(client->token);
    free(client);
}

void etcd_client_set_timeout(struct etcd_client *client, uint32_t least_ms, uint32_t most_ms)
{
    etcd_http_set_timeout(client->http, least_ms, most_ms);
}

static bool explain_plain_reply(int status, struct slice line, struct error *error)
{
    static const char COMMON_NAME[] = "CommonName";

    if (line.length > 0 && memmem(line.bytes, line.length, COMMON_NAME, strlen(COMMON_NAME)))
        return error_set(error,
                         "with users enabled, its gateway refuses a client certificate that has a "
                         "common name (CN); give --etcd-cert-file one without, and log in with "
                         "--etcd-user and --etcd-password-file");
    return error_set(error, "it answered with status %d, and not as etcd's JSON gateway: %.*s",
                     status, (int)min_size(line.length, 200), line.length ? line.bytes : "");
}

/* A stream, such as that of keepalives, wraps its failure in "error", and may have status 200. */
static bool check_reply(struct etcd_client *client, int status, const json_t *reply,
                        struct slice text, struct error *error)
{
    const json_t *wrapped = json_object_get(reply, "error");
    const json_t *failure = json_is_object(wrapped) ? wrapped : reply;
    const char *message = json_string_value(json_object_get(failure, "message"));
    const json_t *code = json_object_get(failure, "code");

    if (status == HTTP_STATUS_OK && json_is_object(reply) && wrapped == NULL)
        return true;
    if (message == NULL)
        return explain_plain_reply(status, textfile_take_line(&text), error);
    client->code = json_integer_value(code != NULL ? code : json_object_get(failure, "grpc_code"));
    return error_set(error, "%s", message);
}

static json_t *post(struct etcd_client *client, const char *path, const json_t *request,
                    struct error *error)
{
    char *body = json_dumps(request, JSON_COMPACT);
    struct buffer text = {0};
    json_t *reply = NULL;
    int status = 0;

    client->code = CODE_NO_REPLY;
    if (body == NULL)
        error_set(error, "there is no memory for a request");
    else
        status = etcd_http_post(client->http, path, client->token, body, &text, error);
    if (status != 0) {
        reply = json_loadb(text.memory, buffer_length(&text), JSON_DISABLE_EOF_CHECK, NULL);
        if (!check_reply(client, status, reply, buffer_slice(&text), error)) {
            json_decref(reply);
            reply = NULL;
        }
    }
    buffer_free(&text);
    free(body);
    return reply;
}

/* The password may have been renewed in place, so each login reads it afresh. */
static bool log_in(struct etcd_client *client, struct error *error)
{
    struct error unread;

    if (client->credentials == NULL || client->logged_in)
        return true;
    free(client->token);
    client->token = NULL;

    bool is_fresh = load_credentials(client, &unread);
    json_t *reply = post(client, "/v3/auth/authenticate", client->credentials, error);
    const char *token = json_string_value(json_object_get(reply, "token"));
    if (token != NULL)
        client->token = memory_copy_string(token);
    /* With authentication off, etcd takes anyone: that lets it be switched on later. */
    client->logged_in = reply != NULL || client->code == CODE_FAILED_PRECONDITION;
    json_decref(reply);
    if (!client->logged_in && client->code == CODE_INVALID_ARGUMENT && client->slip != NULL)
        error_wrap(error, "the password in %s %s, and every byte counts",
                   client->access.password_file, client->slip);
    else if (!client->logged_in && !is_fresh)
        error_wrap(error, "%s, and with the earlier password", unread.text);
    return client->logged_in;
}

static json_t *post_as_user(struct etcd_client *client, const char *path, const json_t *request,
                            struct error *error)
{
    bool had_logged_in = client->logged_in;
    json_t *reply = log_in(client, error) ? post(client, path, request, error) : NULL;

    if (reply != NULL || !had_logged_in ||
        (client->code != CODE_UNAUTHENTICATED && client->code != CODE_INVALID_ARGUMENT))
        return reply;
    client->logged_in = false;
    return log_in(client, error) ? post(client, path, request, error) : NULL;
}

json_t *etcd_call(struct etcd_client *client, const char *path, json_t *request,
                  struct error *error)
{
    json_t *reply = post_as_user(client, path, request, error);

    json_decref(request);
    if (reply != NULL)
        return reply;
    /* An etcd that was restored from a snapshot does not refuse a token from after it. It waits to
     * catch up with the token, and so never answers. */
    if (client->code != CODE_PERMISSION_DENIED && client->code != CODE_RESOURCE_EXHAUSTED)
        client->logged_in = false;
    error_wrap(error, "etcd at %s", etcd_http_url(client->http));
    etcd_http_move_on(client->http);
    return NULL;
}
