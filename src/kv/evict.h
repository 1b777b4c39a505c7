/* Eviction: FIFO by version, with a second chance for items that have been read.
 *
 * The fullest member names a floor, which reaches the head with the acknowledgements. The head
 * announces it, and the other members say which items below it their own clients have read. The
 * head appends those again, keeping their CAS, and then a watermark. All of that is in the log, so
 * the members never disagree about what is gone. */
#ifndef FAWND_KV_EVICT_H
#define FAWND_KV_EVICT_H

#include "chain/message.h"

/* Tells which of a node's rescues are recent, by how much it has appended since, in all ranges. */
struct rescue_clock {
    uint64_t recent_version; /* rescues from this version on are recent */
    uint64_t period_version; /* the first version of the current period */
    uint64_t period_bytes;   /* what the node had appended when that began */
};

void evict_advance(struct replica *replica);
void evict_stop(struct replica *replica);
void evict_receive_hints(struct replica *replica, struct message *message);

#endif
