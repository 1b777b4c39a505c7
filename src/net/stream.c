#include "net/stream.h"

#include <errno.h>
#include <limits.h>
#include <linux/sock_diag.h>
#include <linux/sockios.h>
#include <openssl/err.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "net/tls_error.h"

void stream_init(struct stream *stream, int fd)
{
    *stream = (struct stream){.fd = fd};
}

bool stream_start_tls(struct stream *stream, SSL *tls)
{
    stream->tls = tls;
    if (tls == NULL || SSL_set_fd(tls, stream->fd) != 1)
        return false;
    SSL_set_mode(tls, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    /* One recv() for a record, not one for its header and one for its body. */
    SSL_set_read_ahead(tls, 1);
    SSL_set_options(tls, SSL_OP_NO_RENEGOTIATION);
#ifdef SSL_OP_IGNORE_UNEXPECTED_EOF
    /* Requests and frames carry their own lengths, so a cut cannot pass for an end. */
    SSL_set_options(tls, SSL_OP_IGNORE_UNEXPECTED_EOF);
#endif
    return true;
}

static bool has_failed(const struct stream *stream)
{
    return stream->tls_error != 0 || stream->system_error != 0;
}

static void say_goodbye(struct stream *stream)
{
    if (stream->tls == NULL || has_failed(stream) || stream_is_shaking_hands(stream) ||
        (SSL_get_shutdown(stream->tls) & SSL_SENT_SHUTDOWN))
        return;
    (void)SSL_shutdown(stream->tls);
    ERR_clear_error();
}

void stream_end_output(struct stream *stream)
{
    say_goodbye(stream);
    (void)shutdown(stream->fd, SHUT_WR);
}

void stream_close(struct stream *stream)
{
    if (stream->watched != 0)
        event_del(&stream->event);
    say_goodbye(stream);
    SSL_free(stream->tls);
    if (stream->fd >= 0)
        close(stream->fd);
    stream_init(stream, -1);
}

bool stream_watch(struct stream *stream, struct event_base *base, short what,
                  event_callback_fn callback, void *context)
{
    if (what == stream->watched)
        return true;
    if (stream->watched != 0)
        event_del(&stream->event);
    stream->watched = what;
    if (what == 0)
        return true;
    event_assign(&stream->event, base, stream->fd, (short)(what | EV_PERSIST), callback, context);
    return event_add(&stream->event, NULL) == 0;
}

static struct stream_result plain_result(struct stream *stream, ssize_t moved)
{
    if (moved >= 0)
        return (struct stream_result){(size_t)moved, STREAM_OPEN};
    if (errno == EAGAIN || errno == EINTR)
        return (struct stream_result){0, STREAM_OPEN};
    stream->system_error = errno;
    return (struct stream_result){0, STREAM_FAILED};
}

/* SSL_get_error() would mistake an error that other code left behind for this stream's. */
static void forget_old_errors(void)
{
    if (ERR_peek_error() != 0)
        ERR_clear_error();
}

/* Judges a call that returned `result`, which is not positive. */
static enum stream_status tls_status(struct stream *stream, int result)
{
    int system_error = errno;

    switch (SSL_get_error(stream->tls, result)) {
    case SSL_ERROR_WANT_READ:
    case SSL_ERROR_WANT_WRITE:
        return STREAM_OPEN;
    case SSL_ERROR_ZERO_RETURN:
        return STREAM_ENDED;
    case SSL_ERROR_SSL:
        stream->tls_error = ERR_peek_error();
        break;
    default:
        stream->system_error = system_error != 0 ? system_error : ECONNRESET;
    }
    ERR_clear_error();
    return STREAM_FAILED;
}

enum stream_status stream_shake_hands(struct stream *stream)
{
    forget_old_errors();
    int result = SSL_do_handshake(stream->tls);

    stream->needs_write = result <= 0 && SSL_want_write(stream->tls);
    return result > 0 ? STREAM_OPEN : tls_status(stream, result);
}

bool stream_is_shaking_hands(const struct stream *stream)
{
    return stream->tls != NULL && !SSL_is_init_finished(stream->tls);
}

static struct stream_result read_tls(struct stream *stream, char *room, size_t room_bytes)
{
    struct stream_result result = {0, STREAM_OPEN};
    bool expects_more;

    stream->needs_write = stream->has_unread = false;
    if (stream->tls_error != 0)
        return (struct stream_result){0, STREAM_FAILED};
    forget_old_errors();
    do {
        int moved = SSL_read(stream->tls, room + result.bytes,
                             (int)min_size(room_bytes - result.bytes, INT_MAX));
        if (moved <= 0) {
            result.status = tls_status(stream, moved);
            stream->needs_write = result.status == STREAM_OPEN && SSL_want_write(stream->tls);
            stream->has_unread = false;
            break;
        }
        result.bytes += (size_t)moved;
        stream->has_unread = SSL_has_pending(stream->tls);
        /* After a full record, more has most likely arrived. Leaving it for the next turn of a busy
         * loop would let a large value through at 16 KB a turn. */
        expects_more = stream->has_unread || moved == SSL3_RT_MAX_PLAIN_LENGTH;
    } while (expects_more && result.bytes < room_bytes);
    return result;
}

struct stream_result stream_read(struct stream *stream, char *room, size_t room_bytes)
{
    if (stream->tls != NULL)
        return read_tls(stream, room, room_bytes);

    ssize_t moved = recv(stream->fd, room, room_bytes, 0);
    return moved == 0 ? (struct stream_result){0, STREAM_ENDED} : plain_result(stream, moved);
}

static struct stream_result write_tls(struct stream *stream, struct slice bytes)
{
    struct stream_result result = {0, has_failed(stream) ? STREAM_FAILED : STREAM_OPEN};

    forget_old_errors();
    while (result.status == STREAM_OPEN && result.bytes < bytes.length) {
        int moved = SSL_write(stream->tls, bytes.bytes + result.bytes,
                              (int)min_size(bytes.length - result.bytes, INT_MAX));
        if (moved <= 0) {
            result.status = tls_status(stream, moved) == STREAM_OPEN ? STREAM_OPEN : STREAM_FAILED;
            break;
        }
        result.bytes += (size_t)moved;
    }
    return result;
}

struct stream_result stream_write(struct stream *stream, struct slice bytes)
{
    if (stream->tls != NULL)
        return write_tls(stream, bytes);
    return plain_result(stream, send(stream->fd, bytes.bytes, bytes.length, MSG_NOSIGNAL));
}

struct stream_result stream_write_pair(struct stream *stream, struct slice first,
                                       struct slice second, bool more)
{
    struct iovec parts[] = {{(void *)first.bytes, first.length},
                            {(void *)second.bytes, second.length}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = COUNT_OF(parts)};

    assert(stream->tls == NULL);
    return plain_result(stream,
                        sendmsg(stream->fd, &message, MSG_NOSIGNAL | (more ? MSG_MORE : 0)));
}

bool stream_has_room(const struct stream *stream, size_t bytes)
{
    uint32_t memory[SK_MEMINFO_VARS];
    socklen_t length = sizeof memory;

    if (getsockopt(stream->fd, SOL_SOCKET, SO_MEMINFO, memory, &length) != 0)
        return false;
    /* TCP counts what it holds in the first, and a Unix socket in the second. The limit also has
     * to cover the kernel's bookkeeping for each packet. */
    size_t used_bytes = max_size(memory[SK_MEMINFO_WMEM_QUEUED], memory[SK_MEMINFO_WMEM_ALLOC]);
    return used_bytes + bytes + bytes / 8 < memory[SK_MEMINFO_SNDBUF];
}

static size_t queued_bytes(const struct stream *stream, unsigned queue)
{
    int bytes = 0;

    return ioctl(stream->fd, queue, &bytes) == 0 ? (size_t)bytes : 0;
}

size_t stream_unread_bytes(const struct stream *stream)
{
    return queued_bytes(stream, SIOCINQ);
}

size_t stream_unsent_bytes(const struct stream *stream)
{
    return queued_bytes(stream, SIOCOUTQ);
}

const char *stream_failure(const struct stream *stream)
{
    if (stream->tls_error != 0)
        return tls_error_text(stream->tls_error);
    return stream->system_error != 0 ? strerror(stream->system_error) : "the other end closed it";
}

void socket_tune(int fd, int level, int option, int value)
{
    (void)setsockopt(fd, level, option, &value, sizeof value);
}

void socket_discard_input(int fd)
{
    char unwanted[16 * KIB];

    (void)recv(fd, unwanted, sizeof unwanted, MSG_DONTWAIT);
}
