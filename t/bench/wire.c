#include "bench/wire.h"

#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <unistd.h>

enum { READ_BYTES = 64 * KIB };

static void start_tls(struct wire *wire, SSL_CTX *tls)
{
    wire->tls = SSL_new(tls);
    if (wire->tls == NULL || SSL_set_fd(wire->tls, wire->socket) != 1 ||
        SSL_connect(wire->tls) != 1)
        errx(EXIT_FAILURE, "the TLS handshake failed");
    SSL_set_read_ahead(wire->tls, 1);
}

void wire_open(struct wire *wire, uint16_t port, SSL_CTX *tls)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons(port),
        .sin_addr = {htonl(INADDR_LOOPBACK)},
    };

    *wire = (struct wire){.socket = socket(AF_INET, SOCK_STREAM, 0)};
    if (wire->socket < 0 ||
        setsockopt(wire->socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) != 0 ||
        connect(wire->socket, (struct sockaddr *)&address, sizeof address) != 0)
        err(EXIT_FAILURE, "cannot connect to port %d", port);
    if (tls != NULL)
        start_tls(wire, tls);
    if (fcntl(wire->socket, F_SETFL, O_NONBLOCK) != 0)
        err(EXIT_FAILURE, "cannot make a socket non-blocking");
}

void wire_close(struct wire *wire)
{
    SSL_free(wire->tls);
    close(wire->socket);
    buffer_free(&wire->input);
    buffer_free(&wire->output);
}

/* Takes the result of a read or write. */
static size_t bytes_moved(const struct wire *wire, ssize_t result)
{
    if (result > 0)
        return (size_t)result;
    if (wire->tls != NULL) {
        int error = SSL_get_error(wire->tls, (int)result);
        if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE)
            return 0;
    } else if (result < 0 && (errno == EAGAIN || errno == EINTR)) {
        return 0;
    }
    errx(EXIT_FAILURE, "the server closed a connection");
}

bool wire_send(struct wire *wire)
{
    struct slice rest = buffer_slice(&wire->output);
    ssize_t result = wire->tls != NULL ? SSL_write(wire->tls, rest.bytes, (int)rest.length)
                                       : send(wire->socket, rest.bytes, rest.length, 0);

    buffer_consume(&wire->output, bytes_moved(wire, result));
    return buffer_length(&wire->output) == 0;
}

void wire_receive(struct wire *wire)
{
    size_t bytes;

    do {
        char *room = buffer_reserve(&wire->input, READ_BYTES);
        bytes = bytes_moved(wire, wire->tls != NULL ? SSL_read(wire->tls, room, READ_BYTES)
                                                    : recv(wire->socket, room, READ_BYTES, 0));
        buffer_commit(&wire->input, bytes);
    } while (bytes > 0 && wire->tls != NULL && SSL_has_pending(wire->tls));
}
