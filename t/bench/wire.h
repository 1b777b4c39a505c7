/* A connection to a loopback port that never blocks. Any failure ends the process. */
#pragma once

#include <openssl/ssl.h>

#include "base/buffer.h"

struct wire {
    int socket;
    SSL *tls; /* or NULL */
    struct buffer input;
    struct buffer output;
};

/* `tls` may be NULL. */
void wire_open(struct wire *wire, uint16_t port, SSL_CTX *tls);
void wire_close(struct wire *wire);

/* Sends what it can of the output. Returns whether that was all of it. */
bool wire_send(struct wire *wire);

/* Adds what has arrived to the input. */
void wire_receive(struct wire *wire);
