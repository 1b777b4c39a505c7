/* What travels on a heartbeat link: beats, which carry the leases, and maps that are passed on. */
#pragma once

#include "node/peer.h"

enum {
    BEAT_URGENT = 1 << 0, /* answer at once */
    BEAT_SHARES_RANGE = 1 << 1,
    BEAT_HAS_CHAIN_LINK = 1 << 2,
    BEAT_HAS_NO_SUBLEASES = 1 << 3,
};

/* Sends a beat if the link is up. */
void heartbeat_send(struct peer *peer, bool urgent);

/* Returns false if the frame is malformed. If it is a beat, sets `*flags` to the beat's. */
bool heartbeat_receive(struct peer *peer, uint8_t type, struct decoder *body, unsigned *flags);
