#include "proto/udp.h"

#include "proto/big_endian.h"

enum header_offset {
    REQUEST_ID_AT = 0,
    SEQUENCE_AT = 2,
    COUNT_AT = 4,
    RESERVED_AT = 6,
};

bool udp_parse_header(struct slice datagram, uint16_t *request_id)
{
    if (datagram.length < UDP_HEADER_BYTES || load_be16(datagram.bytes + COUNT_AT) != 1)
        return false;
    *request_id = load_be16(datagram.bytes + REQUEST_ID_AT);
    return true;
}

size_t udp_datagram_count(struct slice reply)
{
    assert(reply.length <= UDP_REPLY_MAX_BYTES);
    return (reply.length + UDP_PAYLOAD_MAX_BYTES - 1) / UDP_PAYLOAD_MAX_BYTES;
}

struct slice udp_format_datagram(char header[UDP_HEADER_BYTES], uint16_t request_id,
                                 struct slice reply, size_t sequence)
{
    size_t count = udp_datagram_count(reply);

    assert(sequence < count);
    store_be16(header + REQUEST_ID_AT, request_id);
    store_be16(header + SEQUENCE_AT, (uint16_t)sequence);
    store_be16(header + COUNT_AT, (uint16_t)count);
    store_be16(header + RESERVED_AT, 0);
    slice_take(&reply, sequence * UDP_PAYLOAD_MAX_BYTES);
    return slice_take(&reply, min_size(reply.length, UDP_PAYLOAD_MAX_BYTES));
}
