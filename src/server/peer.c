#include "server/peer.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <stdio.h>

#include "cluster/hello.h"
#include "server/resolver.h"

enum {
    TLS_HANDSHAKE_BYTE = 0x16, /* as a frame's first byte, a length that no HELLO has */
    READ_MIN_BYTES = 16 * KIB,
    READ_TURN_BYTES = 1 * MIB,   /* then the loop's other sockets have their turn */
    BUFFER_KEPT_BYTES = 8 * MIB, /* a larger one is freed when it empties */
    KEEPALIVE_SECONDS = 5,
    SILENCE_MAX_MS = 15000,
};

/* Heartbeats notice a dead node much sooner. This frees the links that nobody is watching, and
 * keeps TCP's growing pauses between retransmissions from outlasting a partition. */
static void tune(int fd)
{
    socket_tune(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    socket_tune(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    socket_tune(fd, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_SECONDS);
    socket_tune(fd, IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_SECONDS);
    socket_tune(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, SILENCE_MAX_MS);
}

void peer_init_dialled(struct peer *peer, struct network *network, const char *address)
{
    snprintf(peer->remote, sizeof peer->remote, "%s", address);
    link_init(&peer->link, network, peer->remote);
    stream_init(&peer->stream, -1);
    peer->dialled = true;
    peer->phase = PEER_NEW;
}

void peer_init_accepted(struct peer *peer, struct network *network, int fd)
{
    union address remote = {.v4 = {.sin_family = AF_INET}};
    socklen_t length = sizeof remote;

    (void)getpeername(fd, &remote.any, &length);
    snprintf(peer->remote, sizeof peer->remote, "%s", address_format(&remote).text);
    link_init(&peer->link, network, peer->remote);
    stream_init(&peer->stream, fd);
    tune(fd);
    peer->phase = PEER_WAITING;
}

void peer_destroy(struct peer *peer)
{
    stream_close(&peer->stream);
    buffer_free(&peer->link.input);
    buffer_free(&peer->link.output);
}

/* `cause` is why the previous address failed. */
static bool connect_to_next(struct peer *peer, int cause, struct error *error)
{
    while (peer->addresses_tried < peer->addresses.count) {
        const union address *address = &peer->addresses.entries[peer->addresses_tried++];

        stream_close(&peer->stream);
        int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
        stream_init(&peer->stream, fd);
        if (fd >= 0 &&
            (connect(fd, &address->any, address_length(address)) == 0 || errno == EINPROGRESS)) {
            tune(fd);
            peer->phase = PEER_CONNECTING;
            return true;
        }
        cause = errno;
    }
    return error_set(error, "%s", strerror(cause));
}

static bool start_dialling(struct peer *peer, struct error *error)
{
    struct endpoint endpoint;

    if (!endpoint_parse(peer->remote, &endpoint, error))
        return false;
    if (endpoint_resolve_number(&endpoint, &peer->addresses))
        return connect_to_next(peer, 0, error);
    stream_init(&peer->stream, resolver_start(&endpoint, error));
    peer->phase = PEER_RESOLVING;
    return peer->stream.fd >= 0;
}

static bool explain_handshake(struct peer *peer, struct error *error)
{
    int reason = ERR_GET_REASON(peer->stream.tls_error);

    if (peer->stream.tls_error == 0)
        return error_set(error, "%s", stream_failure(&peer->stream));
    if (!peer->dialled) {
        peer->refusal = reason == SSL_R_BINDER_DOES_NOT_VERIFY
                            ? "its cluster secret is not the same as this node's"
                            : "it speaks TLS, but not with the cluster secret";
        return error_set(error, "%s", peer->refusal);
    }
    if (reason > SSL_AD_REASON_OFFSET && reason <= SSL_AD_REASON_OFFSET + UINT8_MAX)
        return error_set(error, "it refused this cluster secret: give every node and subcommand "
                                "the same --cluster-secret-file");
    return error_set(error, "it does not use a cluster secret, or is not a fawnd peer port");
}

static bool shake_hands(struct peer *peer, struct error *error)
{
    if (stream_shake_hands(&peer->stream) != STREAM_OPEN)
        return explain_handshake(peer, error);
    if (stream_is_shaking_hands(&peer->stream))
        return true;
    if (!SSL_session_reused(peer->stream.tls))
        return error_set(error, "it did not prove that it knows the cluster secret");
    peer->phase = PEER_OPEN;
    return true;
}

static bool secure(struct peer *peer, const struct secret *secret, struct error *error)
{
    peer->phase = secret == NULL ? PEER_OPEN : PEER_SHAKING_HANDS;
    if (secret == NULL)
        return true;
    if (!stream_start_tls(&peer->stream, secret_new_session(secret, peer->dialled)))
        return error_set(error, "cannot start TLS: %s", tls_take_error());
    return shake_hands(peer, error);
}

static bool finish_connecting(struct peer *peer, const struct secret *secret, struct error *error)
{
    int cause = 0;
    socklen_t length = sizeof cause;

    if (getsockopt(peer->stream.fd, SOL_SOCKET, SO_ERROR, &cause, &length) != 0)
        cause = errno;
    return cause != 0 ? connect_to_next(peer, cause, error) : secure(peer, secret, error);
}

/* A caller without TLS can read the refusal. One with TLS sees that the answer is not TLS. */
static bool turn_away(struct peer *peer, bool has_secret, struct error *error)
{
    peer->refusal = has_secret ? "it did not present the cluster secret"
                               : "it uses a cluster secret, and this node has none";
    peer->phase = PEER_OPEN;
    socket_discard_input(peer->stream.fd);
    hello_refuse(&peer->link, has_secret ? "this cluster has a secret: give --cluster-secret-file"
                                         : "this node has no cluster secret");
    return error_set(error, "%s", peer->refusal);
}

static bool meet_caller(struct peer *peer, const struct secret *secret, struct error *error)
{
    unsigned char first;
    ssize_t got = recv(peer->stream.fd, &first, 1, MSG_PEEK);

    if (got < 0 && (errno == EAGAIN || errno == EINTR))
        return true;
    if (got <= 0)
        return error_set(error, "it left without a word");
    if ((first == TLS_HANDSHAKE_BYTE) != (secret != NULL))
        return turn_away(peer, secret != NULL, error);
    return secure(peer, secret, error);
}

bool peer_establish(struct peer *peer, const struct secret *secret, struct error *error)
{
    switch (peer->phase) {
    case PEER_NEW:
        return start_dialling(peer, error);
    case PEER_RESOLVING:
        return resolver_finish(peer->stream.fd, &peer->addresses, error) &&
               connect_to_next(peer, 0, error);
    case PEER_CONNECTING:
        return finish_connecting(peer, secret, error);
    case PEER_WAITING:
        return meet_caller(peer, secret, error);
    case PEER_SHAKING_HANDS:
        return shake_hands(peer, error);
    case PEER_OPEN:
        break;
    }
    return true;
}

static void trim(struct buffer *buffer)
{
    if (buffer_length(buffer) == 0 && buffer->capacity > BUFFER_KEPT_BYTES)
        buffer_free(buffer);
}

bool peer_read(struct peer *peer)
{
    struct buffer *input = &peer->link.input;
    /* A caller that has not said hello is given no large buffer. */
    size_t turn_bytes =
        peer->link.frame_max_bytes > LINK_GREETING_MAX_BYTES ? READ_TURN_BYTES : READ_MIN_BYTES;

    trim(input);
    for (size_t total = 0; total < turn_bytes;) {
        char *room = buffer_reserve(input, max_size(READ_MIN_BYTES, total));
        size_t room_bytes = min_size(input->capacity - input->end, READ_TURN_BYTES);
        struct stream_result result = stream_read(&peer->stream, room, room_bytes);

        buffer_commit(input, result.bytes);
        total += result.bytes;
        if (result.status != STREAM_OPEN)
            return false;
        if (result.bytes < room_bytes)
            break;
    }
    return true;
}

void peer_write(struct peer *peer)
{
    struct buffer *output = &peer->link.output;

    if (peer->phase != PEER_OPEN || buffer_length(output) == 0)
        return;
    struct stream_result result = stream_write(&peer->stream, buffer_slice(output));
    buffer_consume(output, result.bytes);
    if (result.status != STREAM_OPEN) {
        buffer_clear(output);
        (void)shutdown(peer->stream.fd, SHUT_RDWR);
    }
    trim(output);
}

short peer_interest(const struct peer *peer)
{
    if (peer->phase == PEER_CONNECTING)
        return EV_WRITE;
    if (peer->stream.needs_write ||
        (peer->phase == PEER_OPEN && buffer_length(&peer->link.output) > 0))
        return EV_READ | EV_WRITE;
    return EV_READ;
}
