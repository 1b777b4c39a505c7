/* What travels on a heartbeat link: beats, which carry the leases, and maps that are passed on. */
#ifndef FAWND_NODE_HEARTBEAT_H
#define FAWND_NODE_HEARTBEAT_H

#include "node/peer.h"

/* Sends a beat if the link is up. With `urgent`, the peer answers at once. */
void heartbeat_send(struct peer *peer, bool urgent);

/* Returns false if the frame is malformed. */
bool heartbeat_receive(struct peer *peer, uint8_t type, struct decoder *body);

#endif
