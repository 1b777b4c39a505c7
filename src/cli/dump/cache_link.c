#include "cli/dump/cache_link.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/x509v3.h>
#include <poll.h>
#include <signal.h>
#include <sys/un.h>

#include "net/address.h"
#include "net/tls_client.h"
#include "net/tls_error.h"

enum {
    READ_BYTES = 128 * KIB,
    LINE_MAX_BYTES = 8 * KIB,
    NEXT_ADDRESS_AFTER_MS = 5000, /* of silence, if the server's name has another */
};

static bool await(const struct cache_link *link, bool reads, bool writes, uint32_t timeout_ms,
                  struct error *error)
{
    struct pollfd wanted = {link->stream.fd, (short)((reads ? POLLIN : 0) | (writes ? POLLOUT : 0)),
                            0};

    return poll(&wanted, 1, (int)timeout_ms) != 0 ||
           error_set(error, "it has been silent for %g s; if it is only slow, raise --timeout",
                     timeout_ms / 1000.0);
}

static bool connect_to(struct cache_link *link, const struct sockaddr *address, socklen_t bytes,
                       uint32_t timeout_ms, struct error *error)
{
    int fd = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    int cause = fd >= 0 && connect(fd, address, bytes) == 0 ? 0 : errno;

    stream_close(&link->stream);
    stream_init(&link->stream, fd);
    if (cause == EINPROGRESS) {
        if (!await(link, false, true, timeout_ms, error))
            return false;
        (void)getsockopt(fd, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){sizeof cause});
    }
    return cause == 0 || error_set(error, "cannot connect: %s", strerror(cause));
}

static bool connect_by_path(struct cache_link *link, const char *path, struct error *error)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    if (strlen(path) >= sizeof address.sun_path)
        return error_set(error, "the path is too long for a unix socket");
    memcpy(address.sun_path, path, strlen(path) + 1);
    return connect_to(link, (const struct sockaddr *)&address, sizeof address, link->timeout_ms,
                      error);
}

static bool connect_by_name(struct cache_link *link, const struct endpoint *endpoint,
                            struct error *error)
{
    uint32_t hasty_ms = (uint32_t)min_u64(link->timeout_ms, NEXT_ADDRESS_AFTER_MS);
    struct address_list list;

    if (!endpoint_resolve(endpoint, &list, error))
        return false;
    for (size_t i = 0; i < list.count; i++) {
        if (connect_to(link, &list.entries[i].any, address_length(&list.entries[i]),
                       i + 1 < list.count ? hasty_ms : link->timeout_ms, error)) {
            socket_tune(link->stream.fd, IPPROTO_TCP, TCP_NODELAY, 1);
            return true;
        }
    }
    return false;
}

static bool explain_handshake(const struct cache_link *link, struct error *error)
{
    long verdict = SSL_get_verify_result(link->stream.tls);

    if (verdict != X509_V_OK)
        return error_set(error, "its certificate is refused: %s; check --tls-ca-file and the host",
                         X509_verify_cert_error_string(verdict));
    return error_set(error, "the TLS handshake failed: %s; does it run with -Z?",
                     stream_failure(&link->stream));
}

static bool shake_hands(struct cache_link *link, SSL_CTX *context, const char *host,
                        struct error *error)
{
    if (!stream_start_tls(&link->stream, tls_client_new_session(context, host)))
        return error_set(error, "cannot set up TLS: %s", tls_take_error());
    while (stream_shake_hands(&link->stream) == STREAM_OPEN) {
        if (!stream_is_shaking_hands(&link->stream))
            return true;
        if (!await(link, true, link->stream.needs_write, link->timeout_ms, error))
            return error_wrap(error, "there is no TLS handshake");
    }
    return explain_handshake(link, error);
}

bool cache_link_open(struct cache_link *link, const char *address,
                     const struct cache_access *access, struct error *error)
{
    struct endpoint endpoint;

    *link = (struct cache_link){.timeout_ms = access->timeout_ms};
    stream_init(&link->stream, -1);
    (void)signal(SIGPIPE, SIG_IGN);
    if (strchr(address, '/') != NULL)
        return access->tls == NULL ? connect_by_path(link, address, error)
                                   : error_set(error, "a unix socket has no TLS");
    if (!endpoint_parse(address, &endpoint, error))
        return error_set(error, "a server is HOST:PORT, or the path of a unix socket with a slash");
    return connect_by_name(link, &endpoint, error) &&
           (access->tls == NULL || shake_hands(link, access->tls, endpoint.host, error));
}

void cache_link_close(struct cache_link *link)
{
    stream_close(&link->stream);
    buffer_free(&link->input);
    buffer_free(&link->output);
}

static enum stream_status send_some(struct cache_link *link)
{
    if (buffer_length(&link->output) == 0)
        return STREAM_OPEN;

    struct stream_result sent = stream_write(&link->stream, buffer_slice(&link->output));
    buffer_consume(&link->output, sent.bytes);
    return sent.status;
}

void cache_link_push(struct cache_link *link)
{
    (void)send_some(link);
}

/* What a server said before it closed explains more than the close, so reading comes first. */
static bool receive(struct cache_link *link, struct error *error)
{
    do {
        enum stream_status sending = send_some(link);
        struct stream_result got =
            stream_read(&link->stream, buffer_reserve(&link->input, READ_BYTES), READ_BYTES);

        buffer_commit(&link->input, got.bytes);
        if (got.bytes > 0)
            return true;
        link->was_closed = got.status != STREAM_OPEN || sending == STREAM_FAILED;
        if (got.status == STREAM_ENDED)
            return error_set(error, "it closed the connection");
        if (link->was_closed)
            return error_set(error, "the connection failed: %s", stream_failure(&link->stream));
    } while (await(link, true, buffer_length(&link->output) > 0 || link->stream.needs_write,
                   link->timeout_ms, error));
    return false;
}

bool cache_link_read_line(struct cache_link *link, struct slice *line, struct error *error)
{
    do {
        struct slice input = buffer_slice(&link->input);
        const char *end = input.length > 0 ? memchr(input.bytes, '\n', input.length) : NULL;

        if (end != NULL) {
            *line = slice_take(&input, (size_t)(end - input.bytes));
            buffer_consume(&link->input, line->length + 1);
            line->length -= line->length > 0 && end[-1] == '\r';
            return true;
        }
        if (input.length > LINE_MAX_BYTES)
            return error_set(error, "it does not speak memcached's text protocol");
    } while (receive(link, error));
    return false;
}

bool cache_link_read_bytes(struct cache_link *link, size_t count, struct slice *bytes,
                           struct error *error)
{
    while (buffer_length(&link->input) < count) {
        if (!receive(link, error))
            return false;
    }
    *bytes = (struct slice){buffer_slice(&link->input).bytes, count};
    buffer_consume(&link->input, count);
    return true;
}

bool cache_link_read_value(struct cache_link *link, size_t bytes, struct slice *value,
                           struct error *error)
{
    struct slice block;

    if (!cache_link_read_bytes(link, bytes + 2, &block, error))
        return false;
    *value = slice_take(&block, bytes);
    return slice_equal(block, SLICE("\r\n")) ||
           error_set(error, "it sent a value of another length than it announced");
}

bool cache_refuse_reply(struct slice reply, struct error *error)
{
    return error_set(error, "it answered '%.*s'",
                     (int)min_size(reply.length, CACHE_QUOTED_MAX_BYTES), reply.bytes);
}
