#include "cli/dump/cache_packet.h"

#include "proto/big_endian.h"

enum {
    RESPONSE_MAX_BYTES = 64 * KIB, /* no response that is asked for carries an item */
};

void cache_packet_send(struct cache_link *link, const struct cache_packet *request)
{
    char header[BINARY_HEADER_BYTES] = {0};
    size_t body_bytes = request->extras.length + request->key.length + request->value.length;

    assert(request->key.length <= UINT16_MAX && body_bytes <= UINT32_MAX);
    store_u8(header + BINARY_MAGIC_AT, BINARY_REQUEST_MAGIC);
    store_u8(header + BINARY_OPCODE_AT, request->opcode);
    store_be16(header + BINARY_KEY_LENGTH_AT, (uint16_t)request->key.length);
    store_u8(header + BINARY_EXTRAS_LENGTH_AT, (uint8_t)request->extras.length);
    store_be32(header + BINARY_BODY_LENGTH_AT, (uint32_t)body_bytes);
    buffer_append(&link->output, (struct slice){header, sizeof header});
    buffer_append(&link->output, request->extras);
    buffer_append(&link->output, request->key);
    buffer_append(&link->output, request->value);
}

bool cache_packet_read(struct cache_link *link, struct cache_packet *response, struct error *error)
{
    struct slice header;
    struct slice body;

    if (!cache_link_read_bytes(link, BINARY_HEADER_BYTES, &header, error))
        return false;

    size_t extras_bytes = load_u8(header.bytes + BINARY_EXTRAS_LENGTH_AT);
    size_t key_bytes = load_be16(header.bytes + BINARY_KEY_LENGTH_AT);
    size_t body_bytes = load_be32(header.bytes + BINARY_BODY_LENGTH_AT);
    if (load_u8(header.bytes + BINARY_MAGIC_AT) != BINARY_RESPONSE_MAGIC ||
        extras_bytes + key_bytes > body_bytes || body_bytes > RESPONSE_MAX_BYTES)
        return error_set(error, "it does not speak memcached's binary protocol");
    response->opcode = load_u8(header.bytes + BINARY_OPCODE_AT);
    response->status = load_be16(header.bytes + BINARY_STATUS_AT);

    if (!cache_link_read_bytes(link, body_bytes, &body, error))
        return false;
    response->extras = slice_take(&body, extras_bytes);
    response->key = slice_take(&body, key_bytes);
    response->value = body;
    return true;
}

bool cache_packet_call(struct cache_link *link, struct cache_packet *packet, struct error *error)
{
    cache_packet_send(link, packet);
    return cache_packet_read(link, packet, error);
}

bool cache_packet_refuse(const struct cache_packet *response, struct error *error)
{
    return error_set(error, "it answered '%.*s' (status 0x%x)",
                     (int)min_size(response->value.length, CACHE_QUOTED_MAX_BYTES),
                     response->value.bytes, response->status);
}
