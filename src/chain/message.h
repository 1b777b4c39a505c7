/* The frames on a chain link. Each starts with the span, chain version and session that it is for;
 * doc/chains.md has the rest. A message for another session is dropped. */
#ifndef FAWND_CHAIN_MESSAGE_H
#define FAWND_CHAIN_MESSAGE_H

#include "chain/replica.h"
#include "node/peer.h"

enum message_type {
    MESSAGE_ASK =
        FRAME_FIRST_OF_PURPOSE, /* to the head, or a joiner's tail: "I left this session" */
    MESSAGE_PROBE,
    MESSAGE_STATE,
    MESSAGE_CUT,
    MESSAGE_PULL,
    MESSAGE_RETRIES,
    MESSAGE_START,
    MESSAGE_RECORDS,
    MESSAGE_ACK,
    MESSAGE_HINTS,
};

struct message {
    uint16_t from;
    uint64_t chain_version;
    uint64_t session;
    struct decoder *body;
    struct link *link; /* that it came on */
};

/* Starts a message to node `to`, or returns NULL if there is no link to it. Encode the rest into
 * the link's output, then call link_end(). */
struct link *message_begin(struct replica *replica, uint16_t to, enum message_type type,
                           uint64_t session);

/* Sends a message that has no more to it. Returns false if there is no link. */
bool message_send(struct replica *replica, uint16_t to, enum message_type type, uint64_t session);

/* Returns false if the frame is malformed. */
bool message_receive(struct peer *peer, uint8_t type, struct decoder *body);

/* Ends every session that may have lost a message to or from the peer. */
void message_link_lost(struct peer *peer);

#endif
