/* The frame around memcached's UDP datagrams: request id, sequence number, count and a reserved
 * field, each 16 bits and big-endian. A request is one datagram, and has a parser of its own. */
#pragma once

#include "base/slice.h"

enum {
    UDP_HEADER_BYTES = 8,
    UDP_DATAGRAM_MAX_BYTES = 1400, /* of a reply, with its header */
    UDP_PAYLOAD_MAX_BYTES = UDP_DATAGRAM_MAX_BYTES - UDP_HEADER_BYTES,
    UDP_REPLY_MAX_BYTES = UINT16_MAX * UDP_PAYLOAD_MAX_BYTES, /* all that the frame can number */
};

/* Returns false for a datagram to drop: one that is too short, or a part of a longer request.
 * Otherwise the commands start at UDP_HEADER_BYTES. */
bool udp_parse_header(struct slice datagram, uint16_t *request_id);

/* How many datagrams a reply of at most UDP_REPLY_MAX_BYTES takes. An empty one takes none. */
size_t udp_datagram_count(struct slice reply);

/* Writes the header of the datagram numbered `sequence`, and returns its part of the reply. */
struct slice udp_format_datagram(char header[UDP_HEADER_BYTES], uint16_t request_id,
                                 struct slice reply, size_t sequence);
