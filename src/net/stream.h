/* A connected, non-blocking socket on an event loop, with or without TLS. */
#pragma once

#include <event2/event.h>
#include <event2/event_struct.h>
#include <openssl/ssl.h>

#include "base/slice.h"

enum stream_status {
    STREAM_OPEN,   /* whether or not any bytes moved */
    STREAM_ENDED,  /* the other end will send no more */
    STREAM_FAILED, /* see stream_failure() */
};

/* Bytes may have moved whatever the status. */
struct stream_result {
    size_t bytes;
    enum stream_status status;
};

struct stream {
    int fd;   /* or -1 */
    SSL *tls; /* or NULL */
    unsigned long tls_error;
    int system_error;
    short watched;    /* EV_READ and EV_WRITE */
    bool needs_write; /* TLS cannot read on until the socket is writable */
    bool has_unread;  /* TLS holds input that the socket will not announce */
    struct event event;
};

void stream_init(struct stream *stream, int fd);

/* Takes over `tls`. Returns false if that is NULL or cannot be attached. */
bool stream_start_tls(struct stream *stream, SSL *tls);

/* Afterwards it has no socket, and may be given another. */
void stream_close(struct stream *stream);

/* Has `callback` called while the socket is ready for `what`, which may be 0. Makes no system call
 * unless `what` has changed. Returns false if the kernel has no room to watch it. */
bool stream_watch(struct stream *stream, struct event_base *base, short what,
                  event_callback_fn callback, void *context);

/* Takes the TLS handshake as far as it can go. Reading does so too. */
enum stream_status stream_shake_hands(struct stream *stream);
bool stream_is_shaking_hands(const struct stream *stream);

/* Without TLS, each is one system call. What a write leaves must start the next write. */
struct stream_result stream_read(struct stream *stream, char *room, size_t room_bytes);
struct stream_result stream_write(struct stream *stream, struct slice bytes);

/* Without TLS only: writes both with one system call, and tells the kernel that more follows if
 * `more` is set. */
struct stream_result stream_write_pair(struct stream *stream, struct slice first,
                                       struct slice second, bool more);

/* Whether the kernel would take `bytes` now, all at once. Costs a system call. */
bool stream_has_room(const struct stream *stream, size_t bytes);

/* How much the kernel holds in each direction. Each costs a system call. */
size_t stream_unread_bytes(const struct stream *stream);
size_t stream_unsent_bytes(const struct stream *stream);

/* Tells the other end that nothing more will be written. */
void stream_end_output(struct stream *stream);

const char *stream_failure(const struct stream *stream);

/* Sets an option whose failure costs nothing but speed. */
void socket_tune(int fd, int level, int option, int value);

/* Throws away what has arrived. Closing with input unread would reset the connection, which can
 * destroy a last message on its way out. */
void socket_discard_input(int fd);
