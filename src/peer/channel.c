#include "peer/channel.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <stdio.h>

#include "cluster/protocol/hello.h"
#include "net/resolver.h"
#include "net/tls_error.h"

enum {
    TLS_HANDSHAKE_BYTE = 0x16, /* as a frame's first byte, a length that no HELLO has */
    READ_MIN_BYTES = 16 * KIB,
    READ_BATCH_BYTES = 64 * KIB, /* is enough for one turn, once a whole frame has come */
    READ_TURN_BYTES = 1 * MIB,   /* then the loop's other sockets have their turn */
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

void channel_init_dialled(struct peer_channel *channel, struct network *network,
                          const char *address)
{
    snprintf(channel->remote, sizeof channel->remote, "%s", address);
    link_init(&channel->link, network, channel->remote);
    stream_init(&channel->stream, -1);
    channel->dialled = true;
    channel->phase = CHANNEL_NEW;
}

void channel_init_accepted(struct peer_channel *channel, struct network *network, int fd)
{
    union address remote = {.v4 = {.sin_family = AF_INET}};
    socklen_t length = sizeof remote;

    (void)getpeername(fd, &remote.any, &length);
    snprintf(channel->remote, sizeof channel->remote, "%s", address_format(&remote).text);
    link_init(&channel->link, network, channel->remote);
    stream_init(&channel->stream, fd);
    tune(fd);
    channel->phase = CHANNEL_WAITING;
}

/* An owner raises the frame limit once the node that it wanted has greeted it. */
static bool led_nowhere(const struct link *link)
{
    return link->is_dead_end || link->frame_max_bytes <= LINK_GREETING_MAX_BYTES;
}

void channel_destroy(struct peer_channel *channel)
{
    if (channel->addresses.count > 1 && channel->addresses_tried > 0 && led_nowhere(&channel->link))
        resolver_demote(&channel->addresses.entries[channel->addresses_tried - 1]);
    pulse_stop(&channel->pulse);
    stream_close(&channel->stream);
    OPENSSL_cleanse(&channel->handshake, sizeof channel->handshake);
    buffer_free(&channel->link.input);
    buffer_free(&channel->link.output);
}

/* `cause` is why the previous address failed. */
static bool connect_to_next(struct peer_channel *channel, int cause, struct error *error)
{
    while (channel->addresses_tried < channel->addresses.count) {
        const union address *address = &channel->addresses.entries[channel->addresses_tried++];

        stream_close(&channel->stream);
        int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
        stream_init(&channel->stream, fd);
        if (fd >= 0 &&
            (connect(fd, &address->any, address_length(address)) == 0 || errno == EINPROGRESS)) {
            tune(fd);
            channel->phase = CHANNEL_CONNECTING;
            return true;
        }
        cause = errno;
    }
    channel->stream.system_error = cause;
    return error_set(error, "%s", strerror(cause));
}

static bool start_dialling(struct peer_channel *channel, struct error *error)
{
    struct endpoint endpoint;

    if (!endpoint_parse(channel->remote, &endpoint, error))
        return false;
    if (endpoint_resolve_number(&endpoint, &channel->addresses))
        return connect_to_next(channel, 0, error);
    stream_init(&channel->stream, resolver_start(&endpoint, error));
    channel->phase = CHANNEL_RESOLVING;
    return channel->stream.fd >= 0;
}

static bool got_alert(const struct peer_channel *channel)
{
    int reason = ERR_GET_REASON(channel->stream.tls_error);

    return reason > SSL_AD_REASON_OFFSET && reason <= SSL_AD_REASON_OFFSET + UINT8_MAX;
}

static const char *describe_mismatch(const struct peer_channel *channel, struct secret *secret)
{
    if (channel->dialled)
        return got_alert(channel) ? secret_remarks(secret)->as_caller.text
                                  : "it is a client port or an HTTP port, not a --peer-listen "
                                    "address, or it does not use a cluster secret";
    if (ERR_GET_REASON(channel->stream.tls_error) != SSL_R_BINDER_DOES_NOT_VERIFY)
        return "it speaks TLS, but not with the cluster secret";
    return channel->handshake.caller_is_rotating
               ? "it first tried a new cluster secret, which this node lacks until its file is "
                 "replaced and it gets SIGHUP"
               : secret_remarks(secret)->as_listener.text;
}

/* Returns true if the channel has dialled again, to offer its next key. */
static bool handle_failed_handshake(struct peer_channel *channel, struct secret *secret,
                                    struct error *error)
{
    struct handshake *handshake = &channel->handshake;

    /* A connection that merely broke says nothing about the secret. */
    if (ERR_GET_LIB(channel->stream.tls_error) != ERR_LIB_SSL)
        return error_set(error, "%s", stream_failure(&channel->stream));
    if (channel->dialled && got_alert(channel) &&
        handshake->choice + 1 < handshake->keyring.count) {
        handshake->choice++;
        channel->addresses_tried--;
        return connect_to_next(channel, 0, error);
    }
    channel->link.secret_differs = channel->dialled && got_alert(channel);
    channel->refusal = describe_mismatch(channel, secret);
    return error_set(error, "%s", channel->refusal);
}

static bool shake_hands(struct peer_channel *channel, struct secret *secret, struct error *error)
{
    if (stream_shake_hands(&channel->stream) != STREAM_OPEN)
        return handle_failed_handshake(channel, secret, error);
    if (stream_is_shaking_hands(&channel->stream))
        return true;
    if (!SSL_session_reused(channel->stream.tls))
        return error_set(error, "it did not prove that it knows the cluster secret");
    if (!channel_check_key(channel, secret, error))
        return false;
    secret_inherit(secret, sealed_keys_slice(&channel->handshake.received));
    channel->phase = CHANNEL_OPEN;
    return true;
}

static bool secure(struct peer_channel *channel, struct secret *secret, struct error *error)
{
    struct handshake *handshake = &channel->handshake;

    channel->phase = secret == NULL ? CHANNEL_OPEN : CHANNEL_SHAKING_HANDS;
    if (secret == NULL)
        return true;
    if (channel->generation == 0)
        channel->generation = secret_get_keys(secret, &handshake->keyring);
    if (!stream_start_tls(&channel->stream, handshake_new_session(handshake, secret_context(secret),
                                                                  channel->dialled)))
        return error_set(error, "cannot start TLS: %s", tls_take_error());
    return shake_hands(channel, secret, error);
}

static bool finish_connecting(struct peer_channel *channel, struct secret *secret,
                              struct error *error)
{
    int cause = 0;
    socklen_t length = sizeof cause;

    if (getsockopt(channel->stream.fd, SOL_SOCKET, SO_ERROR, &cause, &length) != 0)
        cause = errno;
    return cause != 0 ? connect_to_next(channel, cause, error) : secure(channel, secret, error);
}

/* A caller without TLS can read the refusal. One with TLS sees that the answer is not TLS. */
static bool turn_away(struct peer_channel *channel, bool has_secret, struct error *error)
{
    channel->refusal = has_secret ? "it did not present the cluster secret"
                                  : "it uses a cluster secret, and this node has none";
    channel->phase = CHANNEL_OPEN;
    socket_discard_input(channel->stream.fd);
    hello_refuse(&channel->link, has_secret
                                     ? "this cluster has a secret: give --cluster-secret-file"
                                     : "this node has no cluster secret");
    return error_set(error, "%s", channel->refusal);
}

static bool meet_caller(struct peer_channel *channel, struct secret *secret, struct error *error)
{
    unsigned char first;
    ssize_t got = recv(channel->stream.fd, &first, 1, MSG_PEEK);

    if (got < 0 && (errno == EAGAIN || errno == EINTR))
        return true;
    if (got <= 0)
        return error_set(error, "it left without a word");
    if ((first == TLS_HANDSHAKE_BYTE) != (secret != NULL))
        return turn_away(channel, secret != NULL, error);
    return secure(channel, secret, error);
}

bool channel_establish(struct peer_channel *channel, struct secret *secret, struct error *error)
{
    switch (channel->phase) {
    case CHANNEL_NEW:
        return start_dialling(channel, error);
    case CHANNEL_RESOLVING:
        return resolver_finish(channel->stream.fd, &channel->addresses, error) &&
               connect_to_next(channel, 0, error);
    case CHANNEL_CONNECTING:
        return finish_connecting(channel, secret, error);
    case CHANNEL_WAITING:
        return meet_caller(channel, secret, error);
    case CHANNEL_SHAKING_HANDS:
        return shake_hands(channel, secret, error);
    case CHANNEL_OPEN:
        break;
    }
    return true;
}

bool channel_check_key(struct peer_channel *channel, struct secret *secret, struct error *error)
{
    const struct handshake *handshake = &channel->handshake;
    struct keyring accepted;

    if (secret == NULL || channel->generation == secret_generation(secret))
        return true;

    uint64_t generation = secret_get_keys(secret, &accepted);
    bool is_accepted =
        keyring_find(&accepted, handshake->keyring.keys[handshake->choice]) < accepted.count;
    OPENSSL_cleanse(&accepted, sizeof accepted);
    if (!is_accepted)
        return error_set(error, "the link was made with the old cluster secret");
    channel->generation = generation;
    return true;
}

/* A large frame gets just the room that it needs, and nothing after it is read in the same turn.
 * The buffer is then empty when the frame has been handled, and can be freed. */
static size_t make_room(struct link *link, size_t read_bytes)
{
    struct buffer *input = &link->input;
    size_t missing_bytes = link_missing_bytes(link);

    if (missing_bytes > 0 && buffer_length(input) + missing_bytes > BUFFER_KEPT_BYTES) {
        (void)buffer_reserve(input, missing_bytes);
        return min_size(missing_bytes, READ_TURN_BYTES);
    }
    (void)buffer_reserve(input, max_size(READ_MIN_BYTES, read_bytes));
    return min_size(input->capacity - input->end, READ_TURN_BYTES);
}

bool channel_read(struct peer_channel *channel)
{
    struct link *link = &channel->link;
    struct buffer *input = &link->input;

    for (size_t total = 0; total < READ_TURN_BYTES;) {
        size_t room_bytes = make_room(link, total);

        pulse_lock(&channel->pulse);
        struct stream_result result =
            stream_read(&channel->stream, input->memory + input->end, room_bytes);
        pulse_unlock(&channel->pulse);
        buffer_commit(input, result.bytes);
        total += result.bytes;
        if (result.status != STREAM_OPEN)
            return false;
        /* A caller that has not said hello is given no large buffer. */
        if (result.bytes < room_bytes || link->frame_max_bytes <= LINK_GREETING_MAX_BYTES ||
            (link_missing_bytes(link) == 0 && buffer_length(input) >= READ_BATCH_BYTES))
            break;
    }
    return true;
}

void channel_write(struct peer_channel *channel)
{
    struct buffer *output = &channel->link.output;

    if (channel->phase != CHANNEL_OPEN || buffer_length(output) == 0)
        return;
    pulse_lock(&channel->pulse);
    struct stream_result result = stream_write(&channel->stream, buffer_slice(output));
    buffer_consume(output, result.bytes);
    channel->pulse.has_partial_send = buffer_length(output) > 0;
    pulse_unlock(&channel->pulse);
    if (result.status != STREAM_OPEN) {
        buffer_clear(output);
        (void)shutdown(channel->stream.fd, SHUT_RDWR);
    }
    buffer_trim(output);
}

short channel_interest(const struct peer_channel *channel)
{
    if (channel->phase == CHANNEL_CONNECTING)
        return EV_WRITE;
    if (channel->stream.needs_write ||
        (channel->phase == CHANNEL_OPEN && buffer_length(&channel->link.output) > 0))
        return EV_READ | EV_WRITE;
    return EV_READ;
}
