/* A datagram of either protocol. The datagrams of its reply must add up to that reply. */
#include "conversation.h"
#include "proto/big_endian.h"
#include "proto/udp.h"

static void check_datagrams(uint16_t request_id, struct slice reply)
{
    size_t count = udp_datagram_count(reply);
    struct slice unsent = reply;

    for (size_t sequence = 0; sequence < count; sequence++) {
        char header[UDP_HEADER_BYTES];
        struct slice part = udp_format_datagram(header, request_id, reply, sequence);

        assert(load_be16(header) == request_id);
        assert(load_be16(header + 2) == sequence && load_be16(header + 4) == count);
        assert(part.length > 0 && part.length <= UDP_PAYLOAD_MAX_BYTES);
        assert(part.bytes == unsent.bytes);
        slice_take(&unsent, part.length);
    }
    assert(unsent.length == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct parser_settings settings = {.value_max_bytes = UDP_DATAGRAM_MAX_BYTES};
    struct slice datagram = {(const char *)data, size};
    struct conversation conversation;
    uint16_t request_id;

    if (!udp_parse_header(datagram, &request_id))
        return 0;
    slice_take(&datagram, UDP_HEADER_BYTES);
    conversation_open(&conversation, &settings);
    conversation_send(&conversation, datagram, SIZE_MAX);
    check_datagrams(request_id, buffer_slice(&conversation.output));
    conversation_close(&conversation);
    return 0;
}
