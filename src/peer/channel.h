/* The socket under one link, from the first lookup to the last frame. The transport decides when
 * each of these calls is made.
 *
 *     dialled:   NEW > RESOLVING > CONNECTING > SHAKING_HANDS > OPEN
 *     accepted:                       WAITING > SHAKING_HANDS > OPEN
 *
 * A number needs no resolving, and without a secret there is no handshake. A caller whose key is
 * refused goes back to CONNECTING if it has another. */
#pragma once

#include "base/link.h"
#include "net/address.h"
#include "net/stream.h"
#include "peer/handshake.h"
#include "peer/pacemaker.h"
#include "peer/secret.h"

enum channel_phase {
    CHANNEL_NEW,
    CHANNEL_RESOLVING, /* the stream is the resolver's socket */
    CHANNEL_CONNECTING,
    CHANNEL_WAITING, /* for the first byte, which tells whether the caller speaks TLS */
    CHANNEL_SHAKING_HANDS,
    CHANNEL_OPEN,
};

struct peer_channel {
    struct link link;
    struct stream stream;
    struct pulse pulse; /* set only on a link that carries heartbeats */
    struct handshake handshake;
    uint64_t generation; /* of the secret, when it last had the key in use; 0 until there is one */
    enum channel_phase phase;
    bool dialled;
    const char *refusal; /* a constant: why the two ends cannot talk, however often they try */
    struct address_list addresses;
    size_t addresses_tried;
    char remote[LINK_ADDRESS_BYTES];
};

/* Both take a zeroed channel. */
void channel_init_dialled(struct peer_channel *channel, struct network *network,
                          const char *address);
void channel_init_accepted(struct peer_channel *channel, struct network *network, int fd);

void channel_destroy(struct peer_channel *channel);

/* Moves towards CHANNEL_OPEN. Call it for a new channel, and when its socket is ready. */
bool channel_establish(struct peer_channel *channel, struct secret *secret, struct error *error);

/* Fails if the channel was made with a key that is no longer accepted. */
bool channel_check_key(struct peer_channel *channel, struct secret *secret, struct error *error);

/* Adds to the link's input. Returns false if that was the last of it: see stream_failure(). */
bool channel_read(struct peer_channel *channel);

/* Sends what the socket takes of the link's output. A failure is left for channel_read() to find,
 * after whatever the other end said before it closed. */
void channel_write(struct peer_channel *channel);

/* What the socket must be watched for: EV_READ and EV_WRITE. */
short channel_interest(const struct peer_channel *channel);
