/* The socket under one link, from the first lookup to the last frame. The transport decides when
 * each of these calls is made.
 *
 *     dialled:   NEW > RESOLVING > CONNECTING > SHAKING_HANDS > OPEN
 *     accepted:                       WAITING > SHAKING_HANDS > OPEN
 *
 * A number needs no resolving, and without a secret there is no handshake. */
#ifndef FAWND_SERVER_PEER_H
#define FAWND_SERVER_PEER_H

#include "base/link.h"
#include "server/address.h"
#include "server/secret.h"
#include "server/stream.h"

enum peer_phase {
    PEER_NEW,
    PEER_RESOLVING, /* the stream is the resolver's socket */
    PEER_CONNECTING,
    PEER_WAITING, /* for the first byte, which tells whether the caller speaks TLS */
    PEER_SHAKING_HANDS,
    PEER_OPEN,
};

struct peer {
    struct link link;
    struct stream stream;
    enum peer_phase phase;
    bool dialled;
    const char *refusal; /* a constant: why the caller was turned away */
    struct address_list addresses;
    size_t addresses_tried;
    char remote[LINK_ADDRESS_BYTES];
};

/* Both take a zeroed peer. */
void peer_init_dialled(struct peer *peer, struct network *network, const char *address);
void peer_init_accepted(struct peer *peer, struct network *network, int fd);

void peer_destroy(struct peer *peer);

/* Moves towards PEER_OPEN. Call it for a new peer, and when its socket is ready. */
bool peer_establish(struct peer *peer, const struct secret *secret, struct error *error);

/* Adds to the link's input. Returns false if that was the last of it: see stream_failure(). */
bool peer_read(struct peer *peer);

/* Sends what the socket takes of the link's output. A failure is left for peer_read() to find,
 * after whatever the other end said before it closed. */
void peer_write(struct peer *peer);

/* What the socket must be watched for: EV_READ and EV_WRITE. */
short peer_interest(const struct peer *peer);

#endif
