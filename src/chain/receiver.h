/* Receives records from one node, applies them in order without waiting for the device, and sends
 * the acknowledgements back. */
#pragma once

#include "chain/message.h"

struct receiver {
    uint16_t from;         /* or MAP_NO_NODE while it is closed */
    uint64_t received;     /* version */
    struct buffer entries; /* received, and not yet applied */
    uint64_t consumed_bytes;
    uint64_t caught_up; /* a joiner's: the version at which it first had everything, or 0 */
    struct records_header header; /* as last received */
    struct ack ack;               /* as last sent */
    bool has_acked;
};

/* Drops what has not been applied, and expects records from node `from`, or from MAP_NO_NODE. */
void receiver_open(struct replica *replica, uint16_t from);

/* These return false if the stream has a hole or is malformed. The incarnation must then end. */
bool receiver_receive(struct replica *replica, const struct message *message);
bool receiver_apply(struct replica *replica);

/* Sends the acknowledgement, unless it says nothing worth a message. */
void receiver_acknowledge(struct replica *replica, const struct ack *ack);
